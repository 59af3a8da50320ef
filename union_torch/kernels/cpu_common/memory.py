"""Memory for the results of the kernels."""

import ctypes
import mmap

from torch import Tensor

_HUGE_PAGE = 1 << 21
_madvise = ctypes.CDLL(None).madvise if hasattr(mmap, "MADV_HUGEPAGE") else None


def prefer_huge_pages(output: Tensor) -> None:
    """Ask Linux to back a large new tensor with huge pages, as NumPy does for its arrays.

    Faulting it in 4 kB at a time can take longer than computing it. This is only advice, so a refusal is ignored.
    """
    if _madvise and output.nbytes >= 2 * _HUGE_PAGE:
        skip = -output.data_ptr() % mmap.PAGESIZE
        _madvise(ctypes.c_void_p(output.data_ptr() + skip), ctypes.c_size_t(output.nbytes - skip), mmap.MADV_HUGEPAGE)
