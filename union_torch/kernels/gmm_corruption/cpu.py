"""``gmm_corruption``, with frames along the vector."""

import math
from typing import Any

from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import exp2
from union_torch.kernels.cpu_common.gaussians import BITS_PER_NAT, Bounds, Gaussians, in_bits, items, plan
from union_torch.kernels.cpu_common.vector import (
    Array,
    Buffer,
    Index,
    each,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    vectors,
    where,
)
from union_torch.kernels.gmm_corruption import REACH


def forward(
    features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, streams: tuple[int, ...], shares: Tensor
) -> None:
    shifts, rest, fused = in_bits(means, rest)
    known, sizes, spans = plan(shifts, streams, features.shape[1])
    tasks = [(*item, *span, *sizes) for item in items(features, shifts, rest, offsets, shares) for span in spans]
    threads.run(vectorised(_forward, features.dtype, known, fused), tasks)


def _forward(
    known: Bounds,
    fused: bool,
    features: Array,
    shifts: Array,
    rest: Array,
    offsets: Array,
    shares: Array,
    start: Index,
    stop: Index,
    *sizes: Any,
) -> None:
    model, reach = Gaussians(known, fused, True, (shifts, rest), sizes), REACH * BITS_PER_NAT
    frames, streams = Buffer.allocate(Index.of(model.frame_width)), model.streams
    scores, corrupt, sums = (Buffer.allocate(streams) for _ in range(3))
    top, factor, peak, total = (Buffer.allocate(1) for _ in range(4))
    for first, rows in vectors(start, stop):
        model.read_frames(frames, features, offsets, first, rows)
        sums.fill(streams, 0.0)
        peak[0], total[0] = -math.inf, 0.0
        for k in loop(0, model.classes):
            model.score(k, frames, scores)
            top[0], factor[0] = 0.0, 1.0
            for n in each(0, streams):  # The class's weight is the product of 1 + ratio.
                score = minimum(maximum(scores[n], -reach), reach)
                smaller = exp2(-elementwise("fabs", score))
                corrupt[n] = where(score > 0.0, smaller, 1.0) / (1.0 + smaller)
                top[0], factor[0] = top[0] + maximum(score, 0.0), fma(factor[0], smaller, factor[0])
            before, peak[0] = peak[0], maximum(top[0], peak[0])
            old, new = exp2(before - peak[0]), exp2(top[0] - peak[0]) * factor[0]
            total[0] = fma(total[0], old, new)
            for n in each(0, streams):
                sums[n] = fma(sums[n], old, corrupt[n] * new)
        for n in each(0, streams):
            frames[n] = where(scores[n].is_nan(), math.nan, sums[n] / total[0])
        frames.write_rows(shares + first * streams, streams, rows, streams)
