"""The inputs of the detector and of the phone network, which follow a recording's level as it changes."""

import math
from collections.abc import Iterator

from torch import Tensor

from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, row_mean, sort, store, store_pairs
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    clamp,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    target,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Flags, launch


def _minima(values: Buffer, ends: Buffer, frames: Index, window: Index) -> Iterator[tuple[Index, Vector]]:
    """The least of each frame's window, which is the end of one block of its length and the start of the next."""
    least = Buffer.allocate(1)
    for first in loop(0, frames, window):
        after, least[0] = (first + window).at_most(frames), math.inf
        for step in loop(first, after):
            frame = first + after - 1 - step
            ends[frame], least[0] = least[0], minimum(values[frame], least[0])
        least[0] = math.inf
        for frame in loop(first, after):
            least[0] = minimum(values[frame], least[0])
            yield frame, minimum(least[0], where(first < 1, math.inf, ends[(frame - window).at_least(0)]))


def speech_planes(log_mel: Tensor, present: Tensor, smoothing: int, memory: int) -> Tensor:
    require(log_mel.dim() == 3 and present.shape == (*log_mel.shape[:2], 1))
    planes = log_mel.new_empty(*log_mel.shape, 2)
    launch(_speech_planes, log_mel, present, planes, smoothing, memory, *log_mel.shape[1:], over=log_mel.shape[0])
    return planes


def _speech_planes(
    log_mel: Array, present: Flags, planes: Array, smoothing: Index, memory: Index, frames: Index, channels: Index,
    start: Index, stop: Index,
) -> None:  # fmt: skip
    (levels, spare, means), total = (Buffer.allocate(frames) for _ in range(3)), Buffer.allocate(1)
    for item in loop(start, stop):
        own = log_mel + item * frames * channels
        for frame in loop(0, frames):
            means[frame] = -row_mean(own + frame * channels, channels)
        for frame, least in _minima(means, spare, frames, memory):
            levels[frame] = -least
        for first, count in vectors(0, channels):
            for frame in loop(0, frames):
                since = (frame + 1 - smoothing).at_least(0)
                spare[frame], total[0] = exp(minimum(load(own + (frame * channels + first), count), 80.0)), 0.0
                for earlier in loop(since, frame + 1):
                    total[0] += spare[earlier]
                means[frame] = total[0] / Vector.of(frame + 1 - since)
            for frame, noise in _minima(means, spare, frames, memory):
                place, scale = (
                    (item * frames + frame) * channels + first,
                    where(present.is_set(item * frames + frame), 1 / 3, 0.0),
                )
                value = load(log_mel + place, count)
                pair = (clamp(plane, 10.0) * scale for plane in (value - levels[frame] + 2.0, value - log(noise) - 2.0))
                store_pairs(planes + 2 * place, count, *pair)


def band_fits(log_mel: Tensor, prior: Tensor) -> Tensor:
    bands, terms, components = prior.shape
    require(log_mel.shape[-1] == bands * (terms // 2) and terms % 2)
    fits = log_mel.new_empty(*log_mel.shape[:-1], bands)
    launch(_band_fits, log_mel, prior, fits, bands, terms // 2, components, over=fits.numel() // bands)
    return fits


def _band_fits(
    log_mel: Array, prior: Array, fits: Array, bands: Index, size: Index, components: Index, start: Index, stop: Index
) -> None:
    """The frames lie along the vector."""
    values, sums, best = allocate_columns(2 * size), Buffer.allocate(8), Buffer.allocate(1)
    for first, rows in vectors(start, stop):
        for band in loop(0, bands):
            read_columns(values, log_mel + (first * bands + band) * size, bands * size, rows, size)
            sums[0], best[0] = 0.0, -math.inf
            for at in loop(0, size):
                sums[0] += values[at]
            mean = sums[0] / Vector.of(size)
            for at in loop(0, size):
                values[at] -= mean
                values[size + at] = values[at] * values[at]
            for lowest in loop(0, components, 8):
                columns = [
                    prior + (band * (2 * size + 1) * components + (lowest + step).at_most(components - 1))
                    for step in range(8)
                ]
                for step, column in enumerate(columns):
                    sums[step] = column[2 * size * components]
                for at in loop(0, 2 * size):
                    for step, column in enumerate(columns):
                        sums[step] = fma(column[at * components], values[at], sums[step])
                for step in range(8):
                    best[0] = maximum(sums[step], best[0])
            values.write_lanes(fits + (first * bands + band), rows, maximum(best[0] / 6.0, -4.0), bands)


def phone_planes(relative: Tensor, present: Tensor, stride: int, around: tuple[int, int], floor: float) -> Tensor:
    batch, frames, channels = relative.shape
    require(present.shape == (batch, frames, 1) and not frames % stride)
    planes = relative.new_empty(*relative.shape, 2)
    launch(_phone_planes, relative, present, planes, floor, stride, *around, frames // stride, channels, over=batch)
    return planes


def _phone_planes(
    relative: Array, present: Flags, planes: Array, floor: Vector, stride: Index, past: Index, future: Index,
    steps: Index, channels: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    peaks, levels = (
        Buffer.allocate(steps * channels // target.lanes + 1).start,
        Buffer.allocate(steps // target.lanes + 1).start,
    )
    (pooled, counts), floored = (Buffer.allocate(steps) for _ in range(2)), Buffer.allocate(steps * stride)
    ordered, running = allocate_columns(channels), Buffer.allocate(2)

    def frames_of(item: Index, step: Index, first: Index, count: Index) -> Iterator[tuple[Index, Vector, Vector]]:
        for frame in loop(step * stride, (step + 1) * stride):
            row = item * steps * stride + frame
            value = where(present.is_set(row), load(relative + (row * channels + first), count), -1e4)
            yield frame, value, where(present.is_set(row), 1.0, 0.0)

    def around(step: Index) -> Iterator[Index]:
        return loop((step - past).at_least(0), (step + future + 1).at_most(steps))

    def find_levels(item: Index) -> None:
        for first, count in vectors(0, channels):
            for step in loop(0, steps):
                pooled[step] = -1e4
                for _, value, _ in frames_of(item, step, first, count):
                    pooled[step] = maximum(value, pooled[step])
            for step in loop(0, steps):
                running[0] = -1e4
                for other in around(step):
                    running[0] = maximum(pooled[other], running[0])
                store(peaks + (step * channels + first), count, running[0])
        for first, rows in vectors(0, steps):
            read_columns(ordered, peaks + first * channels, channels, rows, channels)
            sort(ordered, channels)
            store(levels + first, rows, ordered[(channels - 1) // 2])

    for item in loop(start, stop):
        find_levels(item)
        for first, count in vectors(0, channels):
            for step in loop(0, steps):
                pooled[step], counts[step], lowest = 0.0, 0.0, levels[step] + floor
                for frame, value, weight in frames_of(item, step, first, count):
                    floored[frame] = maximum(value, lowest) + log(1.0 + exp(-elementwise("fabs", value - lowest)))
                    pooled[step], counts[step] = fma(floored[frame], weight, pooled[step]), counts[step] + weight
            for step in loop(0, steps):
                running.fill(2, 0.0)
                for other in around(step):
                    running[0], running[1] = running[0] + pooled[other], running[1] + counts[other]
                mean = running[0] / maximum(running[1], 1.0)
                for frame, _, weight in frames_of(item, step, first, count):
                    pair = (
                        clamp(plane, 12.0) / 3.0 * weight
                        for plane in (floored[frame] - levels[step] + 4.0, floored[frame] - mean)
                    )
                    store_pairs(planes + 2 * ((item * steps * stride + frame) * channels + first), count, *pair)
