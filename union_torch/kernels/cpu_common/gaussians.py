"""What the mixtures' kernels share: frames lie along the vector, and one Gaussian's values are in registers."""

import math
from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.vector import Array, Buffer, Count, Index, each, fma, loop, when
from union_torch.kernels.sorting import MAX_SORTED_STREAMS

BITS_PER_NAT = math.log2(math.e)
TILE = 8  # The backward pass sums over this many vectors of frames before it adds up their lanes.
_MAX_SHIFT = 64
Bounds = tuple[int, ...] | None


class InBits(NamedTuple):
    """A table's two parts, such that a dimension scores ``-z * z`` bits, and whether z is one fused operation.

    ``z = x * scale - shift`` is, but cancels if a mean is many deviations from zero. Then z is ``(x - shift) * scale``.
    """

    shifts: Tensor
    rest: Tensor
    fused: bool


def in_bits(means: Tensor, rest: Tensor) -> InBits:
    rest = rest * BITS_PER_NAT
    scaled = means * rest[..., : means.shape[-1]].neg_().sqrt_()
    fused = max(abs(float(limit)) for limit in scaled.aminmax()) <= _MAX_SHIFT
    return InBits((scaled if fused else means).contiguous(), rest, fused)


def plan(means: Tensor, streams: tuple[int, ...], frames: int) -> tuple[Bounds, tuple[Any, ...], list[tuple[int, int]]]:
    """The streams' bounds if the kernel is to be unrolled, the sizes that it is given, and each task's frames."""
    (batch, classes, gaussians, _), bounds = means.shape, (0, *accumulate(streams))
    spans = threads.split(
        frames, frames * classes * gaussians * len(streams) // 4, among=batch, multiple=16 * TILE // 2
    )
    sizes = np.array(bounds, np.int64), len(streams), classes, gaussians
    return bounds if len(streams) <= MAX_SORTED_STREAMS else None, sizes, spans


def items(*tensors: Tensor | None) -> list[tuple[np.ndarray, ...]]:
    """Flat arrays for each item of the batch. The first tensor stands in for absent ones, which are never touched."""
    arrays = [None if tensor is None else tensor.detach().numpy() for tensor in tensors]
    first = arrays[0]
    assert first is not None
    whole = [first if array is None else array for array in arrays]
    return [tuple([array[item % len(array)].reshape(-1) for array in whole]) for item in range(len(first))]


class Gaussians:
    """Emits the way from a vector of frames to the streams' scores under one Gaussian.

    ``model`` is the shifts and the rest, as ``in_bits`` gives them. ``sizes`` are those of ``plan``.
    """

    def __init__(
        self, known: Bounds, fused: bool, has_offsets: bool, model: tuple[Array, Array], sizes: tuple[Any, ...]
    ) -> None:
        bounds, streams, self.classes, self.count = sizes
        self.bounds: Any = known or bounds
        self.streams: Count = len(known) - 1 if known else streams
        self.size: Count = self.bounds[self.streams]
        self.frame_width = self.size + self.streams  # The features, then the offsets.
        self._fused, self._has_offsets, (self._shifts, self._rest) = fused, has_offsets, model

    def of_class(self, k: Index) -> Iterator[Index]:
        """The rows of its Gaussians that have any weight."""
        for row in loop(k * self.count, (k + 1) * self.count):
            with when(self.weight(row).is_possible(0)):
                yield row

    def weight(self, row: Index) -> Array:
        return self._rest + (row * (self.frame_width + 1) + self.frame_width)

    def read_frames(self, frames: Buffer, features: Array, offsets: Array, first: Index, rows: Index) -> None:
        frames.read_rows(features + first * self.size, self.size, rows, self.size)
        if self._has_offsets:
            (frames + self.size).read_rows(offsets + first * self.streams, self.streams, rows, self.streams)

    def score(self, row: Index, frames: Buffer, scores: Buffer) -> None:
        shifts, rest = self._shifts + row * self.size, self._rest + row * (self.frame_width + 1)
        for n in each(0, self.streams):
            scores[n] = rest[self.size + n]
            if self._has_offsets:
                scores[n] = fma(frames[self.size + n], -BITS_PER_NAT, scores[n])
            for d in each(self.bounds[n], self.bounds[n + 1]):
                z = fma(frames[d], rest[d], -shifts[d]) if self._fused else (frames[d] - shifts[d]) * rest[d]
                scores[n] = fma(-z, z, scores[n])
