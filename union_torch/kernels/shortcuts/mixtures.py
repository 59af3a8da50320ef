"""Work on a model's Gaussians, which a compensator makes anew for each recording."""

import math
from collections.abc import Sequence

from torch import Tensor

from union_torch.kernels.cpu import corruption, gmm_marginal
from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.gaussians import BITS_PER_NAT, InBits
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


def overall(means: Tensor, log_variances: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's classes are the Gaussians of one mixture."""
    require(means.dim() >= 3 and means.shape[-2] == 1 and log_variances.shape == means.shape)
    (classes, _, size), items = means.shape[-3:], means.shape[:-3]
    centres, variances = (means.new_empty(*items, 1, size) for _ in range(2))
    weights = means.new_full((items.numel() * classes,), 1 / classes)
    launch(
        _collapse,
        means,
        log_variances,
        weights,
        centres,
        variances,
        1,
        items.numel(),
        classes,
        size,
        over=items.numel(),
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


def marginal(
    features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, streams: Sequence[int],
    offsets: Tensor, mask: Tensor | None, backend: str,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    require(mask is None and backend == "cpu" and log_variances.dim() == 3)
    model = _in_bits(features, means, log_variances, log_weights, streams, offsets)
    union, orders = (features.new_empty(*features.shape[:2], means.shape[-3]) for _ in range(2))
    counts = features.new_full(features.shape[:2], len(streams))
    gmm_marginal.run(features.contiguous(), model, offsets.contiguous(), counts, tuple(streams), union, orders)
    return union, orders.long()


def corrupt_shares(
    features: Tensor, means: Tensor, log_variances: Tensor, streams: Sequence[int], offsets: Tensor, backend: str
) -> Tensor:
    require(backend == "cpu")
    model = _in_bits(features, means, log_variances, means.new_zeros(log_variances.shape[:-1]), streams, offsets)
    shares = offsets.new_empty(offsets.shape)
    corruption.run(features.contiguous(), model, offsets.contiguous(), tuple(streams), shares)
    return shares


def _in_bits(
    features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, streams: Sequence[int], offsets: Tensor
) -> InBits:
    """What ``gaussians.in_bits`` gives, straight from the parameters."""
    require(
        features.dim() == 3 and offsets.shape == (*features.shape[:2], len(streams)) and offsets.dtype is features.dtype
    )
    (batch, _, size), shape = features.shape, (*means.shape[-3:-1], features.shape[2])
    require(means.shape in (shape, (batch, *shape)) and log_variances.shape in (shape, means.shape))
    require(
        log_weights.shape == log_variances.shape[:-1] and min(streams) > 0 and sum(streams) == size and means.numel()
    )
    means, rows = means if means.dim() == 4 else means[None], log_weights.numel()
    rest = features.new_empty(rows // (shape[0] * shape[1]), *shape[:2], size + len(streams) + 1)
    shifts, largest = features.new_empty(means.shape), features.new_empty(1)
    tensors = means, log_variances, log_weights, bounds_of(*streams), shifts, rest, largest
    launch(_tabulate, *tensors, means.shape[:3].numel(), size, len(streams), over=rows)
    return InBits.of(means, shifts, rest, largest.item())


def _tabulate(
    means: Array, log_variances: Array, log_weights: Array, bounds: Integers, shifts: Array, rest: Array,
    largest: Array, gaussians: Index, size: Index, streams: Index, _: Index, rows: Index,
) -> None:  # fmt: skip
    """One task has all the rows. Several Gaussians may share each."""
    width, running = size + streams + 1, Buffer.allocate(2)
    for row in loop(0, rows):
        own, found = log_variances + row * size, rest + row * width
        for first, count in vectors(0, size):
            store(found + first, count, math.sqrt(BITS_PER_NAT / 2) * _exp(-0.5 * load(own + first, count)))
        for n in loop(0, streams):
            running[0] = Vector.of(bounds[n + 1] - bounds[n]) * math.log(2 * math.pi)
            for d in loop(bounds[n], bounds[n + 1]):
                running[0] += own[d]
            found.put(size + n, running[0] * (BITS_PER_NAT / -2))
        found.put(size + streams, log_weights[row] * BITS_PER_NAT)
    running[1] = 0.0
    for before in loop(0, gaussians, rows):
        for row in loop(0, rows):
            for first, count in vectors(0, size):
                place = (before + row) * size + first
                product = load(means + place, count) * load(rest + (row * width + first), count)
                running[1] = maximum(elementwise("fabs", product), running[1])
                store(shifts + place, count, product)
    largest.put(0, across_lanes(running[1], maximum))
