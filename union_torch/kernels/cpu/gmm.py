"""The fused ``gmm_union``, with frames along the vector and one Gaussian's values in registers."""

import math
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from union_torch.kernels.cpu import memory, threads
from union_torch.kernels.cpu.compiler import vectorised
from union_torch.kernels.cpu.elementary import exp2, log
from union_torch.kernels.cpu.recursion import make_recursion
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Count,
    Index,
    Vector,
    each,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    target,
    vectors,
    when,
    where,
)
from union_torch.kernels.sorting import MAX_SORTED_STREAMS

# The backward pass sums over this many vectors of frames before it adds up their lanes.
_TILE = 8
_BITS_PER_NAT = math.log2(math.e)
_MAX_SHIFT = 64
Shape = tuple[tuple[int, ...], int] | None


def forward(features: Tensor, table: Tensor, offsets: Tensor | None, streams: tuple[int, ...], union: Tensor) -> None:
    shape, sizes, spans = _plan(table, streams, union)
    table, fused = _in_bits(table, features.shape[-1])
    kernel = vectorised(_forward, features.dtype, shape, fused, offsets is not None)
    memory.prefer_huge_pages(union)
    threads.run(kernel, [(*item, *sizes, *span) for item in _items(features, table, offsets, union) for span in spans])


def backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: tuple[int, ...],
    grad_frames: Tensor | None,
    grad_table: Tensor | None,
) -> None:
    shape, sizes, spans = _plan(table, streams, union)
    scoring, fused = _in_bits(table, features.shape[-1])
    wanted = fused, offsets is not None, grad_frames is not None, grad_table is not None
    # Each task adds to a table of its own, so the result does not depend on which thread runs when.
    parts = [grad_table, *(None if grad_table is None else grad_table.clone() for _ in spans[1:])]
    tasks = [
        (*item, *sizes, *span)
        for span, part in zip(spans, parts, strict=True)
        for item in _items(features, scoring, table, offsets, union, grad, grad_frames, part)
    ]
    threads.run(vectorised(_backward, features.dtype, shape, *wanted), tasks)
    for part in parts[1:]:
        if grad_table is not None and part is not None:
            grad_table += part


def _in_bits(table: Tensor, size: int) -> tuple[Tensor, bool]:
    """Rewrite the table so that a dimension scores ``-z * z`` bits, and say whether z takes one fused operation.

    ``z = x * scale + shift`` does, but cancels if a mean is many deviations from zero. Then z is
    ``(x + shift) * scale``.
    """
    means, factors, logs = table.split([size, size, table.shape[-1] - 2 * size], -1)
    scales = (factors * -_BITS_PER_NAT).sqrt_()
    scaled = means * scales
    fused = bool(scaled.abs().amax() <= _MAX_SHIFT)
    return torch.cat([scaled.neg_() if fused else -means, scales, logs * _BITS_PER_NAT], -1), fused


