"""The operators of ``MonitoredUnion``. A program has one row, and goes through its classes a tile at a time."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels import monitoring
from union_torch.kernels.triton.launch import launch
from union_torch.kernels.triton.recursion import NEVER

_BLOCK = 128
_TINY = tl.constexpr(monitoring.TINY)


def posteriors(*tensors: Tensor) -> None:
    _by_rows(_stream_posteriors, *tensors)


def posteriors_backward(*tensors: Tensor) -> None:
    _by_rows(_stream_posteriors_backward, *tensors)


def moments(*tensors: Tensor) -> None:
    _by_rows(_stream_moments, *tensors)


def moments_backward(*tensors: Tensor) -> None:
    _by_rows(_stream_moments_backward, *tensors)


def _by_rows(kernel: Any, *tensors: Tensor) -> None:
    rows, classes, streams = tensors[0].shape
    launch(kernel, rows, *tensors, classes, STREAMS=streams, WIDE=triton.next_power_of_2(streams), BLOCK=_BLOCK)


def window_sums(values: Tensor, table: Tensor, before: int, sums: Tensor) -> None:
    (batch, frames, channels), window = sums.shape, len(table) // 2
    programs = batch * triton.cdiv(frames, window) * triton.cdiv(channels, _BLOCK)
    launch(_window_sums, programs, values, table, sums, values.shape[1], frames, channels, window, before, BLOCK=_BLOCK)


@triton.jit
def _tile(first, classes, STREAMS: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr):
    """The places of some classes of this program's row, ``(BLOCK, WIDE)``, and which of them exist."""
    k, n = first + tl.arange(0, BLOCK)[:, None], tl.arange(0, WIDE)[None, :]
    return (tl.program_id(0).to(tl.int64) * classes + k) * STREAMS + n, (k < classes) & (n < STREAMS)


@triton.jit
def _of_streams(STREAMS: tl.constexpr, WIDE: tl.constexpr):
    return tl.program_id(0).to(tl.int64) * STREAMS + tl.arange(0, WIDE), tl.arange(0, WIDE) < STREAMS


@triton.jit(do_not_specialize=["classes"])
def _stream_posteriors(
    logits, present, logs, found, classes, STREAMS: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr
):
    streams, real = _of_streams(STREAMS, WIDE)
    there, sums = (tl.load(present + streams, real, 0.0) > 0)[None, :], tl.zeros((BLOCK, WIDE), logits.dtype.element_ty)
    peaks = sums + NEVER
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        peaks = tl.maximum(peaks, tl.load(logits + places, live, NEVER))
    top = tl.max(peaks, 0)[None, :]
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        sums += tl.exp(tl.load(logits + places, live, NEVER) - top)
    rest = tl.log(tl.sum(sums, 0))[None, :]
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        own = tl.load(logits + places, live, 0.0) - top - rest
        tl.store(logs + places, tl.where(there, own, 0.0), live)
        tl.store(found + places, tl.where(there, tl.exp(own), 0.0), live)


@triton.jit
def _pulls(masses, grad_logs, grad, places, live):
    own = tl.load(masses + places, live, 0.0)
    return own, tl.load(grad_logs + places, live, 0.0) + own * tl.load(grad + places, live, 0.0)


@triton.jit(do_not_specialize=["classes"])
def _stream_posteriors_backward(
    masses, grad_logs, grad, found, classes, STREAMS: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr
):
    sums = tl.zeros((BLOCK, WIDE), masses.dtype.element_ty)
    mass = sums
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        own, pull = _pulls(masses, grad_logs, grad, places, live)
        sums, mass = sums + pull, mass + own
    total, there = tl.sum(sums, 0)[None, :], tl.sum(mass, 0)[None, :] > 0
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        own, pull = _pulls(masses, grad_logs, grad, places, live)
        tl.store(found + places, tl.where(there, pull - own * total, 0.0), live)


