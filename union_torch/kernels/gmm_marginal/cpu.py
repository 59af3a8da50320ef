"""The forward pass of ``gmm_marginal``.

Ratios to a background are seldom extreme, so a class is first summed with no scaling at all, which takes half the
work. If that leaves the range of the floats in any lane, the class is done again with scales.
"""

import math
from typing import Any

from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import exp2, log, unbounded_exp2
from union_torch.kernels.cpu_common.gaussians import Bounds, Gaussians, in_bits, items, plan
from union_torch.kernels.cpu_common.vector import Array, Buffer, Index, each, fma, loop, maximum, vectors, when, where
from union_torch.kernels.marginal_union.cpu import MarginalRecursion

# In bits. The unscaled sums are lowered by the first, for room. With a weight and a sum above the other two, whatever
# underflowed on the way is below the rounding of the result.
_ROOM, _LEAST_WEIGHT, _LEAST_SUM = 50, -35, -100


def forward(
    features: Tensor,
    means: Tensor,
    rest: Tensor,
    offsets: Tensor,
    counts: Tensor,
    streams: tuple[int, ...],
    union: Tensor,
    orders: Tensor,
) -> None:
    shifts, rest, fused = in_bits(means, rest)
    known, sizes, spans = plan(shifts, streams, features.shape[1])
    arrays = items(features, shifts, rest, offsets, counts, union, orders)
    kernel = vectorised(_forward, features.dtype, known, fused)
    threads.run(kernel, [(*item, *span, *sizes) for item in arrays for span in spans])


def _forward(
    known: Bounds,
    fused: bool,
    features: Array,
    shifts: Array,
    rest: Array,
    offsets: Array,
    counts: Array,
    union: Array,
    orders: Array,
    start: Index,
    stop: Index,
    *sizes: Any,
) -> None:
    model = Gaussians(known, fused, True, (shifts, rest), sizes)
    recursion, streams = MarginalRecursion(model.streams, True), model.streams
    frames, staging = Buffer.allocate(Index.of(model.frame_width)), Buffer.allocate(Index.of(1))
    totals, peak, result = Buffer.allocate(streams), Buffer.allocate(2), Buffer.allocate(3)

    def unscaled(k: Index) -> None:
        assert isinstance(streams, int)
        totals.fill(streams, 0.0)
        for row in model.of_class(k):
            model.score(row, frames, recursion.scores)
            weight = model.weight(row)[0]
            terms = [where(weight > _LEAST_WEIGHT, exp2(weight - _ROOM), math.nan)]
            for n in range(streams):
                ratio = unbounded_exp2(recursion.scores[n])
                terms = [terms[0], *map(fma, [ratio] * n, terms, terms[1:]), ratio * terms[-1]]
            for j in range(streams):
                totals[j] += terms[j + 1]
        total, result[1] = recursion.add_up(totals)
        result[0] = log(total) + _ROOM * math.log(2)
        result[2] = where(total > 2.0**_LEAST_SUM, where(total < math.inf, 0.0, 1.0), 1.0)

    def scaled(k: Index) -> None:
        totals.fill(streams, 0.0)
        peak[0], peak[1] = -math.inf, 0.0
        for row in model.of_class(k):
            model.score(row, frames, recursion.scores)
            recursion.forward(model.weight(row)[0])
            top, before = recursion.tops[0], peak[0]
            peak[0], peak[1] = maximum(top, before), peak[1] + top
            old, new = exp2(before - peak[0]), exp2(top - peak[0])
            for j in each(0, streams):
                totals[j] = fma(totals[j], old, recursion.terms[j] * new)
        total, order = recursion.add_up(totals)
        result[0] = where(peak[1].is_nan(), math.nan, peak[0] * math.log(2) + log(total))
        result[1] = where(result[0] > -math.inf, order, 0.0)

    for first, rows in vectors(start, stop):
        model.read_frames(frames, features, offsets, first, rows)
        staging.read_rows(counts + first, 1, rows, 1)
        recursion.weigh(staging[0])
        for k in loop(0, model.classes):
            result[2] = 1.0
            if known:
                unscaled(k)
            with when(result[2].any(rows)):
                scaled(k)
            for column, output in enumerate((union, orders)):
                staging.write_lanes(output + (first * model.classes + k), rows, result[column], model.classes)
