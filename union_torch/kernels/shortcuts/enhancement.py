"""The enhancer's work on each cell. Unless a kernel says otherwise, the channels lie along the vector."""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, spans_of, store, write_columns
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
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
from union_torch.kernels.reference.max_union import REACH
from union_torch.kernels.reference.noise_odds import (
    BINS,
    LEAST_DENSITY,
    LEAST_SHARE,
    LOWEST,
    NEIGHBOUR,
    PRIOR_FRAMES,
    STEP,
    grid_weights,
)
from union_torch.kernels.shortcuts import PLAIN, require
from union_torch.kernels.shortcuts.launch import Flags, Integers, launch


def best_components(scores: Tensor, log_weights: Tensor, temperature: float, count: int) -> Tensor:
    require(log_weights.shape == scores.shape[-1:] and 0 < count <= log_weights.numel())
    best = scores.new_empty(*scores.shape[:-1], count)
    launch(
        _best_components,
        scores,
        log_weights,
        best,
        float(temperature),
        scores.shape[-1],
        count,
        over=best.numel() // count,
    )
    return best.long()


def _best_components(
    scores: Array, log_weights: Array, best: Array, temperature: Vector, components: Index, count: Index, *span: Index
) -> None:
    """The frames lie along the vector. Each component sinks through a sorted list, and swaps with any that it beats."""
    columns, tops, places, moving = (
        allocate_columns(components),
        Buffer.allocate(count),
        allocate_columns(count),
        Buffer.allocate(2),
    )
    for first, rows in vectors(*span):
        read_columns(columns, scores + first * components, components, rows, components)
        tops.fill(count, -math.inf)
        places.fill(count, 0.0)
        for component in loop(0, components):
            moving[0], moving[1] = fma(temperature, columns[component], log_weights[component]), Vector.of(component)
            for rank in loop(0, count):
                better = moving[0] > tops[rank]
                for part, held in enumerate((tops, places)):
                    held[rank], moving[part] = (
                        where(better, moving[part], held[rank]),
                        where(better, held[rank], moving[part]),
                    )
        write_columns(places, best + first * count, count, rows, count)


