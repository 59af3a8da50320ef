"""A log-sum over the classes in one pass, with a running peak in each lane."""

import math

from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import vectorised
from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
    each,
    fma,
    loop,
    maximum,
    vectors,
    where,
)
from union_torch.kernels.sorting import MAX_SORTED_STREAMS


def forward(scores: Tensor, totals: Tensor) -> None:
    frames, classes, streams = scores.shape
    kernel = vectorised(_forward, scores.dtype, streams if streams <= MAX_SORTED_STREAMS else None)
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in (scores, totals)]
    threads.run(kernel, [(*arrays, classes, streams, *span) for span in threads.split(frames, scores.numel())])


def _forward(
    known: int | None, scores: Array, totals: Array, classes: Index, given: Index, start: Index, stop: Index
) -> None:
    streams = known or given
    staging, peaks, sums = (Buffer.allocate(size) for size in (given, streams, streams))
    for frame in loop(start, stop):
        peaks.fill(streams, -math.inf)
        sums.fill(streams, 0.0)
        for first, rows in vectors(frame * classes, (frame + 1) * classes):
            staging.read_rows(scores + first * streams, streams, rows, streams, -math.inf)
            for n in each(0, streams):
                score, peak = staging[n], maximum(staging[n], peaks[n])
                sums[n], peaks[n] = fma(sums[n], exp(peaks[n] - peak), exp(score - peak)), peak
                sums[n] = where(score.is_nan(), score, sums[n])
        for n in each(0, streams):
            peak = across_lanes(peaks[n], maximum)
            total = across_lanes(sums[n] * exp(peaks[n] - peak), Vector.__add__)
            staging[n] = where(total.is_nan(), total, peak + log(total))
        staging.write_rows(totals + frame * streams, streams, Index.of(1), streams)