@triton.jit
def _column(tile, n: tl.constexpr):
    return tl.sum(tl.where(tl.arange(0, tile.shape[1])[None, :] == n, tile, 0.0), 1)[:, None]


@triton.jit(do_not_specialize=["classes"])
def _stream_moments(
    masses, products, entropies, classes, STREAMS: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr
):
    surprises, sums = tl.zeros((BLOCK, WIDE), masses.dtype.element_ty), ()
    for _ in tl.static_range(STREAMS):
        sums += (surprises,)
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        own, grown = tl.load(masses + places, live, 0.0), ()
        for n in tl.static_range(STREAMS):
            grown += (sums[n] + own * _column(own, n),)
        surprises, sums = surprises - own * tl.log(tl.maximum(own, _TINY)), grown
    streams, real = _of_streams(STREAMS, WIDE)
    tl.store(entropies + streams, tl.sum(surprises, 0), real)
    for n in tl.static_range(STREAMS):
        tl.store(products + streams * STREAMS + n, tl.sum(sums[n], 0), real)


@triton.jit(do_not_specialize=["classes"])
def _stream_moments_backward(
    masses, by_pair, by_entropy, found, classes, STREAMS: tl.constexpr, WIDE: tl.constexpr, BLOCK: tl.constexpr
):
    streams, real = _of_streams(STREAMS, WIDE)
    weights = ()
    for n in tl.static_range(STREAMS):
        weights += (tl.load(by_pair + streams * STREAMS + n, real, 0.0)[None, :],)
    by_surprise = tl.load(by_entropy + streams, real, 0.0)[None, :]
    for first in range(0, classes, BLOCK):
        places, live = _tile(first, classes, STREAMS, WIDE, BLOCK)
        own = tl.load(masses + places, live, 0.0)
        pull = -by_surprise * (tl.log(tl.maximum(own, _TINY)) + tl.where(own < _TINY, 0.0, 1.0))
        for n in tl.static_range(STREAMS):
            pull += weights[n] * _column(own, n)
        tl.store(found + places, pull, live)


@triton.jit
def _take_in(three, values, table, place, frame, length, channels, live):
    value = tl.load(values + frame * channels, live & (frame >= 0) & (frame < length), 0.0)
    return (
        three[0] + value,
        three[1] + value * tl.load(table + 4 * place),
        three[2] + value * tl.load(table + 4 * place + 2),
    )


@triton.jit
def _weighted(three, table, place):
    return 0.5 * (three[0] - three[1] * tl.load(table + 4 * place + 1) + three[2] * tl.load(table + 4 * place + 3))


@triton.jit(do_not_specialize=["length", "frames", "channels", "window", "before"])
def _window_sums(values, table, sums, length, frames, channels, window, before, BLOCK: tl.constexpr):
    """Here a program has one block of frames, and each thread a channel."""
    program, chunks, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(channels, BLOCK), tl.cdiv(frames, window)
    item, block, channel = (
        program // chunks // blocks,
        program // chunks % blocks * window,
        program % chunks * BLOCK + tl.arange(0, BLOCK),
    )
    values, sums = values + item * length * channels + channel, sums + (item * frames + block) * channels + channel
    live, zero = channel < channels, tl.zeros((BLOCK,), table.dtype.element_ty)
    three = zero, zero, zero
    for back in range(window):
        place = tl.cast(window - 1 - back, tl.int64)
        three = _take_in(three, values, table, place, block + place - before, length, channels, live)
        tl.store(sums + place * channels, _weighted(three, table, place), live & (block + place < frames))
    tl.debug_barrier()  # What was stored is read again.
    three = zero, zero, zero
    for ahead in range(1, tl.minimum(window, frames - block)):
        later = tl.cast(ahead, tl.int64)
        three = _take_in(
            three, values, table, window + later - 1, block + window + later - 1 - before, length, channels, live
        )
        tl.store(
            sums + later * channels, tl.load(sums + later * channels, live, 0.0) + _weighted(three, table, later), live
        )
