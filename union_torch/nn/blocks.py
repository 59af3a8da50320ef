"""The layers that our convolutional networks are stacked from."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch.kernels.shortcuts import shortcut

REACH = 4  # The steps, besides its own, that an output of one block depends on.


class Block(nn.Module):
    """Mixes five steps of ``(batch, steps, width)`` in each feature, then the features in each step.

    The five are centred on the output, or if ``causal`` they end at it.
    """

    def __init__(self, width: int, *, causal: bool = False) -> None:
        super().__init__()
        self.causal = causal
        self.context = nn.Conv2d(width, width, (1, REACH + 1), padding=(0, 0 if causal else REACH // 2), groups=width)
        self.norm, self.up, self.down = nn.LayerNorm(width), nn.Linear(width, 2 * width), nn.Linear(2 * width, width)
        with torch.no_grad():
            self.context.weight[..., REACH if causal else REACH // 2] += 1
            self.down.weight.mul_(0.3)

    @shortcut("networks.block", data=1)
    def forward(self, steps: Tensor, present: Tensor | None = None) -> Tensor:
        heard = steps if present is None else steps * present
        heard = pad(heard, (0, 0, REACH, 0)) if self.causal else heard
        # With the channels last in memory, as they are here, a depthwise convolution is several times faster.
        around = self.context(heard[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)[:, 0]
        return steps + self.down(self.up(self.norm(around)).relu())


@shortcut("networks.linear", data=1)
def linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    return layer(inputs)


@shortcut("networks.normed_linear", data=1)
def normed_linear(layers: Iterable[nn.Module], inputs: Tensor) -> Tensor:
    """A ``LayerNorm``, and then a ``Linear``."""
    norm, layer = layers
    return layer(norm(inputs))


@shortcut("convolutions.convolve", data=1)
def convolve(layer: nn.Module, planes: Tensor) -> Tensor:
    """A two-dimensional convolution and then a ReLU, with the channels last in both the input and the output."""
    return layer(planes.permute(0, 3, 1, 2)).relu_().permute(0, 2, 3, 1)


@shortcut("convolutions.convolve_groups", data=1)
def convolve_groups(layer: nn.Module, steps: Tensor) -> Tensor:
    """A one-dimensional convolution that makes one output of each group of the features, which are last."""
    return layer(steps.mT).mT
