"""Faults made up in training, from clean data alone."""

import math

import torch
from torch import Tensor, nn

from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import real_rows

_WHOLE = 0.3  # The share of the patches that last for the whole sequence.


class RandomFaults(nn.Module):
    """In training, make a few patches of the input stick at random levels: ``(batch, ..., D)`` to the same.

    A patch is a run of neighbouring features, and in sequences ``(batch, ..., frames, D)`` a stretch of frames. Its
    level is drawn by each feature's mean and deviation in the batch. Encoders thus learn to be unsure of a bad input.

    Args:
        p: The share of the items that get faults.
        patches: How many each of those gets.
        width: The largest share of the features that one covers.
        louder: Whether a patch only raises what is below its level, as noise does in a log spectrum.
    """

    def __init__(self, p: float = 0.35, *, patches: int = 7, width: float = 0.15, louder: bool = False) -> None:
        super().__init__()
        if not (0 <= p <= 1 and 0 < width <= 1 and patches >= 0):
            raise ValueError(f"p and width must be shares, and patches 0 or more, not {p}, {width} and {patches}")
        self.p = p
        self.patches = patches
        self.width = width
        self.louder = louder

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """With ``lengths``, the padding is left as it is, and has no say in the levels."""
        if not self.training:
            return features
        dtype = compute_dtype(features=features)
        if features.dim() < 2:
            raise ValueError(f"features must be (batch, ..., D), not {tuple(features.shape)}")
        real = real_rows(features, lengths)[..., None]
        axes = tuple(range(features.dim() - 1))
        known = real & features.isfinite()
        values = torch.where(known, features, 0).to(dtype)
        count = known.sum(axes).clamp_min(1)
        mean = values.sum(axes) / count
        variance = (((values - mean) * known).square() / count).sum(axes)
        deviation = variance.clamp_min(torch.finfo(dtype).tiny).sqrt()

        item = features.shape[0], *[1] * (features.dim() - 1)
        size = features.shape[-1]
        frames = real.sum(-2, keepdim=True)
        chosen = known & (torch.rand(item, device=features.device) < self.p)
        for _ in range(self.patches):
            wide, across, long, along, whole = torch.rand(5, *item, device=features.device)
            widths = (wide * math.ceil(self.width * size)).floor() + 1
            places = torch.arange(size, device=wide.device)
            patch = chosen & _within(places, (across * (size + 1 - widths)).floor(), widths)
            if features.dim() > 2:
                times = torch.arange(features.shape[-2], device=wide.device)[:, None]
                patch = patch & (_within(times, (along * (1 + long) - long) * frames, long * frames) | (whole < _WHOLE))
            draw = torch.randn(item, dtype=dtype, device=features.device)
            level = (mean + deviation * (1 + draw if self.louder else 2 * draw)).to(features.dtype)
            features = torch.where(patch & (features < level) if self.louder else patch, level, features)
        return features

    def extra_repr(self) -> str:
        return f"p={self.p}, patches={self.patches}, width={self.width}, louder={self.louder}"


def _within(places: Tensor, start: Tensor, size: Tensor) -> Tensor:
    return (places >= start) & (places < start + size)
