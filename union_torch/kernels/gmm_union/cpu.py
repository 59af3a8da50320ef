"""The fused ``gmm_union``, and the backward pass of ``gmm_marginal``."""

import math
from typing import Any

from torch import Tensor

from union_torch.kernels.cpu_common import memory, threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import exp2, log
from union_torch.kernels.cpu_common.gaussians import BITS_PER_NAT, TILE, Bounds, Gaussians, in_bits, items, plan
from union_torch.kernels.cpu_common.recursion import make_recursion
from union_torch.kernels.cpu_common.vector import (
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
from union_torch.kernels.marginal_union.cpu import MarginalRecursion, quadrature_table


def forward(features: Tensor, table: Tensor, offsets: Tensor | None, streams: tuple[int, ...], union: Tensor) -> None:
    *model, fused = in_bits(*table.tensor_split([features.shape[-1]], -1))
    (known, sizes, spans), orders = plan(table, streams, features.shape[1]), union.shape[-1]
    kernel = vectorised(_forward, features.dtype, known, known and orders, fused, offsets is not None)
    memory.prefer_huge_pages(union)
    arrays = items(features, *model, offsets, union)
    threads.run(kernel, [(*item, orders, *span, *sizes) for item in arrays for span in spans])


def backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: tuple[int, ...],
    grad_frames: Tensor | None,
    grad_table: Tensor | None,
    counts: Tensor | None = None,
) -> None:
    shifts, rest, fused = in_bits(*table.tensor_split([features.shape[-1]], -1))
    (known, sizes, spans), orders = plan(table, streams, features.shape[1]), union.shape[-1]
    nodes = None if counts is None else quadrature_table(len(streams), features.dtype)[None]
    given = (part is not None for part in (offsets, counts, grad_frames, grad_table))
    # Each task adds to a table of its own, so the result does not depend on which thread runs when.
    parts = [grad_table, *(None if grad_table is None else grad_table.clone() for _ in spans[1:])]
    tasks = [
        (*item, orders, *span, *sizes)
        for span, part in zip(spans, parts, strict=True)
        for item in items(features, shifts, rest, table, offsets, counts, nodes, union, grad, grad_frames, part)
    ]
    threads.run(vectorised(_backward, features.dtype, known, known and orders, fused, *given), tasks)
    for part in parts[1:]:
        if grad_table is not None and part is not None:
            grad_table += part


def _forward(
    known: Bounds,
    known_orders: int | None,
    fused: bool,
    has_offsets: bool,
    features: Array,
    shifts: Array,
    rest: Array,
    offsets: Array,
    union: Array,
    any_orders: Index,
    start: Index,
    stop: Index,
    *sizes: Any,
) -> None:
    model, orders = Gaussians(known, fused, has_offsets, (shifts, rest), sizes), known_orders or any_orders
    recursion, classes = make_recursion(model.streams, orders, in_bits=True), model.classes
    frames, staging = Buffer.allocate(Index.of(model.frame_width)), Buffer.allocate(any_orders)
    tops, factors = Buffer.allocate(model.count * orders), Buffer.allocate(model.count * orders)
    peaks, totals, checksum = Buffer.allocate(orders), Buffer.allocate(orders), Buffer.allocate(1)

    for first, rows in vectors(start, stop):
        model.read_frames(frames, features, offsets, first, rows)
        for k in loop(0, classes):
            peaks.fill(orders, -math.inf)
            totals.fill(orders, 0.0)
            checksum[0] = 0.0
            for row in model.of_class(k):
                model.score(row, frames, recursion.scores)
                recursion.forward(model.weight(row)[0])
                place = (row - k * model.count) * orders
                for m in each(0, orders):
                    tops[place + m], factors[place + m] = recursion.tops[m], recursion.factors[m]
                    peaks[m] = maximum(recursion.tops[m], peaks[m])
                checksum[0] += recursion.tops[0]
            for row in model.of_class(k):
                place = (row - k * model.count) * orders
                for m in each(0, orders):
                    totals[m] = fma(exp2(tops[place + m] - peaks[m]), factors[place + m], totals[m])
            for m in each(0, orders):
                staging[m] = where(checksum[0].is_nan(), math.nan, peaks[m] * math.log(2) + log(totals[m]))
            staging.write_rows(union + (first * classes + k) * orders, classes * orders, rows, orders)


