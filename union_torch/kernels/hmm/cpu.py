"""Forward, backward and Viterbi passes over sparse arcs, one sequence to a task."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import compiled, flush_denormals, restore_denormals
from union_torch.kernels.hmm.arcs import SortedArcs
from union_torch.kernels.hmm.cpu_dense import as_dense, dense_backward, dense_forward
from union_torch.kernels.hmm.cpu_steps import LANES, drain_hubs, emit, fill_hubs, flow_step, lay_out, max_step, sum_step

_STEPS_IN_A_FRAME = 32  # What a frame costs however small the graph is.
_FRAMES_IN_A_SUM = 256  # So many are added in the precision of the scores, before they join a sum in float64.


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
    _launch(_forward, arcs, emitting, emissions, lengths, initial, final, scores, alphas)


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
    arcs = SortedArcs(*(part[: len(final)] for part in arcs))  # It needs only those into each state.
    counts = posteriors.new_empty(len(posteriors), 0) if counts is None else counts
    _launch(_backward, arcs, emitting, alphas, lengths, final, grad, posteriors, counts)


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
    _launch(_viterbi, arcs, emitting, emissions, lengths, initial, final, scores, paths, taken)


def _launch(
    function: Callable[..., None], arcs: SortedArcs, emitting: Tensor | None, frames: Tensor, *tensors: Tensor
) -> None:
    layout, hubs = lay_out(arcs, emitting)
    arrays = [tensor.detach().numpy() for tensor in (frames, *tensors)]
    steps = _STEPS_IN_A_FRAME + (layout.arcs.shape[1] + frames.shape[2]) // 8
    spans = threads.split(len(frames), frames.shape[0] * frames.shape[1] * steps)
    graph = *layout, tuple(hubs), tuple(as_dense(layout, frames.shape[2]))
    threads.run(compiled(function, frames.dtype), [(*graph, *arrays, *span) for span in spans])


def _forward(
    states: Any, starts: Any, sources: Any, weights: Any, arcs: Any, hubs: Any, dense: Any,
    emissions: Any, lengths: Any, initial: Any, final: Any, scores: Any, alphas: Any, start: int, stop: int,
) -> None:  # fmt: skip
    """The forward variables are stored by rank, for the backward pass alone."""
    mode = flush_denormals()
    count, blocks, dtype = emissions.shape[2], starts.shape[1] - 1, emissions.dtype
    alpha, arrived = np.empty(blocks * LANES, dtype), np.empty(blocks * LANES, dtype)
    shares, shift = np.empty(weights.shape[1], dtype), np.empty(LANES, dtype)
    no_winners = np.empty(0, np.int64)
    matrix, _, negligible = dense
    for item in range(start, stop):
        graph, score = item % len(states), 0.0
        for rank in range(len(arrived)):
            arrived[rank] = initial[graph, states[graph, rank]] if rank < count else -np.inf
        for frame in range(lengths[item]):
            if frame and len(matrix):
                dense_forward((alpha, matrix, negligible, count, blocks, arrived, shares))
            elif frame:
                sum_step((alpha, starts[graph], sources[graph], weights[graph], blocks, arrived, shares))
            emit((arrived, emissions[item, frame], states[graph], blocks, alpha, shift))
            score += shift[0]
            fill_hubs(hubs, alpha, no_winners)
            for rank in range(count):
                alphas[item, frame, rank] = alpha[rank]
        if lengths[item]:
            emit((alpha, final[graph], states[graph], blocks, alpha, shift))
            total = 0.0
            for value in alpha:
                total += np.exp(value)
            scores[item] = score + shift[0] + np.log(total)
    restore_denormals(mode)


def _backward(
    states: Any, starts: Any, sources: Any, weights: Any, arcs: Any, hubs: Any, dense: Any,
    alphas: Any, lengths: Any, final: Any, grad: Any, posteriors: Any, counts: Any, start: int, stop: int,
) -> None:  # fmt: skip
    """Send each state's posterior back along its incoming arcs, in the shares that they had going forwards."""
    mode = flush_denormals()
    count, blocks, dtype = alphas.shape[2], starts.shape[1] - 1, alphas.dtype
    alpha, posterior = np.full(blocks * LANES, -np.inf, dtype), np.empty(blocks * LANES, dtype)
    shares, shift, scratch = np.empty(weights.shape[1], dtype), np.empty(LANES, dtype), np.empty(3 * len(alpha), dtype)
    matrix, transposed, negligible = dense
    recent = np.zeros(len(matrix), dtype)
    flow_rows = count if counts.shape[1] else 0
    for item in range(start, stop):
        graph, last = item % len(states), lengths[item] - 1
        # Unsigned indices spare Numba the test for negative ones.
        ranked, origins = states[graph].view(np.uint64), sources[graph].view(np.uint64)
        slots = starts[graph, -1] * LANES
        flows = np.zeros(slots if counts.shape[1] else 0)
        for frame in range(last, -1, -1):
            for rank in range(count):
                alpha[rank] = alphas[item, frame, rank]
            if frame == last:
                emit((alpha, final[graph], states[graph], blocks, posterior, shift))
                total = 0.0
                for rank in range(len(posterior)):
                    posterior[rank] = np.exp(posterior[rank])
                    total += posterior[rank]
                for rank in range(count):
                    posterior[rank] /= total
            elif len(matrix):
                dense_backward(
                    (alpha, matrix, transposed, negligible, count, blocks, posterior, scratch, recent, flow_rows)
                )
                if frame % _FRAMES_IN_A_SUM == 0:
                    for arc in range(len(flows)):
                        flows[arc] += recent[arc] * matrix[arc]
                        recent[arc] = 0
            else:
                sum_step((alpha, starts[graph], sources[graph], weights[graph], blocks, scratch, shares))
                flow_step((posterior, starts[graph], blocks, shares))
                posterior[:] = 0
                for arc in range(len(flows)):
                    flows[arc] += shares[arc]
                for arc in range(slots):
                    posterior[origins[arc]] += shares[arc]
                drain_hubs(hubs, alpha, posterior, counts[item], grad[item])
            row, scale = posteriors[item, frame], grad[item]
            for rank in range(count):
                row[ranked[rank]] = posterior[rank] * scale
        for arc in range(len(flows)):
            if arcs[graph, arc] >= 0:
                counts[item, arcs[graph, arc]] = flows[arc] * grad[item]
    restore_denormals(mode)


