"""Moving tensors between the host and a device with few waits."""

from collections.abc import Sequence

import torch
from torch import Tensor


def send(tensor: Tensor, device: torch.device | str) -> Tensor:
    """As ``tensor.to(device)``. From the host to a GPU, it does not wait for the work that is queued there."""
    plain = type(tensor) is Tensor and not tensor.requires_grad and not torch.compiler.is_compiling()
    if plain and tensor.is_cpu and torch.device(device).type == "cuda":
        return tensor.contiguous().pin_memory().to(device, non_blocking=True)
    return tensor.to(device)


def fetch(*tensors: Tensor) -> Sequence[Tensor]:
    """Tensors on the host. A GPU is waited for once, and not once for each."""
    if not all(tensor.is_cuda for tensor in tensors):
        return [tensor.cpu() for tensor in tensors]
    packed = torch.cat([_dense(tensor.detach()).view(torch.uint8) for tensor in tensors]).cpu()
    parts = packed.split([tensor.nbytes for tensor in tensors])
    return [_dense(part).view(tensor.dtype).view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def _dense(tensor: Tensor) -> Tensor:
    """A flat copy. A view as another type needs a stride of 1, and an offset that suits the type."""
    return tensor.flatten().clone(memory_format=torch.contiguous_format)
