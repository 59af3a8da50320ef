"""Work on a model's Gaussians, which a compensator makes anew for each recording."""

import math
from collections.abc import Sequence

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
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Integers, bounds_of, launch


def _exp(x: Vector) -> Vector:
    """With overflow and NaN as in torch."""
    return where(x < 88.0, exp(x), x * math.inf)


def log_add(means: Tensor, noise: Tensor, gain: Tensor | None, transform: Tensor, inverse: Tensor) -> Tensor:
    (size, channels), batch = transform.shape, len(noise)
    gain = noise.new_zeros(batch) if gain is None else gain
    shapes = means.shape[3:], noise.shape, gain.shape, inverse.shape
    require(shapes == ((size,), (batch, channels), (batch,), (channels, size)))
    found, count = means.new_empty(batch, *means.shape), means.shape[:2].numel()
    inputs, sizes = (means, noise, gain, transform.T, inverse), (batch, channels, count, *means.shape[2:])
    launch(_log_add, *inputs, found, *sizes, over=count, work=found.numel() // 2, multiple=16)
    return found


def _log_add(
    means: Array, noise: Array, gain: Array, transposed: Array, inverse: Array, found: Array,
    batch: Index, channels: Index, gaussians: Index, kinds: Index, size: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    """The Gaussians lie along the vector. A gain is added to every channel, as far as the transform keeps it."""
    width, total = kinds * size, Buffer.allocate(1)
    clean, noisy = allocate_columns(width), allocate_columns(width)
    log_mel, changes, lifts = (Buffer.allocate(kinds * channels) for _ in range(3))
    sums, lows, highs = spans_of(transposed, channels, size)
    for channel in loop(0, channels):
        lifts[channel] = 0.0
        for row in loop(0, size):
            lifts[channel] = fma(inverse[channel * size + row], sums[row], lifts[channel])

    def to_channels(kind: Index) -> None:
        for first in loop(0, channels, 8):
            chosen, parts = [(first + step).at_most(channels - 1) for step in range(8)], Buffer.allocate(8)
            parts.fill(8, 0.0)
            for row in loop(0, size):
                for step, channel in enumerate(chosen):
                    parts[step] = fma(inverse[channel * size + row], clean[kind * size + row], parts[step])
            for step, channel in enumerate(chosen):
                log_mel[kind * channels + channel] = parts[step]

    def add_noise(item: Index) -> None:
        for channel in loop(0, channels):
            excess = noise[item * channels + channel] - fma(gain[item], lifts[channel], log_mel[channel])
            bounded = minimum(excess, 80.0)
            over = exp(bounded)
            changes[channel], share = log(over + 1.0) + (excess - bounded), over / (over + 1.0)
            for kind in loop(1, kinds):
                changes[kind * channels + channel] = -share * log_mel[kind * channels + channel]
        for row in loop(0, size):
            for kind in loop(0, kinds):
                total[0] = clean[kind * size + row] + where(kind < 1, gain[item] * sums[row], 0.0)
                for channel in loop(lows[row].to_index(), highs[row].to_index()):
                    total[0] = fma(transposed[channel * size + row], changes[kind * channels + channel], total[0])
                noisy[kind * size + row] = total[0]

    for first, rows in vectors(start, stop):
        read_columns(clean, means + first * width, width, rows, width)
        for kind in loop(0, kinds):
            to_channels(kind)
        for item in loop(0, batch):
            add_noise(item)
            write_columns(noisy, found + (item * gaussians + first) * width, width, rows, width)


def collapse(means: Tensor, log_variances: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    shape = means.shape[-3:]
    require(means.dim() >= 3 and (log_variances.shape, weights.shape) == (shape, (*shape[:2], 1)))
    centres, variances = (means.new_empty(*means.shape[:-2], 1, shape[2]) for _ in range(2))
    launch(
        _collapse, means, log_variances, weights, centres, variances, means.shape[:-3].numel(), *shape, over=shape[0]
    )
    return centres, variances


def _collapse(
    means: Array, log_variances: Array, weights: Array, centres: Array, variances: Array,
    batch: Index, classes: Index, gaussians: Index, size: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    within, centre, between = (Buffer.allocate(1) for _ in range(3))
    for k in loop(start, stop):
        rows = k * gaussians, (k + 1) * gaussians
        for first, count in vectors(0, size):
            within[0] = 0.0
            for row in loop(*rows):
                within[0] = fma(weights[row], _exp(load(log_variances + (row * size + first), count)), within[0])
            for item in loop(0, batch):
                own, centre[0], between[0] = means + (item * classes * gaussians * size + first), 0.0, 0.0
                for row in loop(*rows):
                    centre[0] = fma(weights[row], load(own + row * size, count), centre[0])
                for row in loop(*rows):
                    deviation = load(own + row * size, count) - centre[0]
                    between[0] = fma(weights[row] * deviation, deviation, between[0])
                store(centres + ((item * classes + k) * size + first), count, centre[0])
                store(variances + ((item * classes + k) * size + first), count, within[0] + between[0])


def columns(log_variances: Tensor, log_weights: Tensor, streams: Sequence[int]) -> Tensor:
    size = sum(streams)
    require(log_variances.shape == (*log_weights.shape, size))
    found = log_variances.new_empty(*log_weights.shape, size + len(streams) + 1)
    launch(
        _columns, log_variances, log_weights, bounds_of(*streams), found, size, len(streams), over=log_weights.numel()
    )
    return found


def _columns(
    log_variances: Array, log_weights: Array, bounds: Integers, found: Array, size: Index, streams: Index, *span: Index
) -> None:
    """The Gaussians lie along the vector."""
    width, total = size + streams + 1, Buffer.allocate(1)
    values = allocate_columns(width)
    for first, rows in vectors(*span):
        read_columns(values, log_variances + first * size, size, rows, size)
        for n in loop(0, streams):
            total[0] = 0.0
            for d in loop(bounds[n], bounds[n + 1]):
                total[0], values[d] = total[0] + (values[d] + math.log(2 * math.pi)), -0.5 * _exp(-values[d])
            values[size + n] = -0.5 * total[0]
        values[size + streams] = load(log_weights + first, rows)
        write_columns(values, found + first * width, width, rows, width)


def scale(means: Tensor, rest: Tensor) -> tuple[Tensor, Tensor, float]:
    require(means.shape[1:3] == rest.shape[1:3] and rest.shape[0] in (1, means.shape[0]))
    scaled, in_bits, largest = means.new_empty(means.shape), rest.new_empty(rest.shape), means.new_empty(1)
    sizes = means.shape[:3].numel(), means.shape[3], rest.shape[3]
    launch(_scale, means, rest, scaled, in_bits, largest, *sizes, over=rest.shape[:3].numel())
    return scaled, in_bits, largest.item()


def _scale(
    means: Array, rest: Array, scaled: Array, in_bits: Array, largest: Array,
    gaussians: Index, size: Index, width: Index, _: Index, rows: Index,
) -> None:  # fmt: skip
    """One task has all the rows."""
    peak = Buffer.allocate(1)
    peak[0] = 0.0
    for row in loop(0, rows):
        for first, count in vectors(0, width):
            bits = load(rest + (row * width + first), count) * math.log2(math.e)
            factors = Vector.lane_numbers() < Vector.of(size - first)
            store(in_bits + (row * width + first), count, where(factors, elementwise("sqrt", -bits), bits))
    for before in loop(0, gaussians, rows):
        for row in loop(0, rows):
            for first, count in vectors(0, size):
                place = (before + row) * size + first
                product = load(means + place, count) * load(in_bits + (row * width + first), count)
                peak[0] = maximum(elementwise("fabs", product), peak[0])
                store(scaled + place, count, product)
    store(largest, 1, across_lanes(peak[0], maximum))