def _viterbi(
    states: Any, starts: Any, sources: Any, weights: Any, arcs: Any, hubs: Any, _: Any,
    emissions: Any, lengths: Any, initial: Any, final: Any, scores: Any, paths: Any, taken: Any, start: int, stop: int,
) -> None:  # fmt: skip
    frames, count, blocks, dtype = emissions.shape[1], emissions.shape[2], starts.shape[1] - 1, emissions.dtype
    alpha, arrived = np.empty(blocks * LANES, dtype), np.empty(blocks * LANES, dtype)
    winners, shift = np.empty((frames, blocks * LANES), dtype), np.empty(LANES, dtype)
    hub_ranks, _, hub_sources, _, hub_arcs, places = hubs
    hub_winners = np.empty((frames, len(hub_ranks)), np.int64)
    for item in range(start, stop):
        graph, score = item % len(states), 0.0
        for rank in range(len(arrived)):
            arrived[rank] = initial[graph, states[graph, rank]] if rank < count else -np.inf
        for frame in range(lengths[item]):
            if frame:
                fill_hubs(hubs, alpha, hub_winners[frame])
                max_step((alpha, starts[graph], sources[graph], weights[graph], blocks, arrived, winners[frame]))
            emit((arrived, emissions[item, frame], states[graph], blocks, alpha, shift))
            score += shift[0]
        if lengths[item]:
            emit((alpha, final[graph], states[graph], blocks, alpha, shift))
            scores[item] = score + shift[0]
        if not np.isfinite(scores[item]):
            continue
        best = -1
        for rank in range(count):
            if alpha[rank] == 0 and (best < 0 or states[graph, rank] < states[graph, best]):
                best = rank
        for frame in range(lengths[item] - 1, -1, -1):
            paths[item, frame] = states[graph, best]
            if frame:
                arc = (starts[graph, best // LANES] + int(winners[frame, best])) * LANES + best % LANES
                taken[item, frame, 0], best = arcs[graph, arc], sources[graph, arc]
                if places[best] >= 0:
                    arc = hub_winners[frame, places[best]]
                    taken[item, frame, 1], best = hub_arcs[arc], hub_sources[arc]