def _backward(
    known: Bounds,
    known_orders: int | None,
    fused: bool,
    has_offsets: bool,
    marginal: bool,
    for_frames: bool,
    for_table: bool,
    features: Array,
    shifts: Array,
    rest: Array,
    table: Array,
    offsets: Array,
    counts: Array,
    nodes: Array,
    union: Array,
    grad: Array,
    grad_frames: Array,
    grad_table: Array,
    any_orders: Index,
    start: Index,
    stop: Index,
    *sizes: Any,
) -> None:
    model, orders = Gaussians(known, fused, has_offsets, (shifts, rest), sizes), known_orders or any_orders
    (bounds, streams, classes, _), size, width = sizes, model.size, model.frame_width
    recursion = (
        MarginalRecursion(model.streams, True, nodes) if marginal else make_recursion(model.streams, orders, True)
    )
    frames, frame_sums = Buffer.allocate(Index.of(TILE * width)), Buffer.allocate(Index.of(TILE * width))
    unions, grads, present = (Buffer.allocate(TILE * any_orders) for _ in range(3))
    shares, weight_sum, activity = Buffer.allocate(TILE * streams), Buffer.allocate(1), Buffer.allocate(TILE + 1)

    def tile_vectors(tile: Index) -> Any:
        for first, rows in vectors(tile, (tile + TILE * target.lanes).at_most(stop)):
            yield (first - tile) // target.lanes, first, rows

    def share_out(row: Index, v: Index) -> None:
        """Find the gradient of each stream's score in one Gaussian, for one vector of the tile."""
        if isinstance(recursion, MarginalRecursion):
            recursion.weigh(present[v])
        model.score(row, frames + v * width, recursion.scores)
        recursion.forward(model.weight(row)[0])
        for m in each(0, orders):
            # It must not overflow in the lanes beyond the last frame. Only the marginal union's factor is below 1.
            # It is rounded just as in the forward pass, so that it stays right however large the scores are.
            excess = minimum(Vector.of(80.0 * marginal), recursion.tops[m] * math.log(2) - unions[v * orders + m])
            recursion.adjoints[m] = adjoint = grads[v * orders + m] * exp2(excess * BITS_PER_NAT)
            weight_sum[0] = fma(adjoint, recursion.factors[m], weight_sum[0])
        recursion.backward()
        for n in each(0, model.streams):
            shares[n * TILE + v] = recursion.scores[n]

    def accumulate_stream(row: Array, sums: Array, n: Count) -> None:
        """Pass one stream's gradients over the whole tile on to the frames and the table."""
        weights = [shares[n * TILE + v] for v in range(TILE)]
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
        activity[TILE] = 0.0
        for v, first, rows in tile_vectors(tile):
            position = (first * classes + k) * orders
            (grads + v * orders).read_rows(grad + position, classes * orders, rows, orders)
            activity[v] = 0.0
            for m in each(0, orders):
                activity[v] += elementwise("fabs", grads[v * orders + m])
            activity[TILE] += activity[v]
            with when(activity[v].any()):
                (unions + v * orders).read_rows(union + position, classes * orders, rows, orders)
        shares.fill(TILE * streams, 0.0)

    def accumulate_gaussian(tile: Index, row: Index) -> None:
        sums = grad_table + row * (size + width + 1)
        weight_sum[0] = 0.0
        for v, _, _ in tile_vectors(tile):
            with when(activity[v].any()):
                share_out(row, v)
        if for_table:
            sums.add_lanes(size + width, weight_sum[0])
        for n in loop(0, model.streams):
            accumulate_stream(table + row * (size + width + 1), sums, n)

    for tile in loop(start, stop, TILE * target.lanes):
        for buffer in (frames, frame_sums):
            buffer.fill(TILE * Index.of(width), 0.0)
        for v, first, rows in tile_vectors(tile):
            model.read_frames(frames + v * width, features, offsets, first, rows)
            if marginal:
                (present + v).read_rows(counts + first, 1, rows, 1)
        for k in loop(0, classes):
            read_gradients(tile, k)
            with when(activity[TILE].any()):
                for row in model.of_class(k):
                    accumulate_gaussian(tile, row)
        if for_frames:
            for v, first, rows in tile_vectors(tile):
                (frame_sums + v * width).write_rows(grad_frames + first * width, width, rows, width)
