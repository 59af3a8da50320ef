"""What the CPU kernels share: a small language of SIMD vectors, its compiler, and torch's threads."""
