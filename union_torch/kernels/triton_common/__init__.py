"""What the Triton kernels share.

Every result is deterministic: no sum is atomic, and the beam search's atomic maximum does not depend on the order. No
launch reads a tensor on the host. The long axis of the work is always grid axis 0, and offsets are 64-bit.
"""
