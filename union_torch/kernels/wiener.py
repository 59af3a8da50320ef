"""The ``wiener_gains`` operator: the decision-directed recursion over ``ratios (batch, frames, channels)`` of power to
noise. It has no backward pass; gradients take the reference.
"""

from typing import Any

from torch import Tensor

from union_torch.kernels.backends import implementation, operator


@operator
def wiener_gains(ratios: Tensor, memory: float, floor: float, backend: str) -> Tensor:
    gains = _empty_gains(ratios)
    if gains.numel():
        implementation(backend, "wiener").forward(ratios.contiguous(), memory, floor, gains)
    return gains


def _empty_gains(ratios: Tensor, *_: Any) -> Tensor:
    return ratios.new_empty(ratios.shape)


wiener_gains.register_fake(_empty_gains)
