"""Keeping the caller's settings of torch out of our results. Each is put back afterwards."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def standard_defaults() -> Iterator[None]:
    """New tensors are float32 and on the CPU. Where that is so already, nothing is touched."""
    with ExitStack() as stack:
        if (dtype := torch.get_default_dtype()) != torch.float32:
            stack.callback(torch.set_default_dtype, dtype)
            torch.set_default_dtype(torch.float32)
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        yield


@contextmanager
def standard_torch(*, grad: bool) -> Iterator[None]:
    """Those defaults, with no autocast and no inference mode, and with gradients on or off."""
    with standard_defaults(), torch.inference_mode(False), torch.set_grad_enabled(grad), ExitStack() as stack:
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield
