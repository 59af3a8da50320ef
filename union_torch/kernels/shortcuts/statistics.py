"""Statistics over the frames of each recording. Unless a kernel says otherwise, the channels lie along the vector."""

import math
from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, store, write_columns
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Flags, Integers, bounds_of, launch
from union_torch.kernels.shortcuts.quantiles import chosen_rows


def _channel_vectors(channels: Index, start: Index, stop: Index) -> Iterator[tuple[Index, Index, Index]]:
    """Each item, and for each vector of its channels the first and how many there are."""
    for item in loop(start, stop):
        for first, count in vectors(0, channels):
            yield item, first, count


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    require(values.dim() == 3 and mask.shape == values.shape[:2])
    means = values.new_empty(values.shape[0], 1, values.shape[2])
    launch(_masked_mean, values, mask, means, *values.shape[1:], over=values.shape[0])
    return means


def _masked_mean(values: Array, mask: Flags, means: Array, frames: Index, channels: Index, *items: Index) -> None:
    for item, first, count in _channel_vectors(channels, *items):
        rows = (load(values + (row * channels + first), count) for row in chosen_rows(mask, item, frames))
        store(means + (item * channels + first), count, _mean(rows))


def _mean(values: Iterable[Vector]) -> Vector:
    total, count = Buffer.allocate(1), Buffer.allocate(1)
    total[0], count[0] = 0.0, 0.0
    for value in values:
        total[0], count[0] = total[0] + value, count[0] + 1.0
    return total[0] / maximum(count[0], 1.0)


