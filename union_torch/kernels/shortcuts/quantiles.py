"""Quantiles, and what is found from them. Unless a kernel says otherwise, the channels lie along the vector."""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from union_torch.kernels.cpu.matrices import (
    allocate_columns,
    load,
    read_columns,
    row_mean,
    sort,
    store,
)
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Number,
    Vector,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    vectors,
    when,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Flags, Integers, launch


class Sample:
    """Up to ``most`` vectors, and the quantiles of each lane. They are 0 if it is empty, and NaN if it holds one."""

    def __init__(self, most: Index) -> None:
        self._values, self._count, self._unknown = allocate_columns(most), Index.variable(), Buffer.allocate(1)

    def take(self, values: Iterable[Vector]) -> None:
        self._values[0], self._count[0] = 0.0, 0
        for value in values:
            self._values[self._count[0]] = value
            self._count[0] += 1
        self._sort()

    def take_columns(self, matrix: Array, rows: Index, columns: Index, less: Array | None = None) -> None:
        """Each row is a lane. ``less`` has a value to take off each column."""
        read_columns(self._values, matrix, columns, rows, columns)
        if less is not None:
            for column in loop(0, columns):
                self._values[column] -= less[column]
        self._count[0] = columns
        self._sort()

    def _sort(self) -> None:
        self._unknown[0] = 0.0
        for at in loop(0, self._count[0]):
            self._unknown[0] = where(self._values[at].is_nan(), math.nan, self._unknown[0])
        sort(self._values, self._count[0])

    def at(self, share: Number, least: Number = -math.inf) -> Vector:
        """That of the values once they are raised to ``least``."""
        position = Vector.of((self._count[0] - 1).at_least(0)) * share
        floor = elementwise("floor", position)
        below, above = (maximum(self._values[own.to_index()], least) for own in (floor, elementwise("ceil", position)))
        return fma(above - below, position - floor, below) + self._unknown[0]


def masked_quantile(values: Tensor, mask: Tensor, share: float) -> Tensor:
    require(values.dim() == 3 and mask.shape == values.shape[:2] and 0 <= share <= 1)
    batch, frames, channels = values.shape
    found = values.new_empty(batch, 1, channels)
    launch(_masked_quantile, values, mask, found, float(share), frames, channels, over=batch)
    return found


def _masked_quantile(
    values: Array, mask: Flags, found: Array, share: Vector, frames: Index, channels: Index, *items: Index
) -> None:
    sample = Sample(frames)
    for item in loop(*items):
        for first, count in vectors(0, channels):
            sample.take(load(values + (row * channels + first), count) for row in chosen_rows(mask, item, frames))
            store(found + (item * channels + first), count, sample.at(share))


def chosen_rows(mask: Flags, item: Index, frames: Index) -> Iterator[Index]:
    for row in loop(item * frames, (item + 1) * frames):
        with when(mask.is_set(row)):
            yield row


def quantile(values: Tensor, share: float) -> Tensor:
    require(values.dim() and 0 <= share <= 1)
    found = values.new_empty(*values.shape[:-1], 1)
    launch(_quantile, values, found, float(share), values.shape[-1], over=found.numel())
    return found


def lower_median(values: Tensor, dim: int) -> Tensor:
    require(dim == -1 and values.dim())
    size = values.shape[-1]
    return quantile(values, (size - 1) // 2 / max(1, size - 1))


def _quantile(values: Array, found: Array, share: Vector, size: Index, start: Index, stop: Index) -> None:
    sample = Sample(size)
    for first, rows in vectors(start, stop):
        sample.take_columns(values + first * size, rows, size)
        store(found + first, rows, sample.at(share))


def peaks(log_mel: Tensor, lengths: Tensor, depth: float, quiet: float, share: float) -> Tensor:
    require(log_mel.dim() == 3 and lengths.shape == log_mel.shape[:1])
    batch, frames, channels = log_mel.shape
    found = log_mel.new_empty(batch, 1, channels)
    launch(_peaks, log_mel, lengths, found, depth, quiet, share, frames, channels, over=batch)
    return found


def _peaks(
    log_mel: Array, lengths: Integers, found: Array, depth: Vector, quiet: Vector, share: Vector,
    frames: Index, channels: Index, *items: Index,
) -> None:  # fmt: skip
    sample, energies, limits = Sample(frames), Buffer.allocate(frames), Buffer.allocate(2)

    def loud(own: Array, length: Index, count: Index) -> Iterator[Vector]:
        lowest = maximum(limits[0], limits[1] - depth)
        for frame in loop(0, length):
            with when(where(energies[frame] < fma(quiet, limits[1] - lowest, lowest), 0.0, 1.0).any()):
                yield load(own + frame * channels, count)

    for item in loop(*items):
        own, length = log_mel + item * frames * channels, lengths[item].at_most(frames)
        limits[0], limits[1] = math.inf, -math.inf
        for frame in loop(0, length):
            energies[frame] = energy = row_mean(own + frame * channels, channels)
            limits[0], limits[1] = minimum(energy, limits[0]), maximum(energy, limits[1])
        for first, count in vectors(0, channels):
            sample.take(loud(own + first, length, count))
            store(found + (item * channels + first), count, sample.at(share))


def pauses(log_mel: Tensor, lengths: Tensor, floor: float, smoothing: int, share: float) -> Tensor:
    require(log_mel.dim() == 3 and lengths.shape == log_mel.shape[:1])
    batch, frames, channels = log_mel.shape
    found = log_mel.new_zeros(batch, frames, dtype=torch.bool)
    launch(_pauses, log_mel, lengths, found, floor, share, smoothing // 2, frames, channels, over=batch)
    return found


def _pauses(
    log_mel: Array, lengths: Integers, found: Flags, floor: Vector, share: Vector, reach: Index,
    frames: Index, channels: Index, *items: Index,
) -> None:  # fmt: skip
    floors, lifts, smoothed = Buffer.allocate(channels).start, Buffer.allocate(frames).start, Buffer.allocate(frames)
    sample = Sample(frames.at_least(channels))
    for item in loop(*items):
        own, length = log_mel + item * frames * channels, lengths[item].at_most(frames)
        for first, count in vectors(0, channels):
            sample.take(load(own + (frame * channels + first), count) for frame in loop(0, length))
            store(floors + first, count, sample.at(floor))
        for first, rows in vectors(0, length):
            sample.take_columns(own + first * channels, rows, channels, floors)
            store(lifts + first, rows, sample.at(0.5))
        for frame in loop(0, length):
            since, after = (frame - reach).at_least(0), (frame + reach + 1).at_most(length)
            smoothed[frame] = row_mean(lifts + since, after - since)
        sample.take(smoothed[frame] for frame in loop(0, length))
        most = sample.at(share)
        for frame in loop(0, length):
            found[item * frames + frame] = where(smoothed[frame] > most, 0.0, 1.0).to_index()
