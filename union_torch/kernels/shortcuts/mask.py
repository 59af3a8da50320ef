"""What comes before and after the trunk of the mask network."""

import math
from collections.abc import Iterator

from torch import Tensor

from union_torch.kernels.cpu.elementary import log
from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, store, write_columns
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
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Flags, launch
from union_torch.kernels.shortcuts.quantiles import Sample, chosen_rows
from union_torch.kernels.shortcuts.spectra import TINY, FilterBank


def voice_cues(power: Tensor, filters: Tensor, combs: Tensor, bin_hz: float) -> Tensor:
    (bins, channels), rows = filters.shape, power.numel() // power.shape[-1]
    require(power.shape[-1] == combs.shape[1] == bins > 1)
    cues, sizes = power.new_empty(*power.shape[:-1], 3, channels), (bins, channels, len(combs))
    launch(_cues, power, filters, combs, cues, float(bin_hz), *sizes, over=rows, work=power.numel(), multiple=16)
    return cues


def _cues(
    power: Array, filters: Array, combs: Array, cues: Array, bin_hz: Vector,
    bins: Index, channels: Index, periods: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    """The frames lie along the vector."""
    given, found = allocate_columns(bins), allocate_columns(3 * channels)
    spare, energies = Buffer.allocate(bins), Buffer.allocate(channels)
    sums, best = Buffer.allocate(8), Buffer.allocate(2)
    bank = FilterBank(filters, bins, channels)

    def flatten() -> None:
        spare.fill(bins, TINY)
        for channel in loop(0, channels):
            level = energies[channel] / bank.widths[channel]
            for at, weight in bank.weights(channel):
                spare[at] = fma(level, weight, spare[at])
        sums[0] = 0.0
        for at in loop(0, bins):
            spare[at] = minimum(elementwise("sqrt", given[at] / spare[at]), 3.0) / fma(
                Vector.of(at), bin_hz / 1000, 1.0
            )
            sums[0] += spare[at]
        mean = sums[0] / Vector.of(bins)
        for at in loop(0, bins):
            spare[at] -= mean

    def find_pitch() -> None:
        """It leaves the best comb's value in the second bin, from which the others follow."""
        best[0], best[1] = -math.inf, 1.0
        for first in loop(0, periods, 8):
            rows = [combs + (first + step).at_most(periods - 1) * bins for step in range(8)]
            sums.fill(8, 0.0)
            for at in loop(0, bins):
                for step, row in enumerate(rows):
                    sums[step] = fma(spare[at], row[at], sums[step])
            for step, row in enumerate(rows):
                better = sums[step] > best[0]
                best[0], best[1] = where(better, sums[step], best[0]), where(better, row[1], best[1])

    for first, rows in vectors(start, stop):
        read_columns(given, power + first * bins, bins, rows, bins)
        for channel, energy in bank.apply(given):
            energies[channel] = energy + TINY
            found[channel], found[2 * channels + channel] = (
                log(energy + TINY),
                log(energy / bank.widths[channel] + TINY),
            )
        flatten()
        find_pitch()
        sums[0], sums[1] = 1.0, best[1]
        for at in loop(0, bins):  # Cosines, by Chebyshev's recurrence.
            spare[at], sums[0], sums[1] = given[at] * sums[0], fma(2.0 * best[1], sums[0], -sums[1]), sums[0]
        for channel, correlation in bank.apply(spare):
            found[channels + channel] = correlation / energies[channel]
        for at in loop(0, bins):
            spare[at] = log(given[at] + TINY)
        for channel, logs in bank.apply(spare):
            found[2 * channels + channel] = logs / bank.widths[channel] - found[2 * channels + channel]
        write_columns(found, cues + first * 3 * channels, 3 * channels, rows, 3 * channels)


def inputs(cues: Tensor, present: Tensor) -> Tensor:
    batch, frames, kinds, channels = cues.shape
    require(kinds == 3 and present.shape == (batch, frames))
    found = cues.new_empty(batch, frames, 5, channels)
    launch(_inputs, cues, present, found, frames, channels, over=batch)
    return found


def _inputs(cues: Array, present: Flags, found: Array, frames: Index, channels: Index, *items: Index) -> None:
    peaks, sample = Buffer.allocate(channels).start, Sample(frames.at_least(channels))

    def sort_levels(item: Index) -> Iterator[tuple[Index, Index]]:
        for first, count in vectors(0, channels):
            sample.take(load(cues + (row * 3 * channels + first), count) for row in chosen_rows(present, item, frames))
            yield first, count

    for item in loop(*items):
        for first, count in sort_levels(item):
            store(peaks + first, count, sample.at(0.9))
        sample.take(peaks[channel] for channel in loop(0, channels))
        level = sample.at(0.5)
        for first, count in sort_levels(item):
            peak, floor = maximum(load(peaks + first, count), level - 12.0), sample.at(0.2, level - 12.0)
            for row in loop(item * frames, (item + 1) * frames):
                log_mel, *fine = (load(cues + ((row * 3 + kind) * channels + first), count) for kind in range(3))
                log_mel = maximum(log_mel, level - 12.0)
                values = (
                    log_mel - level + 2.0,
                    log_mel - floor - 1.0,
                    log_mel - peak + 2.0,
                    *(3.0 * own for own in fine),
                )
                for kind, value in enumerate(values):
                    store(found + ((row * 5 + kind) * channels + first), count, clamp(value, 12.0) * (1 / 3))


def read_out(outputs: Tensor, inputs: Tensor, own: Tensor) -> Tensor:
    batch, frames, kinds, channels = inputs.shape
    require(outputs.shape == (batch, frames, 3 * channels) and own.shape == (kinds, channels) and kinds == 5)
    found = inputs.new_empty(batch, frames, channels)
    launch(_read_out, outputs, inputs, own, found, channels, over=batch * frames)
    return found


def _read_out(outputs: Array, inputs: Array, own: Array, found: Array, channels: Index, *rows: Index) -> None:
    for row in loop(*rows):
        for first, count in vectors(0, channels):
            total, *slopes = (load(outputs + ((row * 3 + kind) * channels + first), count) for kind in range(3))
            for kind, slope in enumerate([*slopes, 0.0, 0.0, 0.0]):
                weight = load(own + (kind * channels + first), count) + slope
                total = fma(weight, load(inputs + ((row * 5 + kind) * channels + first), count), total)
            store(found + (row * channels + first), count, total)
