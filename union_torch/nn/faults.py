"""Faults made up in training, from clean data alone."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn._fault_kinds import Readings, check_kinds, spoil
from union_torch.nn._layout import check_streams, features_last

_WHOLE = 0.3  # The share of the patches that last for the whole sequence.


@opens_old_pickles
class RandomFaults(nn.Module):
    """In training, spoil some items of the batch: ``(batch, ..., D)`` to the same.

    With ``streams``, whole streams fail in the ways that sensors do. Without, a few patches stick at random levels,
    which suits a spectrum. A patch is a run of neighbouring features, and in sequences a stretch of frames. The size of
    any fault goes by each feature's mean and deviation in the batch.

    Args:
        p: The share of the items that get faults.
        streams: The sizes of the consecutive streams.
        dim: The axis of the features. The frames are the last of the others, so 1 is for ``(batch, channels, time)``.
        kinds: With ``streams``, some of ``"dead"``, ``"stuck"``, ``"stale"``, ``"noisy"``, ``"gain"``, ``"flipped"``,
            ``"drift"``, ``"hum"``, ``"bursts"`` and ``"swapped"``; all of them if omitted.
        most: With ``streams``, the most that fail in one item; half of them if omitted. A swap spoils one more.
        patches: Without ``streams``, how many each item with faults gets.
        width: The largest share of the features that a patch covers.
        louder: Whether a fault only raises what is below it, as noise does in a log spectrum.
    """

    def __init__(
        self,
        p: float = 0.35,
        *,
        streams: Sequence[int] | None = None,
        dim: int = -1,
        kinds: Sequence[str] | None = None,
        most: int | None = None,
        patches: int = 7,
        width: float = 0.15,
        louder: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(p, Sequence):
            raise TypeError(f"the first argument is p, a share; give the sizes by name, as streams={p}")
        if not (0 <= p <= 1 and 0 < width <= 1 and patches >= 0):
            raise ValueError(f"p and width must be shares, and patches 0 or more, not {p}, {width} and {patches}")
        if streams is None and (kinds is not None or most is not None):
            raise ValueError("kinds and most need streams, the number of features in each")
        self.p = p
        self.streams = None if streams is None else check_streams(streams, 1)
        self.dim = dim
        self.kinds = check_kinds(kinds)
        self.most = max(1, len(streams or ()) // 2) if most is None else most
        self.patches = patches
        self.width = width
        self.louder = louder
        if streams is not None and not 1 <= self.most <= len(streams):
            raise ValueError(f"most must be from 1 to the number of streams, {len(streams)}, not {most}")

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """With ``lengths``, the padding is left as it is, and has no say in the levels."""
        if not self.training:
            return features
        rows = features_last(features, self.dim, self.streams)
        readings = Readings.of(rows, self.streams, lengths)
        chosen = readings.known & (torch.rand(len(rows), 1, 1, 1, device=rows.device) < self.p)
        if self.streams is None:
            values = self._with_patches(readings)
        else:
            counts = torch.randint(1, self.most + 1, (len(rows), 1), device=rows.device)
            values = spoil(readings, readings.choose(counts), self.kinds)
            values = values.maximum(readings.values) if self.louder else values
        spoilt = torch.where(chosen.reshape(rows.shape), values.reshape(rows.shape).to(rows.dtype), rows)
        return spoilt.movedim(-1, self.dim)

    def _with_patches(self, readings: Readings) -> Tensor:
        values = readings.values
        item = len(values), 1, 1, 1
        size = values.shape[-1]
        places = torch.arange(size, device=values.device)
        for _ in range(self.patches):
            wide, across, long, along, whole = torch.rand(5, *item, device=values.device)
            widths = (wide * math.ceil(self.width * size)).floor() + 1
            patch = _within(places, (across * (size + 1 - widths)).floor(), widths)
            if values.shape[-2] > 1:
                start = (along * (1 + long) - long) * readings.frames
                patch = patch & (_within(readings.times(), start, long * readings.frames) | (whole < _WHOLE))
            draw = torch.randn(item, dtype=values.dtype, device=values.device)
            level = readings.mean + readings.deviation * (1 + draw if self.louder else 2 * draw)
            values = torch.where(patch & (values < level) if self.louder else patch, level, values)
        return values

    def extra_repr(self) -> str:
        if self.streams is None:
            return f"p={self.p}, patches={self.patches}, width={self.width}, louder={self.louder}"
        return f"p={self.p}, streams={self.streams}, dim={self.dim}, most={self.most}, kinds={self.kinds}"


def _within(places: Tensor, start: Tensor, size: Tensor) -> Tensor:
    return (places >= start) & (places < start + size)
