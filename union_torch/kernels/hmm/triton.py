"""The HMM passes: one launch each, with a program for each sequence and a state to each thread.

From one frame to the next the threads exchange values through global memory, in rows that no other program touches.
``tl.debug_barrier`` is a barrier for all of a program's threads that also makes their earlier writes visible to one
another, so one between a row's writes and its reads is enough. Every loop around a barrier has the same bounds in
all the threads of a program.

A hub may have thousands of arcs, so the whole program takes one hub at a time, with an arc to each thread.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.hmm.arcs import SortedArcs
from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import NEVER, ratio

_BLOCK = 256


def forward(
    emissions: Tensor,
    lengths: Tensor,
    arcs: SortedArcs,
    initial: Tensor,
    final: Tensor,
    scores: Tensor,
    alphas: Tensor,
    emitting: Tensor | None = None,
) -> None:
    _launch(
        _hmm_forward,
        arcs,
        emitting,
        emissions,
        lengths,
        initial,
        final,
        scores,
        alphas,
        None,
        None,
        None,
        graphs=len(final),
    )


def viterbi(
    emissions: Tensor,
    lengths: Tensor,
    arcs: SortedArcs,
    initial: Tensor,
    final: Tensor,
    scores: Tensor,
    paths: Tensor,
    taken: Tensor,
    emitting: Tensor | None = None,
) -> None:
    alphas, winners = emissions.new_empty(len(emissions), 2, emissions.shape[2]), arcs.table.new_empty(emissions.shape)
    _launch(
        _hmm_forward,
        arcs,
        emitting,
        emissions,
        lengths,
        initial,
        final,
        scores,
        alphas,
        winners,
        paths,
        taken,
        graphs=len(final),
    )


def backward(
    grad: Tensor,
    alphas: Tensor,
    lengths: Tensor,
    arcs: SortedArcs,
    final: Tensor,
    posteriors: Tensor,
    counts: Tensor | None,
    emitting: Tensor | None = None,
) -> None:
    batch, _, states = alphas.shape
    scratch = alphas.new_empty(batch, 2, states)
    _launch(_hmm_backward, arcs, emitting, alphas, lengths, final, grad, posteriors, counts, scratch, graphs=len(final))


def _launch(
    kernel: triton.JITFunction,
    arcs: SortedArcs,
    emitting: Tensor | None,
    frames: Tensor,
    *tensors: Tensor | None,
    graphs: int,
) -> None:
    sizes = *frames.shape[1:], graphs, arcs.log_weights.shape[1]
    hubs = None
    if emitting is not None:  # The hubs' number, and then the states with those first. The host need not know it.
        emitting = emitting.int()
        hubs = torch.cat([(1 - emitting).sum()[None], emitting.argsort(stable=True)]).int()
    # Left to itself, NVIDIA's assembler spills to stay within 40 registers, which gains one block a sequence nothing.
    settings = {"BLOCK": _BLOCK} | ({} if torch.version.hip else {"maxnreg": 96})
    launch(kernel, len(frames), frames, *tensors, *arcs, emitting, hubs, *sizes, **settings)


@triton.jit
def _arcs_of(table, weights, row, states, arcs):
    """What ``SortedArcs.parts`` gives, for one row."""
    bounds = table + row * (states + 1) + row * 2 * arcs
    return bounds, bounds + states + 1, weights + row * arcs, bounds + states + 1 + arcs


@triton.jit
def _emits(emitting, state, states):
    """Which lanes have a state that is no hub."""
    live = state < states
    if emitting is not None:
        live &= tl.load(emitting + state, live, 0) != 0
    return live


@triton.jit
def _fill_hubs(alpha, winners, hubs, bounds, sources, weights, BLOCK: tl.constexpr):
    """Give each hub the sum of its arcs; or, given ``winners``, the first of the best, which is noted there."""
    for number in range(tl.load(hubs)):
        hub = tl.load(hubs + 1 + number)
        winner, stop = tl.load(bounds + hub), tl.load(bounds + hub + 1)
        peak, total = tl.full((), NEVER, alpha.dtype.element_ty), tl.zeros((), alpha.dtype.element_ty)
        for start in range(tl.load(bounds + hub), stop, BLOCK):
            arc = start + tl.arange(0, BLOCK)
            scores = tl.load(alpha + tl.load(sources + arc, arc < stop, 0), arc < stop, 0.0)
            peak, winner, total = _take_in(
                scores + tl.load(weights + arc, arc < stop, NEVER), start, peak, winner, total
            )
        if winners is None:
            peak += tl.log(total)
        else:
            tl.store(winners + hub, winner)
        tl.store(alpha + hub, peak)
    tl.debug_barrier()  # The hubs are there for any thread to read.


@triton.jit
def _drain_hubs(alpha, peaks, rates, counts, hubs, bounds, targets, weights, order, BLOCK: tl.constexpr):
    """Gather each hub's posterior from the states after it, and leave it in the scratch rows for those before."""
    for number in range(tl.load(hubs)):
        hub = tl.load(hubs + 1 + number)
        own, stop = tl.load(alpha + hub), tl.load(bounds + hub + 1)
        posterior = tl.zeros((BLOCK,), alpha.dtype.element_ty)
        for start in range(tl.load(bounds + hub), stop, BLOCK):
            arc = start + tl.arange(0, BLOCK)
            posterior += _flow(own, peaks, rates, counts, targets, weights, order, arc, arc < stop)
        tl.store(peaks + hub, own)
        tl.store(rates + hub, tl.sum(posterior))
    tl.debug_barrier()  # The scratch rows now have the hubs too.


