"""Triton kernels for GPUs.

No kernel uses atomics, so every result is deterministic, and no launch reads a tensor on the host. The long axis of
the work is always grid axis 0, and offsets are 64-bit.
"""