def noise_moments(log_mel: Tensor, features: Tensor, mask: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    require(log_mel.dim() == features.dim() == 3 and mask.shape == log_mel.shape[:2] == features.shape[:2])
    (batch, frames, channels), size = log_mel.shape, features.shape[2]
    found = log_mel.new_empty(batch, channels), log_mel.new_empty(batch, size), log_mel.new_empty(batch, 1, channels)
    launch(_noise_moments, log_mel, features, mask, *found, frames, channels, size, over=batch)
    return found


def _noise_moments(
    log_mel: Array, features: Array, mask: Flags, means: Array, variances: Array, log_powers: Array,
    frames: Index, channels: Index, size: Index, *items: Index,
) -> None:  # fmt: skip
    def rows(values: Array, width: Index, item: Index, count: Index) -> Iterator[Vector]:
        return (load(values + row * width, count) for row in chosen_rows(mask, item, frames))

    for item, first, count in _channel_vectors(channels, *items):
        mean = _mean(rows(log_mel + first, channels, item, count))
        power = _mean(exp(minimum(own - mean, 60.0)) for own in rows(log_mel + first, channels, item, count))
        store(means + (item * channels + first), count, mean)
        store(log_powers + (item * channels + first), count, mean + log(maximum(power, 1.0)))
    for item, first, count in _channel_vectors(size, *items):
        mean = _mean(rows(features + first, size, item, count))
        variance = _mean((own - mean) * (own - mean) for own in rows(features + first, size, item, count))
        store(variances + (item * size + first), count, variance)


def with_deltas(static: Tensor, lengths: Tensor, count: int, window: int) -> Tensor:
    require(static.dim() == 3 and lengths.shape == static.shape[:1])
    batch, frames, size = static.shape
    kinds, scale = static.new_empty(batch, frames, count + 1, size), window * (window + 1) * (2 * window + 1) / 3
    launch(_with_deltas, static, lengths, kinds, scale, window, count + 1, frames, size, over=batch)
    return kinds


def _with_deltas(
    static: Array, lengths: Integers, found: Array, scale: Vector, window: Index, kinds: Index,
    frames: Index, size: Index, *items: Index,
) -> None:  # fmt: skip
    total = Buffer.allocate(1)
    for item, first, count in _channel_vectors(size, *items):
        own, length = found + (item * frames * kinds * size + first), lengths[item].at_most(frames).at_least(0)
        for frame in loop(0, length):
            store(own + frame * kinds * size, count, load(static + ((item * frames + frame) * size + first), count))
        for row in loop(length * kinds, frames * kinds):
            store(own + row * size, count, Vector.of(0.0))
        for kind in loop(1, kinds):
            for frame in loop(0, length):
                total[0] = 0.0
                for step in loop(1, window + 1):
                    ends = (frame + step).at_most(length - 1), (frame - step).at_least(0)
                    after, before = (load(own + (at * kinds + kind - 1) * size, count) for at in ends)
                    total[0] = fma(Vector.of(step), after - before, total[0])
                store(own + (frame * kinds + kind) * size, count, total[0] / scale)


def background(
    features: Tensor, lengths: Tensor, mean: Tensor, variance: Tensor, streams: Sequence[int], prior_frames: int
) -> Tensor:
    shape = features.shape[0], 1, features.shape[-1]
    require(features.dim() == 3 and lengths.shape == shape[:1] and min(streams) > 0 and sum(streams) == shape[2])
    require(mean.shape in (shape, shape[1:]) and variance.shape in (shape, shape[1:]))
    found, moments = features.new_empty(*features.shape[:2], len(streams)), (mean.expand(shape), variance.expand(shape))
    sizes = *features.shape[1:], len(streams)
    launch(
        _background, features, lengths, *moments, bounds_of(*streams), found, float(prior_frames), *sizes, over=shape[0]
    )
    return found


def _background(
    features: Array, lengths: Integers, mean: Array, variance: Array, bounds: Integers, found: Array, prior: Vector,
    frames: Index, size: Index, streams: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    """The moments are found with the channels along the vector, and the densities with the frames there."""
    fitted, sums = [Buffer.allocate(size).start for _ in range(5)], Buffer.allocate(2)
    scales, centres, precisions, log_spreads, log_variances = fitted
    columns, densities = allocate_columns(size), allocate_columns(streams)

    def fit(item: Index, first: Index, count: Index) -> None:
        centre, own = load(mean + (item * size + first), count), load(variance + (item * size + first), count, 1.0)
        scale, rows = 1.0 / elementwise("sqrt", own), (item * frames, item * frames + lengths[item].at_most(frames))
        sums[0], sums[1] = 0.0, prior
        for row in loop(*rows):
            value = load(features + (row * size + first), count) - centre
            sums[0], sums[1] = sums[0] + where(value.is_nan(), 0.0, value), sums[1] + where(value.is_nan(), 0.0, 1.0)
        shift, sums[0] = sums[0] * scale / sums[1], prior
        for row in loop(*rows):
            value = load(features + (row * size + first), count)
            deviation = where(value.is_nan(), 0.0, (value - centre) * scale - shift)
            sums[0] = fma(deviation, deviation, sums[0])
        spread = sums[0] / sums[1]
        for array, vector in zip(fitted, (scale, shift, 1.0 / spread, log(spread), log(own)), strict=True):
            store(array + first, count, vector)

    for item in loop(start, stop):
        for first, count in vectors(0, size):
            fit(item, first, count)
        for first, rows in vectors(0, frames):
            read_columns(columns, features + (item * frames + first) * size, size, rows, size)
            real = Vector.lane_numbers() < Vector.of(lengths[item] - first)
            for n in loop(0, streams):
                sums.fill(2, -math.log(2))
                for d in loop(bounds[n], bounds[n + 1]):
                    value = (columns[d] - mean[item * size + d]) * scales[d]
                    value = where(real, where(value.is_nan(), 0.0, value), 0.0)
                    distance = (value - centres[d]) * (value - centres[d]) * precisions[d]
                    sums[0] -= 0.5 * (distance + log_spreads[d] + log_variances[d] + math.log(2 * math.pi))
                    student = math.log(2 / (math.pi * math.sqrt(3))) - 2.0 * log(fma(value, value * (1 / 3), 1.0))
                    sums[1] += student - 0.5 * log_variances[d]
                densities[n] = maximum(sums[1], sums[0]) + log(1.0 + exp(-elementwise("fabs", sums[0] - sums[1])))
            write_columns(densities, found + (item * frames + first) * streams, streams, rows, streams)
