"""A log-sum over the classes in one pass, with a running peak in each lane."""

import math

from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import exp, log
from union_torch.kernels.cpu_common.matrices import read_interleaved
from union_torch.kernels.cpu_common.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
    each,
    fma,
    loop,
    maximum,
    target,
    vectors,
    where,
)

_MOST_LANES = 16


def forward(scores: Tensor, totals: Tensor) -> None:
    frames, classes, streams = scores.shape
    narrow = streams < _MOST_LANES
    kernel = vectorised(_along_classes, scores.dtype, streams) if narrow else vectorised(_along_streams, scores.dtype)
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in (scores, totals)]
    threads.run(kernel, [(*arrays, classes, streams, *span) for span in threads.split(frames, scores.numel())])


def _along_classes(
    streams: int, scores: Array, totals: Array, classes: Index, _: Index, start: Index, stop: Index
) -> None:
    staging, peaks, sums = (Buffer.allocate(streams) for _ in range(3))
    for frame in loop(start, stop):
        peaks.fill(streams, -math.inf)
        sums.fill(streams, 0.0)
        for first, rows in vectors(frame * classes, (frame + 1) * classes):
            for n, column in enumerate(read_interleaved(scores + first * streams, rows, streams, -math.inf)):
                peaks[n], sums[n] = _take_in(peaks[n], sums[n], column)
        for n in each(0, streams):
            peak = across_lanes(peaks[n], maximum)
            staging[n] = _log_sum(peak, across_lanes(sums[n] * exp(peaks[n] - peak), Vector.__add__))
        staging.write_rows(totals + frame * streams, streams, Index.of(1), streams)


def _along_streams(scores: Array, totals: Array, classes: Index, streams: Index, start: Index, stop: Index) -> None:
    running = Buffer.allocate(2)
    for frame in loop(start, stop):
        for place in loop(0, streams, target.lanes):
            first = place.at_most(streams - target.lanes)  # The last vector overlaps the one before.
            running[0], running[1] = -math.inf, 0.0
            for row in loop(frame * classes, (frame + 1) * classes):
                running[0], running[1] = _take_in(running[0], running[1], Buffer(scores + row * streams + first)[0])
            Buffer(totals + frame * streams + first)[0] = _log_sum(running[0], running[1])


def _take_in(peak: Vector, total: Vector, score: Vector) -> tuple[Vector, Vector]:
    higher = maximum(score, peak)
    return higher, where(score.is_nan(), score, fma(total, exp(peak - higher), exp(score - higher)))


def _log_sum(peak: Vector, total: Vector) -> Vector:
    return where(total.is_nan(), total, peak + log(total))
