"""Numba kernels on explicit SIMD vectors, run on as many threads as torch uses."""
