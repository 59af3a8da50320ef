"""The operators of ``MonitoredUnion``, with the classes along the vector."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement

from torch import Tensor

from union_torch.kernels.cpu import memory, threads
from union_torch.kernels.cpu.compiler import vectorised
from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.matrices import load, read_interleaved, store, write_interleaved
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
    fma,
    loop,
    maximum,
    target,
    vectors,
    when,
    where,
)
from union_torch.kernels.monitoring import TINY

_CHUNK = 512  # Channels that go through a window's frames together.


def posteriors(*tensors: Tensor) -> None:
    memory.prefer_huge_pages(tensors[-2])
    _launch(_posteriors, *tensors)


def posteriors_backward(*tensors: Tensor) -> None:
    _launch(_posteriors_backward, *tensors)


def moments(*tensors: Tensor) -> None:
    _launch(_moments, *tensors)


def moments_backward(*tensors: Tensor) -> None:
    _launch(_moments_backward, *tensors)


def _launch(program: Callable[..., None], *tensors: Tensor) -> None:
    rows, classes, streams = tensors[0].shape
    memory.prefer_huge_pages(tensors[-1])
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in tensors]
    tasks = [(*arrays, classes, *span) for span in threads.split(rows, tensors[0].numel())]
    threads.run(vectorised(program, tensors[0].dtype, streams), tasks)


def _of_row(row: Index, classes: Index, streams: int) -> Iterator[tuple[Index, Index]]:
    """Where each vector's worth of a row's classes begins, and how many it has."""
    for first, count in vectors(row * classes, (row + 1) * classes):
        yield first * streams, count


def _total(vector: Vector) -> Vector:
    return across_lanes(vector, Vector.__add__)


def _posteriors(
    streams: int, logits: Array, present: Array, logs: Array, found: Array, classes: Index, *span: Index
) -> None:
    peaks, sums = Buffer.allocate(streams), Buffer.allocate(streams)
    for row in loop(*span):
        peaks.fill(streams, -math.inf)
        sums.fill(streams, 0.0)
        for at, count in _of_row(row, classes, streams):
            for n, value in enumerate(read_interleaved(logits + at, count, streams, -math.inf)):
                peaks[n] = maximum(value, peaks[n])
        tops = [across_lanes(peaks[n], maximum) for n in range(streams)]
        for at, count in _of_row(row, classes, streams):
            for n, value in enumerate(read_interleaved(logits + at, count, streams, -math.inf)):
                sums[n] += exp(value - tops[n])
        rests, there = (
            [log(_total(sums[n])) for n in range(streams)],
            [present[row * streams + n] > 0.0 for n in range(streams)],
        )
        for at, count in _of_row(row, classes, streams):
            own = [value - tops[n] - rests[n] for n, value in enumerate(read_interleaved(logits + at, count, streams))]
            write_interleaved(logs + at, count, [where(there[n], own[n], 0.0) for n in range(streams)])
            write_interleaved(found + at, count, [where(there[n], exp(own[n]), 0.0) for n in range(streams)])


def _posteriors_backward(
    streams: int, masses: Array, grad_logs: Array, grad: Array, found: Array, classes: Index, *span: Index
) -> None:
    """A stream is absent if it has no mass."""
    sums, mass = Buffer.allocate(streams), Buffer.allocate(streams)

    def by_logs(at: Index, count: Index) -> list[tuple[Vector, Vector]]:
        parts = (read_interleaved(own + at, count, streams) for own in (masses, grad_logs, grad))
        return [(own, fma(own, by_mass, by_log)) for own, by_log, by_mass in zip(*parts, strict=True)]

    for row in loop(*span):
        sums.fill(streams, 0.0)
        mass.fill(streams, 0.0)
        for at, count in _of_row(row, classes, streams):
            for n, (own, pull) in enumerate(by_logs(at, count)):
                sums[n], mass[n] = sums[n] + pull, mass[n] + own
        totals, there = [_total(sums[n]) for n in range(streams)], [_total(mass[n]) > 0.0 for n in range(streams)]
        for at, count in _of_row(row, classes, streams):
            pulls = [where(there[n], pull - own * totals[n], 0.0) for n, (own, pull) in enumerate(by_logs(at, count))]
            write_interleaved(found + at, count, pulls)


def _moments(streams: int, masses: Array, products: Array, entropies: Array, classes: Index, *span: Index) -> None:
    pairs = list(combinations_with_replacement(range(streams), 2))
    sums, surprises = Buffer.allocate(len(pairs)), Buffer.allocate(streams)
    for row in loop(*span):
        sums.fill(len(pairs), 0.0)
        surprises.fill(streams, 0.0)
        for at, count in _of_row(row, classes, streams):
            own = read_interleaved(masses + at, count, streams)
            for place, (m, n) in enumerate(pairs):
                sums[place] = fma(own[m], own[n], sums[place])
            for n in range(streams):
                surprises[n] = fma(-own[n], log(maximum(own[n], TINY)), surprises[n])
        for place, (m, n) in enumerate(pairs):
            for cell in {m * streams + n, n * streams + m}:
                products.add_lanes(row * streams * streams + cell, sums[place])
        for n in range(streams):
            entropies.add_lanes(row * streams + n, surprises[n])


def _moments_backward(
    streams: int, masses: Array, by_pair: Array, by_entropy: Array, found: Array, classes: Index, *span: Index
) -> None:
    for row in loop(*span):
        for at, count in _of_row(row, classes, streams):
            own, pulls = read_interleaved(masses + at, count, streams), []
            for n in range(streams):
                pull = -by_entropy[row * streams + n] * (log(maximum(own[n], TINY)) + where(own[n] < TINY, 0.0, 1.0))
                for m in range(streams):
                    pull = fma(by_pair[(row * streams + n) * streams + m], own[m], pull)
                pulls.append(pull)
            write_interleaved(found + at, count, pulls)


def window_sums(values: Tensor, table: Tensor, before: int, sums: Tensor) -> None:
    (batch, length, channels), jobs = values.shape, len(values) * -(-values.shape[2] // _CHUNK)
    memory.prefer_huge_pages(sums)
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in (values, table, sums)]
    sizes = length, sums.shape[1], channels, len(table) // 2, before, jobs // batch
    threads.run(
        vectorised(_window_sums, values.dtype), [(*arrays, *sizes, *span) for span in threads.split(jobs, sums.numel())]
    )


def _window_sums(
    values: Array, table: Array, sums: Array, length: Index, frames: Index, channels: Index, window: Index,
    before: Index, chunks: Index, *span: Index,
) -> None:  # fmt: skip
    running = Buffer.allocate(3 * _CHUNK // target.lanes)

    def columns(size: Index) -> Iterator[tuple[Index, Index, Buffer]]:
        for first, count in vectors(0, size):
            yield first, count, running + first // target.lanes * 3

    def take_in(own: Array, size: Index, block: Index, place: Index) -> None:
        with when(before - 1 < block + place), when(block + place - before < length):
            for first, count, three in columns(size):
                value = load(own + ((block + place - before) * channels + first), count)
                three[0] += value
                three[1], three[2] = fma(value, table[4 * place], three[1]), fma(value, table[4 * place + 2], three[2])

    def give(own: Array, size: Index, block: Index, place: Index, *, adding: bool) -> None:
        with when(block + place < frames):
            for first, count, three in columns(size):
                total = 0.5 * fma(three[2], table[4 * place + 3], fma(three[1], -table[4 * place + 1], three[0]))
                cells = own + ((block + place) * channels + first)
                store(cells, count, total + load(cells, count) if adding else total)

    for job in loop(*span):
        item, start = job // chunks, (job - job // chunks * chunks) * _CHUNK
        given, found = values + (item * length * channels + start), sums + (item * frames * channels + start)
        size = (channels - start).at_most(_CHUNK)
        for block in loop(0, frames, window):
            running.fill(3 * _CHUNK // target.lanes, 0.0)
            for back in loop(1, window + 1):
                take_in(given, size, block, window - back)
                give(found, size, block, window - back, adding=False)
            running.fill(3 * _CHUNK // target.lanes, 0.0)
            for place in loop(1, window.at_most(frames - block)):
                take_in(given, size, block, window + place - 1)
                give(found, size, block, place, adding=True)
