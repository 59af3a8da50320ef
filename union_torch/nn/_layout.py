"""Which features belong to which stream."""

import operator
from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor


class Layout:
    """Neighbouring streams of one size form a block, so that hundreds of streams take as few operations as two.

    The methods take the features, or the streams, on the last axis but one.
    """

    def __init__(self, streams: Sequence[int]) -> None:
        self.streams = list(streams)
        self.blocks = [(len(list(same)), size) for size, same in groupby(streams)]

    def split(self, features: Tensor) -> list[Tensor]:
        """``(..., D, rows)`` to a ``(..., streams, size, rows)`` for each block."""
        parts = features.split([count * size for count, size in self.blocks], -2)
        return [
            part.reshape(*part.shape[:-2], *block, part.shape[-1])
            for part, block in zip(parts, self.blocks, strict=True)
        ]

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        """The inverse of ``split``."""
        return _cat([part.flatten(-3, -2) for part in parts])

    def sum(self, features: Tensor) -> Tensor:
        """``(..., D, rows) -> (..., streams, rows)``."""
        return _cat([part.sum(-2) if part.shape[-2] > 1 else part[..., 0, :] for part in self.split(features)])

    def all(self, holds: Tensor) -> Tensor:
        """Whether something holds for every feature of a stream."""
        return _cat([part.all(-2) for part in self.split(holds)])

    def spread(self, streams: Tensor) -> Tensor:
        """``(..., streams, rows) -> (..., D, rows)``."""
        parts = streams.split([count for count, _ in self.blocks], -2)
        return self.join(
            [
                part[..., None, :].expand(*part.shape[:-1], size, part.shape[-1])
                for part, (_, size) in zip(parts, self.blocks, strict=True)
            ]
        )


def _cat(parts: Sequence[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), -2)


def check_streams(streams: Sequence[int], fewest: int) -> list[int]:
    sizes = [operator.index(size) for size in streams]
    if len(sizes) < fewest or min(sizes) < 1:
        raise ValueError(f"streams must be {'two' if fewest == 2 else 'one'} or more positive sizes, not {sizes}")
    return sizes


def features_last(values: Tensor, dim: int, streams: Sequence[int] | None) -> Tensor:
    """Move the features from axis ``dim`` to the end, after checking that the streams add up to them."""
    if not -values.dim() <= dim < values.dim():
        raise ValueError(f"dim is {dim}, but the input is {tuple(values.shape)}")
    if streams is not None and values.shape[dim] != sum(streams):
        raise ValueError(
            f"the input is {tuple(values.shape)}, with the features on axis {dim}, but the streams add up to "
            f"{sum(streams)}; dim=-1 takes (..., features), and dim=1 takes (batch, channels, time)"
        )
    return values.movedim(dim % values.dim(), values.dim() - 1)
