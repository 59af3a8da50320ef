"""Starting kernels."""

import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

_QUIET_SECONDS = 1.0  # A kernel that is in Triton's cache on disk loads in less.
_launched: set[tuple] = set()


def launch(kernel: Any, programs: int, *arguments: Any, warps: int | None = None, **constants: Any) -> None:
    """Run a kernel on the device of its first argument, with a thread for each element of ``BLOCK`` by default."""
    first: Tensor = arguments[0]
    variant = (kernel.__name__, first.dtype, *constants.values())
    may_compile = first.is_cuda and variant not in _launched
    with (
        # The interpreter runs on NumPy, which would warn of the infinities that the kernels rely on.
        torch.cuda.device(first.device) if first.is_cuda else np.errstate(all="ignore"),
        _announcing(kernel.__name__) if may_compile else nullcontext(),
    ):
        kernel[(programs,)](*arguments, num_warps=warps or max(4, constants.get("BLOCK", 0) // 32), **constants)
    _launched.add(variant)


@contextmanager
def _announcing(name: str) -> Iterator[None]:
    """Say why nothing is happening, if that lasts."""
    message = "union_torch is compiling the GPU kernel %s for this shape; Triton keeps it for later runs"
    timer = threading.Timer(_QUIET_SECONDS, logging.getLogger("union_torch").warning, (message, name.lstrip("_")))
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def try_out(device: torch.device) -> None:
    """Compile and launch the smallest kernel."""
    launch(_write_one, 1, torch.empty(1, dtype=torch.float32, device=device))


@triton.jit
def _write_one(place):
    tl.store(place, 1.0)
