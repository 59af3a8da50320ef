"""Which modes torch is in, and keeping the caller's settings out of our results. Each is put back afterwards.

Torch has no public way to ask about its modes, so all our uses of its private names for that are here.
"""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch.autograd import forward_ad
from torch.utils import deterministic


def is_transformed() -> bool:
    """Whether ``torch.func`` or forward-mode derivatives are at work."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def plain_values() -> bool:
    """Whether nothing records or transforms the operations, so that one may leave torch."""
    return not (torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() or is_transformed())


def is_profiled() -> bool:
    return torch.autograd._profiler_enabled()


def _has_standard_defaults() -> bool:
    """A quick look. A default device is one of the modes on that stack."""
    return torch.get_default_dtype() is torch.float32 and not torch._C._len_torch_function_stack()


@contextmanager
def standard_defaults() -> Iterator[None]:
    """New tensors are float32 and on the CPU. Where that is so already, nothing is touched."""
    if _has_standard_defaults():
        yield
        return
    with ExitStack() as stack:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def repeatable(device: torch.device) -> Iterator[None]:
    """On a GPU, gathers' gradients and ``index_add_`` add in any order unless they are told not to."""
    if device.type == "cpu" or torch.are_deterministic_algorithms_enabled():
        yield
        return
    os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
    fills, deterministic.fill_uninitialized_memory = deterministic.fill_uninitialized_memory, False  # type: ignore[attr-defined]
    torch.use_deterministic_algorithms(True, warn_only=True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)
        deterministic.fill_uninitialized_memory = fills  # type: ignore[attr-defined]


@contextmanager
def standard_torch(*, grad: bool) -> Iterator[None]:
    """Those defaults, with no autocast and no inference mode, and with gradients on or off."""
    in_a_mode = (
        torch.is_inference_mode_enabled() or torch.is_autocast_enabled("cpu") or torch.is_autocast_enabled("cuda")
    )
    if _has_standard_defaults() and not in_a_mode:
        with torch.set_grad_enabled(grad):
            yield
        return
    with standard_defaults(), torch.inference_mode(False), torch.set_grad_enabled(grad), ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
