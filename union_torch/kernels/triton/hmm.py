"""The HMM passes: one launch each, with a program for each sequence and a state to each thread.

From one frame to the next the threads exchange values through global memory, in rows that no other program touches.
``tl.debug_barrier`` is a barrier for all of a program's threads that also makes their earlier writes visible to one
another, so one between a row's writes and its reads is enough. Every loop around a barrier has the same bounds in
all the threads of a program.
"""

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.hmm import SortedArcs, sort_arcs
from union_torch.kernels.triton import tiles
from union_torch.kernels.triton.launch import launch
from union_torch.kernels.triton.recursion import NEVER, ratio


def forward(
    emissions: Tensor, lengths: Tensor, arcs: SortedArcs, initial: Tensor, final: Tensor, scores: Tensor, alphas: Tensor
) -> None:
    _launch(_hmm_forward, arcs, emissions, lengths, initial, final, scores, alphas, None, None, None)


def viterbi(
    emissions: Tensor,
    lengths: Tensor,
    arcs: SortedArcs,
    initial: Tensor,
    final: Tensor,
    scores: Tensor,
    paths: Tensor,
    taken: Tensor,
) -> None:
    alphas, winners = emissions.new_empty(len(emissions), 2, emissions.shape[2]), arcs.bounds.new_empty(emissions.shape)
    _launch(_hmm_forward, arcs, emissions, lengths, initial, final, scores, alphas, winners, paths, taken)


def backward(
    grad: Tensor,
    alphas: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    final: Tensor,
    posteriors: Tensor,
    counts: Tensor,
) -> None:
    batch, _, states = alphas.shape
    incoming = sort_arcs(targets, sources, log_weights, states)
    outgoing = sort_arcs(sources, targets, log_weights, states)
    scratch = alphas.new_empty(batch, 2, states)
    _launch(_hmm_backward, incoming, alphas, lengths, final, grad, posteriors, counts, scratch, *outgoing)


def _launch(kernel: triton.JITFunction, arcs: SortedArcs, frames: Tensor, *tensors: Tensor | None) -> None:
    sizes = (*frames.shape[1:], *arcs.others.shape)
    launch(kernel, len(frames), frames, *tensors, *arcs, *sizes, BLOCK=tiles.size("hmm", frames.device))


@triton.jit
def _arc_range(bounds, state, live):
    first = tl.load(bounds + state, live, 0)
    degree = tl.load(bounds + state + 1, live, 0) - first
    return first, degree, tl.max(degree)


@triton.jit
def _merge(alpha, bounds, sources, weights, state, live):
    """Over the arcs into each state: the best score, the first arc that has it, and the sum of all relative to it."""
    winner, degree, most = _arc_range(bounds, state, live)
    first, peak = winner, tl.full(state.shape, NEVER, alpha.dtype.element_ty)
    total = tl.zeros_like(peak)
    for j in range(most):
        source = tl.load(sources + first + j, j < degree, 0)
        score = tl.load(alpha + source) + tl.load(weights + first + j, j < degree, NEVER)
        smaller, higher = ratio(-tl.abs(score - peak)), score > peak
        total = tl.where(higher, total * smaller + 1, total + smaller)
        winner, peak = tl.where(higher, first + j, winner), tl.where(higher, score, peak)
    return peak, winner, total


@triton.jit
def _close(alpha, final, states, BLOCK: tl.constexpr):
    """Over the ways to end: the best score, the first state that has it, and the sum of all relative to it."""
    peak, total = tl.full((), NEVER, alpha.dtype.element_ty), tl.zeros((), alpha.dtype.element_ty)
    winner = 0
    for start in range(0, states, BLOCK):
        state = start + tl.arange(0, BLOCK)
        scores = tl.load(alpha + state, state < states, NEVER) + tl.load(final + state, state < states, NEVER)
        best, place = tl.max(scores, 0, return_indices=True)
        higher = tl.maximum(best, peak)
        total = total * ratio(peak - higher) + tl.sum(ratio(scores - higher))
        winner, peak = tl.where(best > peak, start + place, winner), higher
    return peak, winner, total