def _plan(
    table: Tensor, streams: tuple[int, ...], union: Tensor
) -> tuple[Shape, tuple[Any, ...], list[tuple[int, int]]]:
    (batch, frames, classes, orders), gaussians = union.shape, table.shape[2]
    bounds = (0, *accumulate(streams))
    spans = threads.split(frames, frames * classes * gaussians * len(streams) // 4, among=batch, multiple=16 * _TILE)
    shape = (bounds, orders) if len(streams) <= MAX_SORTED_STREAMS else None
    return shape, (np.array(bounds, np.int64), len(streams), orders, classes, gaussians), spans


def _items(*tensors: Tensor | None) -> list[tuple[np.ndarray, ...]]:
    """Flat arrays for each item of the batch. The first tensor stands in for absent ones, which are never touched."""
    arrays = [tensor.detach().flatten(1).numpy() if tensor is not None else None for tensor in tensors]
    return list(zip(*(arrays[0] if array is None else array for array in arrays), strict=True))


class _Gaussians:
    """Emits the part that both passes share: from a vector of frames to the union inside one Gaussian."""

    def __init__(
        self, shape: Shape, fused: bool, has_offsets: bool, bounds: Array, streams: Index, orders: Index, count: Index
    ) -> None:
        self.bounds: Any = shape[0] if shape else bounds
        self.recursion = make_recursion(shape and (len(shape[0]) - 1, shape[1]), streams, orders, in_bits=True)
        self.streams, self.orders = self.recursion.streams, self.recursion.orders
        self.size: Count = shape[0][-1] if shape else bounds[streams]
        self.frame_width = self.size + self.streams  # The features, then the offsets.
        self.weight_column = 2 * self.size + self.streams
        self._fused, self._has_offsets, self._count = fused, has_offsets, count

    def start(self, k: Index, g: Index) -> Index:
        return (k * self._count + g) * (self.weight_column + 1)

    def read_frames(self, frames: Buffer, features: Array, offsets: Array, first: Index, rows: Index) -> None:
        frames.read_rows(features + first * self.size, self.size, rows, self.size)
        if self._has_offsets:
            (frames + self.size).read_rows(offsets + first * self.streams, self.streams, rows, self.streams)

    def unite(self, row: Array, frames: Buffer) -> None:
        scores = self.recursion.scores
        for n in each(0, self.streams):
            scores[n] = row[2 * self.size + n]
            if self._has_offsets:
                scores[n] = fma(frames[self.size + n], -_BITS_PER_NAT, scores[n])
            for d in each(self.bounds[n], self.bounds[n + 1]):
                scale = row[self.size + d]
                z = fma(frames[d], scale, row[d]) if self._fused else (frames[d] + row[d]) * scale
                scores[n] = fma(-z, z, scores[n])
        self.recursion.forward(row[self.weight_column])


def _forward(
    shape: Shape,
    fused: bool,
    has_offsets: bool,
    features: Array,
    table: Array,
    offsets: Array,
    union: Array,
    bounds: Array,
    streams: Index,
    any_orders: Index,
    classes: Index,
    gaussians: Index,
    start: Index,
    stop: Index,
) -> None:
    model = _Gaussians(shape, fused, has_offsets, bounds, streams, any_orders, gaussians)
    orders = model.orders
    frames, staging = Buffer.allocate(Index.of(model.frame_width)), Buffer.allocate(any_orders)
    tops, factors = Buffer.allocate(gaussians * orders), Buffer.allocate(gaussians * orders)
    peaks, totals, checksum = Buffer.allocate(orders), Buffer.allocate(orders), Buffer.allocate(1)

    for first, rows in vectors(start, stop):
        model.read_frames(frames, features, offsets, first, rows)
        for k in loop(0, classes):
            peaks.fill(orders, -math.inf)
            totals.fill(orders, 0.0)
            checksum[0] = 0.0
            for g in loop(0, gaussians):
                row = table + model.start(k, g)
                with when(row.is_possible(model.weight_column)):
                    model.unite(row, frames)
                    for m in each(0, orders):
                        tops[g * orders + m] = top = model.recursion.tops[m]
                        factors[g * orders + m] = model.recursion.factors[m]
                        peaks[m] = maximum(top, peaks[m])
                    checksum[0] += tops[g * orders]
            for g in loop(0, gaussians):
                with when((table + model.start(k, g)).is_possible(model.weight_column)):
                    for m in each(0, orders):
                        totals[m] = fma(exp2(tops[g * orders + m] - peaks[m]), factors[g * orders + m], totals[m])
            for m in each(0, orders):
                staging[m] = where(checksum[0].is_nan(), math.nan, peaks[m] * math.log(2) + log(totals[m]))
            staging.write_rows(union + (first * classes + k) * orders, classes * orders, rows, orders)


def _backward(
    shape: Shape,
    fused: bool,
    has_offsets: bool,
    for_frames: bool,
    for_table: bool,
    features: Array,
    table: Array,
    plain_table: Array,
    offsets: Array,
    union: Array,
    grad: Array,
    grad_frames: Array,
    grad_table: Array,
    bounds: Array,
    streams: Index,
    any_orders: Index,
    classes: Index,
    gaussians: Index,
    start: Index,
    stop: Index,
) -> None:
    model = _Gaussians(shape, fused, has_offsets, bounds, streams, any_orders, gaussians)
    recursion, orders, size, width = model.recursion, model.orders, model.size, model.frame_width
    frames, frame_sums = Buffer.allocate(Index.of(_TILE * width)), Buffer.allocate(Index.of(_TILE * width))
    unions, grads = Buffer.allocate(_TILE * any_orders), Buffer.allocate(_TILE * any_orders)
    shares, weight_sum, activity = Buffer.allocate(_TILE * streams), Buffer.allocate(1), Buffer.allocate(_TILE + 1)

    def tile_vectors(tile: Index) -> Any:
        for first, rows in vectors(tile, (tile + _TILE * target.lanes).at_most(stop)):
            yield (first - tile) // target.lanes, first, rows

    def share_out(row: Array, v: Index) -> None:
        """Find the gradient of each stream's score in one Gaussian, for one vector of the tile."""
        model.unite(row, frames + v * width)
        for m in each(0, orders):
            # At most zero, except in the lanes beyond the last frame, where it must not overflow.
            # It is rounded just as in the forward pass, so that it stays right however large the scores are.
            excess = minimum(Vector.of(0.0), recursion.tops[m] * math.log(2) - unions[v * orders + m]) * _BITS_PER_NAT
            recursion.adjoints[m] = adjoint = grads[v * orders + m] * exp2(excess)
            weight_sum[0] = fma(adjoint, recursion.factors[m], weight_sum[0])
        recursion.backward()
        for n in each(0, model.streams):
            shares[n * _TILE + v] = recursion.scores[n]

    def accumulate_stream(row: Array, sums: Array, n: Count) -> None:
        """Pass one stream's gradients over the whole tile on to the frames and the table."""
        weights = [shares[n * _TILE + v] for v in range(_TILE)]
        if for_table:
            sums.add_lanes(2 * size + n, sum(weights[1:], weights[0]))
        if for_frames and has_offsets:
            for v, weight in enumerate(weights):
                frame_sums[v * width + size + n] -= weight
        for d in loop(bounds[n], bounds[n + 1]):
            mean, slope = row[d], row[size + d] * 2.0
            first_moment = second_moment = Vector.of(0.0)
            for v, weight in enumerate(weights):
                deviation = frames[v * width + d] - mean
                weighted = weight * deviation
                first_moment, second_moment = first_moment - weighted, fma(weighted, deviation, second_moment)
                if for_frames:
                    frame_sums[v * width + d] = fma(weighted, slope, frame_sums[v * width + d])
            if for_table:
                sums.add_lanes(d, first_moment * slope)
                sums.add_lanes(size + d, second_moment)

    def read_gradients(tile: Index, k: Index) -> None:
        """Under an HMM, most classes have no gradient in most frames. ``activity`` marks the vectors that have one."""
        activity[_TILE] = 0.0
        for v, first, rows in tile_vectors(tile):
            position = (first * classes + k) * orders
            (grads + v * orders).read_rows(grad + position, classes * orders, rows, orders)
            activity[v] = 0.0
            for m in each(0, orders):
                activity[v] += elementwise("fabs", grads[v * orders + m])
            activity[_TILE] += activity[v]
            with when(activity[v].any()):
                (unions + v * orders).read_rows(union + position, classes * orders, rows, orders)
        shares.fill(_TILE * streams, 0.0)

    def accumulate_gaussian(tile: Index, start: Index) -> None:
        sums = grad_table + start
        weight_sum[0] = 0.0
        for v, _, _ in tile_vectors(tile):
            with when(activity[v].any()):
                share_out(table + start, v)
        if for_table:
            sums.add_lanes(model.weight_column, weight_sum[0])
        for n in loop(0, model.streams):
            accumulate_stream(plain_table + start, sums, n)

    for tile in loop(start, stop, _TILE * target.lanes):
        for buffer in (frames, frame_sums):
            buffer.fill(_TILE * Index.of(width), 0.0)
        for v, first, rows in tile_vectors(tile):
            model.read_frames(frames + v * width, features, offsets, first, rows)
        for k in loop(0, classes):
            read_gradients(tile, k)
            with when(activity[_TILE].any()):
                for g in loop(0, gaussians):
                    with when((table + model.start(k, g)).is_possible(model.weight_column)):
                        accumulate_gaussian(tile, model.start(k, g))
        if for_frames:
            for v, first, rows in tile_vectors(tile):
                (frame_sums + v * width).write_rows(grad_frames + first * width, width, rows, width)