@triton.jit
def _flow(alpha, peaks, rates, counts, targets, weights, order, arc, live):
    """The posterior of some arcs in one frame. An arc leaves one state, so its count is added to once in a frame."""
    target = tl.load(targets + arc, live, 0)
    share = ratio(alpha + tl.load(weights + arc, live, NEVER) - tl.load(peaks + target, live, 0.0))
    flow = share * tl.load(rates + target, live, 0.0)
    if counts is not None:
        count = counts + tl.load(order + arc, live, 0)
        tl.store(count, tl.load(count, live) + flow, live)
    return flow


@triton.jit
def _take_in(scores, start, peak, winner, total):
    """Add a block of scores to a running best, its first place, and the sum of all relative to it."""
    best, place = tl.max(scores, 0, return_indices=True)
    higher = tl.maximum(best, peak)
    total = total * ratio(peak - higher) + tl.sum(ratio(scores - higher))
    return higher, tl.where(best > peak, start + place, winner), total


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
        peak, winner, total = _take_in(scores, start, peak, winner, total)
    return peak, winner, total


@triton.jit(do_not_specialize=["frames", "states", "graphs", "arcs"])
def _hmm_forward(
    emissions, lengths, initial, final, scores, alphas, winners, paths, taken,
    table, log_weights, emitting, hubs, frames, states, graphs, arcs, BLOCK: tl.constexpr,
):  # fmt: skip
    """The forward pass; or, given ``winners``, Viterbi with its backtrace, on two rows of ``alphas`` in turn."""
    item = tl.program_id(0).to(tl.int64)
    graph, length, rows = item % graphs, tl.load(lengths + item), frames if winners is None else 2
    bounds, sources, weights, order = _arcs_of(table, log_weights, graph, states, arcs)
    alphas += item * rows * states
    score = tl.zeros((), tl.float64)
    for frame in range(length):
        alpha, previous = alphas + frame % rows * states, alphas + (frame + rows - 1) % rows * states
        highest = tl.full((BLOCK,), NEVER, emissions.dtype.element_ty)
        checksum = tl.zeros_like(highest)
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            live, cell = _emits(emitting, state, states), (item * frames + frame) * states + state
            peak, winner, total = _merge(previous, bounds, sources, weights, state, live & (frame > 0))
            if winners is None:
                peak += tl.log(total)
            else:
                tl.store(winners + cell, winner, live)
            value = tl.where(frame > 0, peak, tl.load(initial + graph * states + state, live, NEVER))
            value += tl.load(emissions + cell, live, NEVER)
            tl.store(alpha + state, value, state < states)
            highest, checksum = tl.maximum(highest, value), checksum + value
        shift, check = tl.max(highest), tl.sum(checksum)
        score += tl.where(check == check, shift, check).to(tl.float64)
        tl.debug_barrier()  # The row is whole, and the one before is no longer being read.
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            value = tl.load(alpha + state, state < states) - tl.where(shift > NEVER, shift, 0.0)
            tl.store(alpha + state, value, state < states)
        tl.debug_barrier()  # The shifted row, and the winners, are there for any thread to read.
        if hubs is not None:
            row = None if winners is None else winners + (item * frames + frame) * states
            _fill_hubs(alpha, row, hubs, bounds, sources, weights, BLOCK)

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
                    tl.store(taken + 2 * position, tl.load(order + arc).to(tl.int64))
                    end = tl.load(sources + arc)
                    if hubs is not None:  # noqa: SIM102 One condition is a constant.
                        if tl.load(emitting + end) == 0:
                            arc = tl.load(winners + (position - 1) * states + end)
                            tl.store(taken + 2 * position + 1, tl.load(order + arc).to(tl.int64))
                            end = tl.load(sources + arc)


@triton.jit(do_not_specialize=["frames", "states", "graphs", "arcs"])
def _hmm_backward(
    alphas, lengths, final, grad, posteriors, counts, scratch,
    table, log_weights, emitting, hubs, frames, states, graphs, arcs, BLOCK: tl.constexpr,
):  # fmt: skip
    """Send each state's posterior back along its incoming arcs, in the shares that they had going forwards."""
    item = tl.program_id(0).to(tl.int64)
    graph, length = item % graphs, tl.load(lengths + item)
    bounds, sources, weights, _order = _arcs_of(table, log_weights, graph, states, arcs)
    out_bounds, targets, out_weights, out_order = _arcs_of(table, log_weights, graphs + graph, states, arcs)
    if counts is not None:
        counts += item * arcs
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
            live = _emits(emitting, state, states)
            peak, _winner, total = _merge(alphas + row, bounds, sources, weights, state, live)
            tl.store(peaks + state, peak, live)
            tl.store(rates + state, tl.load(posteriors + row + states + state, live) / tl.maximum(total, 1.0), live)
        tl.debug_barrier()  # The scratch rows are whole.
        if hubs is not None:
            _drain_hubs(alphas + row, peaks, rates, counts, hubs, out_bounds, targets, out_weights, out_order, BLOCK)
        for start in range(0, states, BLOCK):
            state = start + tl.arange(0, BLOCK)
            live = _emits(emitting, state, states)
            first, degree, most = _arc_range(out_bounds, state, live)
            alpha = tl.load(alphas + row + state, live, NEVER)
            posterior = tl.zeros_like(alpha)
            for j in range(most):
                posterior += _flow(alpha, peaks, rates, counts, targets, out_weights, out_order, first + j, j < degree)
            tl.store(posteriors + row + state, posterior, live)
