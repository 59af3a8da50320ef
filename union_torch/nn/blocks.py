"""The layers that our convolutional networks are stacked from."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, linear, pad

REACH = 4  # The steps, besides its own, that an output of one block depends on.
_FEW_VALUES = 1 << 15


class Block(nn.Module):
    """Mixes five steps of ``(batch, steps, width)`` in each feature, then the features in each step.

    The five are centred on the output, or if ``causal`` they end at it.
    """

    def __init__(self, width: int, *, causal: bool = False) -> None:
        super().__init__()
        self.causal = causal
        self.context = nn.Conv2d(width, width, (1, REACH + 1), padding=(0, 0 if causal else REACH // 2), groups=width)
        self.norm = nn.LayerNorm(width)
        self.up = nn.Linear(width, 2 * width)
        self.down = nn.Linear(2 * width, width)
        with torch.no_grad():
            self.context.weight[..., REACH if causal else REACH // 2] += 1
            self.down.weight.mul_(0.3)

    def forward(self, steps: Tensor, present: Tensor | None = None) -> Tensor:
        """``present (batch, steps, 1)`` is false in the padding."""
        norm = self.norm
        up = self.up
        down = self.down
        mixed = self._convolve(steps if present is None else steps * present)
        # On a short clip, calling the three modules would take a quarter of the block's time.
        mixed = layer_norm(mixed, norm.normalized_shape, norm.weight, norm.bias)
        mixed = linear(mixed, up.weight, up.bias).relu_()
        return steps + linear(mixed, down.weight, down.bias)

    def _convolve(self, steps: Tensor) -> Tensor:
        context: Any = self.context
        if not (self.training or torch.compiler.is_compiling()) and steps.numel() < _FEW_VALUES:
            # A CPU's convolution takes 80 µs to start, which is twice as long as this takes on a short clip.
            before = REACH if self.causal else REACH // 2
            windows = torch.constant_pad_nd(steps, (0, 0, before, REACH - before)).unfold(1, REACH + 1, 1).mT
            return (windows * context.weight.view(-1, REACH + 1).T.contiguous()).sum(2) + context.bias
        if self.causal:
            steps = pad(steps, (0, 0, REACH, 0))
        # With the channels last in memory, as they are here, a depthwise convolution is several times faster.
        return context(steps[:, None].permute(0, 3, 1, 2)).permute(0, 2, 3, 1)[:, 0]


def convolve(layer: nn.Module, planes: Tensor) -> Tensor:
    """A two-dimensional convolution and then a ReLU, with the channels last in both the input and the output."""
    return layer(planes.permute(0, 3, 1, 2)).relu_().permute(0, 2, 3, 1)
