"""What the mixtures' kernels share: each thread has a frame, and scores it under one Gaussian at a time."""

from itertools import accumulate
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.triton import tiles
from union_torch.kernels.triton.recursion import NEVER


def constants(features: Tensor, streams: tuple[int, ...]) -> dict[str, Any]:
    return {"BOUNDS": (0, *accumulate(streams)), "BLOCK": tiles.size("gmm", features.device)}


@triton.jit
def frames_of(block, frames, BLOCK: tl.constexpr):
    """A block's item, its frames as counted through the batch, and which exist. The others repeat the last."""
    blocks = tl.cdiv(frames, BLOCK)
    item, position = block // blocks, block % blocks * BLOCK + tl.arange(0, BLOCK)
    return item, item * frames + tl.minimum(position, frames - 1), position < frames


@triton.jit
def stream_of(d, BOUNDS: tl.constexpr):
    stream = d * 0
    for i in tl.static_range(1, len(BOUNDS) - 1):
        stream += tl.where(d >= BOUNDS[i], 1, 0)
    return stream


@triton.jit
def stream_score(features, offsets, row, frame, n, BOUNDS: tl.constexpr):
    """The score of a stream that is known only at run time."""
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    start, stop = 0, 0
    for i in tl.static_range(STREAMS):
        start += tl.where(n > i, BOUNDS[i + 1] - BOUNDS[i], 0)
        stop += tl.where(n >= i, BOUNDS[i + 1] - BOUNDS[i], 0)
    score = tl.load(row + 2 * SIZE + n) - tl.load(offsets + frame * STREAMS + n)
    for d in range(start, stop):
        deviation = tl.load(features + frame * SIZE + d) - tl.load(row + d)
        score += deviation * tl.load(row + SIZE + d) * deviation
    return score


@triton.jit
def stream_scores(features, offsets, row, frame, BOUNDS: tl.constexpr):
    """Those of all the streams, unrolled."""
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    features, offsets, scores = features + frame * SIZE, offsets + frame * STREAMS, ()
    for n in tl.static_range(STREAMS):
        score = tl.load(row + 2 * SIZE + n) - tl.load(offsets + n)
        for d in range(BOUNDS[n], BOUNDS[n + 1]):  # LLVM unrolls it, much sooner than Triton would.
            deviation = tl.load(features + d) - tl.load(row + d)  # Expanding the square would cancel.
            score += deviation * tl.load(row + SIZE + d) * deviation
        scores += (score,)
    return scores


@triton.jit
def mix(peak, top):
    """The new peak of a running sum of exponentials, and the factors on the old sum and on the new term."""
    gap = tl.where(top + peak > NEVER, tl.exp(-tl.abs(top - peak)), 0.0)
    return tl.where(top > peak, top, peak), tl.where(top > peak, gap, 1.0), tl.where(top > peak, 1.0, gap)
