"""What the mixtures' kernels share: each thread has a frame, and scores it under one Gaussian at a time.

A thread holds its frame in registers, and every thread loads the same row of the table, four values at a time. A frame
that is too wide for that is read again for each Gaussian, from a layout in which those loads coalesce.
"""

from itertools import accumulate
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from union_torch.kernels.sorting import MAX_SORTED_STREAMS
from union_torch.kernels.triton_common.recursion import NEVER
from union_torch.kernels.triton_common.tiles import load_fours, load_rows

_GROUP = tl.constexpr(16)
MOST_NARROW = tl.constexpr(64)  # Features. With more, a kernel must be sparing with its other registers.
_BLOCK = 128  # With more threads, AMD gives each too few registers.
_MOST_HELD = 100  # Features and offsets. A thread has 255 registers, and the backward pass needs over half.


def constants(streams: tuple[int, ...]) -> dict[str, Any]:
    held = len(streams) <= MAX_SORTED_STREAMS and sum(streams) + len(streams) <= _MOST_HELD
    return {"BOUNDS": (0, *accumulate(streams)), "HELD": held, "BLOCK": _BLOCK}


def by_dimension(features: Tensor, offsets: Tensor) -> Tensor:
    """The features and then the offsets, with the frames last: ``(batch, D + N, frames)``."""
    return torch.cat([features.mT, offsets.mT], 1).contiguous()


def in_fours(table: Tensor) -> Tensor:
    """The table with each row padded to a multiple of four values."""
    return pad(table, (0, -table.shape[-1] % 4)).contiguous()


@triton.jit
def frames_of(block, frames, BLOCK: tl.constexpr):
    """A block's item, its frames as counted through the batch, and which exist. The others repeat the last."""
    blocks = tl.cdiv(frames, BLOCK)
    item, position = block // blocks, block % blocks * BLOCK + tl.arange(0, BLOCK)
    return item, item * frames + tl.minimum(position, frames - 1), position < frames


def gaussian_groups(table: Tensor) -> int:
    """How many groups a backward pass cuts each model's Gaussians into. A program has one, which is of one class."""
    return table.shape[1] * triton.cdiv(table.shape[2], _GROUP.value)


@triton.jit
def group_of(job, frames, classes, gaussians, BLOCK: tl.constexpr):
    """What ``frames_of`` gives, then the class, and the group's first Gaussian and the one after its last."""
    groups = tl.cdiv(gaussians, _GROUP)
    item, frame, live = frames_of(job // groups // classes, frames, BLOCK)
    k, first = job // groups % classes, job % groups * _GROUP
    before = (item * classes + k) * gaussians
    return item, frame, live, k, before + first, before + tl.minimum(first + _GROUP, gaussians)


@triton.jit
def stream_of(d, BOUNDS: tl.constexpr):
    stream = d * 0
    for i in tl.static_range(1, len(BOUNDS) - 1):
        stream += tl.where(d >= BOUNDS[i], 1, 0)
    return stream


@triton.jit
def row_of(table, gaussian, BOUNDS: tl.constexpr):
    """A Gaussian's row in a table that is ``in_fours``, and its log-weight."""
    LAST: tl.constexpr = 2 * BOUNDS[len(BOUNDS) - 1] + len(BOUNDS) - 1
    row = table + gaussian * (LAST // 4 * 4 + 4)
    return row, tl.load(row + LAST)


@triton.jit
def hear(columns, item, frame, frames, BOUNDS: tl.constexpr, HELD: tl.constexpr):
    """Where each thread's frame lies in ``by_dimension``, the stride there, and its values if they are held."""
    WIDTH: tl.constexpr = BOUNDS[len(BOUNDS) - 1] + len(BOUNDS) - 1
    stride, values = frames.to(tl.int64), ()
    place = columns + item * (WIDTH - 1) * stride + frame
    if HELD:
        values = load_rows(place, stride, WIDTH, WIDTH)
    return place, stride, values


@triton.jit
def stream_score(heard, row, n, BOUNDS: tl.constexpr):
    """The score of one stream, from memory. It need only be known at run time."""
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    place, stride, start, stop = heard[0], heard[1], 0, 0
    for i in tl.static_range(STREAMS):
        start += tl.where(n > i, BOUNDS[i + 1] - BOUNDS[i], 0)
        stop += tl.where(n >= i, BOUNDS[i + 1] - BOUNDS[i], 0)
    score = tl.load(row + 2 * SIZE + n) - tl.load(place + (SIZE + n) * stride)
    for d in range(start, stop):
        deviation = tl.load(place + d * stride) - tl.load(row + d)
        score += deviation * tl.load(row + SIZE + d) * deviation
    return score


@triton.jit
def stream_scores(heard, row, BOUNDS: tl.constexpr):
    """Those of all the streams, unrolled."""
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    values, scores = heard[2], ()
    if len(values) == 0:
        for n in tl.static_range(STREAMS):
            scores += (stream_score(heard, row, n, BOUNDS),)
    else:
        HALF: tl.constexpr = STREAMS // 2 if SIZE > MOST_NARROW else 0
        row += tl.zeros(values[0].shape, tl.int32)
        if HALF > 0:
            scores = _held_scores(values, row, BOUNDS, 0, HALF)
            total = scores[0]
            for n in tl.static_range(1, HALF):
                total += scores[n]
            row += 4 * zero_after(total, heard)
        scores += _held_scores(values, row, BOUNDS, HALF, STREAMS)
    return scores


@triton.jit
def zero_after(value, heard):
    """A zero that the compiler cannot see through. What it is added to must wait for ``value``, and be found anew.

    Left alone, the compiler starts on everything at once and keeps all that it has found, and runs out of registers.
    """
    return tl.where(value > 0, heard[1] >> 63, 0)


@triton.jit
def _held_scores(values, row, BOUNDS: tl.constexpr, FIRST: tl.constexpr, STOP: tl.constexpr):
    """Those of some streams, from a frame in registers. The compiler drops the loads that these do not need."""
    SIZE: tl.constexpr = BOUNDS[len(BOUNDS) - 1]
    model = load_fours(row, (2 * SIZE + len(BOUNDS) + 2) // 4)
    scores = ()
    for n in tl.static_range(FIRST, STOP):
        score = model[2 * SIZE + n] - values[SIZE + n]
        for d in tl.static_range(tl.constexpr(BOUNDS[n]), tl.constexpr(BOUNDS[n + 1])):  # Triton 3.5 gives bare ints.
            deviation = values[d] - model[d]  # Expanding the square would cancel.
            score += deviation * model[SIZE + d] * deviation
        scores += (score,)
    return scores


@triton.jit
def mix(peak, top):
    """The new peak of a running sum of exponentials, and the factors on the old sum and on the new term."""
    gap = tl.where(top + peak > NEVER, tl.exp(-tl.abs(top - peak)), 0.0)
    return tl.where(top > peak, top, peak), tl.where(top > peak, gap, 1.0), tl.where(top > peak, 1.0, gap)
