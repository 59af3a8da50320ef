"""Starting kernels."""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor


def launch(kernel: Any, programs: int, *arguments: Any, warps: int | None = None, **constants: Any) -> None:
    """Run a kernel on the device of its first argument, with a thread for each element of ``BLOCK`` by default."""
    first: Tensor = arguments[0]
    # The interpreter runs on NumPy, which would warn of the infinities that the kernels rely on.
    with torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore"):
        kernel[(programs,)](*arguments, num_warps=warps or max(4, constants.get("BLOCK", 0) // 32), **constants)


def try_out(device: torch.device) -> None:
    """Compile and launch the smallest kernel."""
    launch(_write_one, 1, torch.empty(1, dtype=torch.float32, device=device))


@triton.jit
def _write_one(place):
    tl.store(place, 1.0)
