"""The beam search, one sequence to a program, with the arcs side by side.

An offer to a state is one integer: the score's bits in an order that integers share, then the origin's. So an atomic
maximum picks the same winner in any order. Dead states make no offers and load no emissions.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.beam_search import Arcs
from union_torch.kernels.triton_common.launch import launch

_BLOCK = 1024
_NO_OFFER = tl.constexpr(-(2**63))


def advance(
    emissions: Tensor, lengths: Tensor, arcs: Arcs, beam: float, scores: Tensor, gains: Tensor, origins: Tensor
) -> None:
    offers = torch.full_like(scores, _NO_OFFER.value, dtype=torch.int64)
    graph = arcs.columns, arcs.sources, arcs.targets, arcs.log_weights, arcs.direct, len(arcs.sources)
    sizes = *emissions.shape[1:], len(arcs.columns)
    launch(
        _advance,
        len(scores),
        emissions,
        lengths,
        *graph,
        beam,
        scores,
        offers,
        gains,
        origins,
        *sizes,
        BLOCK=_BLOCK,
        warps=8,
    )


def trace(origins: Tensor, lengths: Tensor, last: Tensor, paths: Tensor) -> None:
    launch(_trace, len(last), origins, lengths, last, paths, *origins.shape[1:], warps=1)


@triton.jit
def _pack(score, origin):
    bits = score.to(tl.int32, bitcast=True)
    return (tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits).to(tl.int64) << 32) + (0x7FFFFFFF - origin)


@triton.jit
def _unpack(offer):
    rank = (offer >> 32).to(tl.int32)
    size = tl.abs(rank).to(tl.float32, bitcast=True)
    score = tl.where(offer == _NO_OFFER, -float("inf"), tl.where(rank < 0, -size, size))
    return score, 0x7FFFFFFF - (offer & 0x7FFFFFFF).to(tl.int32)


@triton.jit
def _leave(sources, targets, weights, first, stop, scores, offers, EMITTING: tl.constexpr, BLOCK: tl.constexpr):
    for low in range(first, stop, BLOCK):
        arc = low + tl.arange(0, BLOCK)
        origin = tl.load(sources + arc, arc < stop, 0)
        if EMITTING:
            score = tl.load(scores + origin, arc < stop, -float("inf"), volatile=True)
        else:
            score, origin = _unpack(tl.load(offers + origin, arc < stop, _NO_OFFER, volatile=True))
        live = score > -float("inf")
        offer = _pack(score + tl.load(weights + arc, live, 0.0), origin)
        tl.atomic_max(offers + tl.load(targets + arc, live, 0), offer, live, sem="relaxed")
    tl.debug_barrier()


@triton.jit(do_not_specialize=["direct", "arcs", "frames", "classes", "states"])
def _advance(
    emissions, lengths, columns, sources, targets, weights, direct, arcs, beam, scores, offers, gains, origins,
    frames, classes, states, BLOCK: tl.constexpr,
):  # fmt: skip
    item = tl.program_id(0).to(tl.int64)
    scores, offers, gain = scores + item * (states + 1), offers + item * (states + 1), tl.load(gains + item)
    for frame in range(tl.load(lengths + item)):
        _leave(sources, targets, weights, 0, direct, scores, offers, True, BLOCK)
        _leave(sources, targets, weights, direct, arcs, scores, offers, False, BLOCK)
        row, highest = item * frames + frame, tl.full((BLOCK,), -float("inf"), tl.float32)
        for low in range(0, states + 1, BLOCK):
            state = low + tl.arange(0, BLOCK)
            score, origin = _unpack(tl.load(offers + state, state < states, _NO_OFFER, volatile=True))
            column = tl.load(columns + state, state < states, -1)
            live = (column >= 0) & (score > -float("inf"))
            score += tl.load(emissions + row * classes + column, live, -float("inf"))
            score = tl.where(score > -float("inf"), score, -float("inf"))
            highest = tl.maximum(highest, score)
            tl.debug_barrier()
            tl.store(offers + state, _NO_OFFER, state < states)
            tl.store(scores + state, score, state <= states)
            tl.store(origins + row * states + state, origin, live)
        best = tl.max(highest, 0)
        gain += best
        tl.debug_barrier()
        for low in range(0, states, BLOCK):
            state = low + tl.arange(0, BLOCK)
            behind = tl.load(scores + state, state < states, 0.0, volatile=True) - best
            tl.store(scores + state, tl.where(behind >= -beam, behind, -float("inf")), state < states)
        tl.debug_barrier()
    tl.store(gains + item, gain)


@triton.jit(do_not_specialize=["frames", "states"])
def _trace(origins, lengths, last, paths, frames, states):
    item = tl.program_id(0).to(tl.int64)
    state = tl.load(last + item)
    length = tl.where(state >= 0, tl.load(lengths + item), 0)
    for step in range(length):
        row = item * frames + length - 1 - step
        tl.store(paths + row, state)
        state = tl.load(origins + row * states + state).to(tl.int64)
    tl.store(last + item, state)