@triton.jit(do_not_specialize=["frames", "states", "graphs", "arcs"])
def _hmm_forward(
    emissions, lengths, initial, final, scores, alphas, winners, paths, taken,
    bounds, sources, weights, order, frames, states, graphs, arcs, BLOCK: tl.constexpr,
):  # fmt: skip
    """The forward pass; or, given ``winners``, Viterbi with its backtrace, on two rows of ``alphas`` in turn."""
    item = tl.program_id(0).to(tl.int64)
    graph, length, rows = item % graphs, tl.load(lengths + item), frames if winners is None else 2
    bounds, sources, weights = bounds + graph * (states + 1), sources + graph * arcs, weights + graph * arcs
    alphas += item * rows * states
    score = tl.zeros((), tl.float64)
    for frame in range(length):
        alpha, previous = alphas + frame % rows * states, alphas + (frame + rows - 1) % rows * states
        highest = tl.full((BLOCK,), NEVER, emissions.dtype.element_ty)
        checksum = tl.zeros_like(highest)
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            live, cell = state < states, (item * frames + frame) * states + state
            peak, winner, total = _merge(previous, bounds, sources, weights, state, live & (frame > 0))
            if winners is None:
                peak += tl.log(total)
            else:
                tl.store(winners + cell, winner, live)
            value = tl.where(frame > 0, peak, tl.load(initial + graph * states + state, live, NEVER))
            value += tl.load(emissions + cell, live, NEVER)
            tl.store(alpha + state, value, live)
            highest, checksum = tl.maximum(highest, value), checksum + value
        shift, check = tl.max(highest), tl.sum(checksum)
        score += tl.where(check == check, shift, check).to(tl.float64)
        tl.debug_barrier()  # The row is whole, and the one before is no longer being read.
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            value = tl.load(alpha + state, state < states) - tl.where(shift > NEVER, shift, 0.0)
            tl.store(alpha + state, value, state < states)
        tl.debug_barrier()  # The shifted row, and the winners, are there for any thread to read.

    if length > 0:
        best, end, ways = _close(alphas + (length - 1) % rows * states, final + graph * states, states, BLOCK)
        score += best.to(tl.float64)
        if winners is None:
            score += tl.log(ways).to(tl.float64)
        tl.store(scores + item, score.to(scores.dtype.element_ty))
        if winners is not None:
            for step in range(tl.where(tl.abs(score) < -NEVER, length, 0)):
                position = item * frames + length - 1 - step
                tl.store(paths + position, end.to(tl.int64))
                if step < length - 1:
                    arc = tl.load(winners + position * states + end)
                    tl.store(taken + position, tl.load(order + graph * arcs + arc))
                    end = tl.load(sources + arc)


@triton.jit(do_not_specialize=["frames", "states", "graphs", "arcs"])
def _hmm_backward(
    alphas, lengths, final, grad, posteriors, counts, scratch, out_bounds, targets, out_weights, out_order,
    bounds, sources, weights, order, frames, states, graphs, arcs, BLOCK: tl.constexpr,
):  # fmt: skip
    """Send each state's posterior back along its incoming arcs, in the shares that they had going forwards."""
    item = tl.program_id(0).to(tl.int64)
    graph, length = item % graphs, tl.load(lengths + item)
    bounds, sources, weights = bounds + graph * (states + 1), sources + graph * arcs, weights + graph * arcs
    out_bounds, targets = out_bounds + graph * (states + 1), targets + graph * arcs
    out_weights, out_order = out_weights + graph * arcs, out_order + graph * arcs
    peaks, rates = scratch + item * 2 * states, scratch + (item * 2 + 1) * states

    if length > 0:
        last = (item * frames + length - 1) * states
        best, _end, ways = _close(alphas + last, final + graph * states, states, BLOCK)
        for start in range(0, states, BLOCK):
            ending = start + tl.arange(0, BLOCK)
            score = tl.load(alphas + last + ending, ending < states) + tl.load(
                final + graph * states + ending, ending < states
            )
            tl.store(posteriors + last + ending, ratio(score - best) / ways * tl.load(grad + item), ending < states)

    for step in range(1, length):
        row = (item * frames + length - 1 - step) * states
        tl.debug_barrier()  # The later frame's posteriors are whole, and its scratch rows are no longer being read.
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            live = state < states
            peak, _winner, total = _merge(alphas + row, bounds, sources, weights, state, live)
            tl.store(peaks + state, peak, live)
            tl.store(rates + state, tl.load(posteriors + row + states + state, live) / tl.maximum(total, 1.0), live)
        tl.debug_barrier()  # The scratch rows are whole.
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            live = state < states
            first, degree, most = _arc_range(out_bounds, state, live)
            alpha = tl.load(alphas + row + state, live, NEVER)
            posterior = tl.zeros_like(alpha)
            for j in range(most):
                target = tl.load(targets + first + j, j < degree, 0)
                share = ratio(alpha + tl.load(out_weights + first + j, j < degree, NEVER) - tl.load(peaks + target))
                flow = share * tl.load(rates + target)
                posterior += flow
                # An arc leaves one state, so its count is added to once between two barriers.
                count = counts + item * arcs + tl.load(out_order + first + j, j < degree, 0)
                tl.store(count, tl.load(count, j < degree) + flow, j < degree)
            tl.store(posteriors + row + state, posterior, live)