def shortlist(values: Tensor, best: Tensor, prior: Any, temperature: float) -> Callable[[Tensor, bool], Tensor]:
    components, channels = prior.means.shape
    require(values.shape[-1] == channels and best.shape[:-1] == values.shape[:-1])
    require(prior.slopes.shape == (components, channels) and prior.log_weights.shape == (components,))
    require(all(type(part) in PLAIN and part.dtype is torch.float32 for part in prior))

    def expect(chance: Tensor, depth: bool) -> Tensor:
        found, sizes = values.new_empty(values.shape), (int(depth), best.shape[-1], channels)
        arguments = values, chance.expand_as(values), best, *prior, found, float(temperature), *sizes
        launch(_expect, *arguments, over=values.numel() // channels, work=2 * values.numel() * best.shape[-1])
        return found

    return expect


def _expect(
    values: Array, chance: Array, best: Integers, means: Array, slopes: Array, log_weights: Array, found: Array,
    temperature: Vector, depth: Index, listed: Index, channels: Index, *span: Index,
) -> None:  # fmt: skip
    shares, scores, running = Buffer.allocate(listed * channels), Buffer.allocate(listed), Buffer.allocate(3)

    def score(row: Index, rank: Index) -> Vector:
        component, running[0] = best[row * listed + rank], 0.0
        for first, count in vectors(0, channels):
            value, prior = (load(own + (row * channels + first), count, 1.0) for own in (values, chance))
            mean, slope = (load(own + (component * channels + first), count, 1.0) for own in (means, slopes))
            distance = minimum(Vector.of(60.0), maximum(Vector.of(-REACH), (value - mean) * slope))
            odds = exp(-distance)
            below = 1.0 / (1.0 + odds)
            mixed = fma(1.0 - prior, slope * odds * below, prior)
            running[0] += where(Vector.lane_numbers() < Vector.of(count), log(below * mixed), 0.0)
            place = rank * channels + first // target.lanes
            shares[place] = prior / mixed
            with when(Index.of(0) < depth):
                ratio = 1.0 / odds  # The last factor mends the rounding of 1 + ratio.
                shares[place] *= log(1.0 + ratio) * (ratio / (1.0 + ratio - 1.0)) / (below * slope)
        return fma(temperature, across_lanes(running[0], Vector.__add__), log_weights[component])

    for row in loop(*span):
        running[1], running[2] = -math.inf, 0.0
        for rank in loop(0, listed):
            scores[rank] = score(row, rank)
            running[1] = maximum(scores[rank], running[1])
        for rank in loop(0, listed):
            scores[rank] = exp(scores[rank] - running[1])
            running[2] += scores[rank]
        for first, count in vectors(0, channels):
            running[0] = 0.0
            for rank in loop(0, listed):
                running[0] = fma(scores[rank], shares[rank * channels + first // target.lanes], running[0])
            store(found + (row * channels + first), count, running[0] / running[2])


def noise_odds(log_mel: Tensor, heard: Tensor, tuning: Any) -> Callable[[Tensor], Tensor]:
    require(log_mel.dim() == 3 and heard.shape == (log_mel.shape[0], 1, log_mel.shape[2]) and heard.dtype is torch.bool)
    (batch, frames, channels), flags = log_mel.shape, heard.float()
    bias = tuning.bias - tuning.caution / (frames + PRIOR_FRAMES) * 100
    weights = [float(own) for own in (tuning.level_weight, tuning.channel_weight, tuning.lasting_weight, bias)]

    def update(covered: Tensor) -> Tensor:
        found, tables = log_mel.new_empty(log_mel.shape), _grid_weights(tuning.bandwidth, log_mel.dtype, log_mel.device)
        arguments = log_mel, flags, covered.expand_as(log_mel), *tables, found, *weights, frames, channels
        launch(_update, *arguments, over=batch)
        return found

    return update


_grid_weights = lru_cache(4)(grid_weights)


def _shares(level: Vector) -> Iterator[tuple[Index, Vector]]:
    """The points of the grid that some lane's level lies beside, and each lane's share in them."""
    position = minimum(maximum((level - LOWEST) / STEP, 0.0), BINS - 1.001)
    lowest, highest = (across_lanes(position, pick).to_index() for pick in (minimum, maximum))
    for point in loop(lowest, highest + 2):
        yield point, maximum(1.0 - elementwise("fabs", position - Vector.of(point)), 0.0)


def _update(
    log_mel: Array, heard: Array, covered: Array, smoothing: Array, exceeding: Array, found: Array,
    level_weight: Vector, channel_weight: Vector, lasting_weight: Vector, bias: Vector,
    frames: Index, channels: Index, *items: Index,
) -> None:  # fmt: skip
    histogram, table, sums = Buffer.allocate(BINS), Buffer.allocate(BINS), Buffer.allocate(3)

    def fill_table() -> None:
        for point in loop(0, BINS):
            sums.fill(3, 0.0)
            for other in loop(0, BINS):
                for place, weight in enumerate((smoothing[point * BINS + other], exceeding[point * BINS + other], 1.0)):
                    sums[place] = fma(weight, histogram[other], sums[place])
            hazard = (sums[0] + LEAST_DENSITY) / (1.0 + LEAST_SHARE - sums[1])
            table[point] = fma(level_weight, log(hazard), fma(channel_weight, log(sums[2] + LEAST_SHARE), bias))

    def update(start: Index, count: Index, there: Vector) -> None:
        def cell(values: Array, frame: Index) -> Vector:
            return load(values + (start + frame * channels), count)

        histogram.fill(BINS, 0.0)
        for frame in loop(0, frames):
            weight = cell(covered, frame) * (there / Vector.of(frames + PRIOR_FRAMES))
            for point, share in _shares(cell(log_mel, frame)):
                histogram[point] = fma(weight, share, histogram[point])
        fill_table()
        for frame in loop(0, frames):
            level, sums[0] = cell(log_mel, frame), 0.0
            for point, share in _shares(level):
                sums[0] = fma(table[point], share, sums[0])
            for place in (frame - NEIGHBOUR, frame + NEIGHBOUR):
                reflected = place.at_least(0 - place)
                other = reflected.at_most(2 * (frames - 1) - reflected).at_least(0)
                gap = level - cell(log_mel, other)
                sums[0] = fma(lasting_weight * cell(covered, other), exp(-0.5 * gap * gap), sums[0])
            chance = 1.0 / (1.0 + exp(-maximum(Vector.of(-20.0), sums[0])))
            store(found + (start + frame * channels), count, where(there > 0.0, chance, 1.0))

    for item in loop(*items):
        for first, count in vectors(0, channels):
            update(item * frames * channels + first, count, load(heard + (item * channels + first), count))


def spread_drops(by_channel: Tensor, power: Tensor, spread: Tensor, inside: Tensor) -> Tensor:
    channels, bins = spread.shape
    require(by_channel.shape == (*power.shape[:-1], 3, channels) and power.shape[-1:] == inside.shape == (bins,))
    found = power.new_empty(power.shape)
    launch(_spread_drops, by_channel, power, spread, inside, found, channels, bins, over=power.numel() // bins)
    return found


def _spread_drops(
    by_channel: Array,
    power: Array,
    spread: Array,
    inside: Flags,
    found: Array,
    channels: Index,
    bins: Index,
    *span: Index,
) -> None:
    """The frames lie along the vector. A share that is below the rounding of float32 is passed over."""
    given, cells, sums = allocate_columns(3 * channels), allocate_columns(bins), Buffer.allocate(3)
    _, lows, highs = spans_of(spread, channels, bins, 1e-8)
    for first, rows in vectors(*span):
        read_columns(given, by_channel + first * 3 * channels, 3 * channels, rows, 3 * channels)
        read_columns(cells, power + first * bins, bins, rows, bins)
        for at in loop(0, bins):
            sums.fill(3, 0.0)
            for channel in loop(lows[at].to_index(), highs[at].to_index()):
                for kind in range(3):
                    sums[kind] = fma(given[kind * channels + channel], spread[channel * bins + at], sums[kind])
            peak = maximum(Vector.of(-8.0), log(cells[at] + 1e-20) - sums[2])
            cells[at] = fma(sums[1], where(inside.is_set(at), peak, 0.0), sums[0])
        write_columns(cells, found + first * bins, bins, rows, bins)
