"""Forward, backward and Viterbi passes over sparse arcs, one sequence to a task."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic, register_jitable
from torch import Tensor

from union_torch.kernels.cpu import elementary, threads
from union_torch.kernels.cpu.compiler import compiled, flush_denormals, restore_denormals, wrap
from union_torch.kernels.cpu.vector import Array, Buffer, Index, Vector, emitting, vectors
from union_torch.kernels.hmm import SortedArcs, sort_arcs

_PADDING = 16  # Scratch arrays run on by a whole vector.


def forward(
    emissions: Tensor, lengths: Tensor, arcs: SortedArcs, initial: Tensor, final: Tensor, scores: Tensor, alphas: Tensor
) -> None:
    _launch(_forward, arcs, emissions, lengths, initial, final, scores, alphas)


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
    arcs = sort_arcs(targets, sources, log_weights, alphas.shape[2])
    _launch(_backward, arcs, alphas, lengths, final, grad, posteriors, counts)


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
    _launch(_viterbi, arcs, emissions, lengths, initial, final, scores, paths, taken)


def _launch(function: Callable[..., None], arcs: SortedArcs, frames: Tensor, *tensors: Tensor) -> None:
    bounds, others, *rest = (tensor.detach().numpy() for tensor in (*arcs, frames, *tensors))
    # Unsigned indices spare Numba the test for negative ones.
    arrays = bounds.view(np.uint32), others.view(np.uint32), *rest
    spans = threads.split(len(frames), frames.shape[0] * frames.shape[1] * others.shape[1])
    threads.run(compiled(function, frames.dtype), [(*arrays, *span) for span in spans])


def _in_place(function: Callable[[Vector], Vector]) -> Any:
    """Make a vector function callable from Numba, on the first ``count`` elements of a padded array."""

    @intrinsic
    def apply(_: Any, array: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
            with emitting(context, builder, array.dtype.bitwidth):
                data = wrap(context, builder, array, values[0])
                assert isinstance(data, Array)
                for first, _ in vectors(0, Index(values[1])):
                    buffer = Buffer(data + first)
                    buffer[0] = function(buffer[0])

        return numba.void(array, numba.int64), generate

    return apply


_exp, _log = _in_place(elementary.exp), _in_place(elementary.log)


@register_jitable(forceinline=True, error_model="numpy")
def _weigh_arcs(alpha: Any, bounds: Any, sources: Any, weights: Any, peaks: Any, shares: Any, totals: Any) -> None:
    """For each state, find its best incoming arc, each arc's probability relative to that, and their total."""
    for state in range(len(alpha)):
        peak = alpha.dtype.type(-np.inf)
        for arc in range(bounds[state], bounds[state + 1]):
            shares[arc] = alpha[sources[arc]] + weights[arc]
            peak = max(peak, shares[arc])
        peaks[state] = peak
        for arc in range(bounds[state], bounds[state + 1]):
            shares[arc] -= peak
    _exp(shares, bounds[-1])
    for state in range(len(alpha)):
        total = alpha.dtype.type(0)
        for arc in range(bounds[state], bounds[state + 1]):
            total += shares[arc]
        totals[state] = total


def _forward(
    bounds: Any, sources: Any, weights: Any, _: Any, emissions: Any, lengths: Any, initial: Any, final: Any,
    scores: Any, alphas: Any, start: int, stop: int,
) -> None:  # fmt: skip
    mode = flush_denormals()
    states, dtype = emissions.shape[2], emissions.dtype
    shares, totals = np.zeros(sources.shape[1] + _PADDING, dtype), np.zeros(states + _PADDING, dtype)
    peaks = np.empty(states, dtype)
    for item in range(start, stop):
        graph, score = item % len(bounds), 0.0
        for frame in range(lengths[item]):
            alpha, emission = alphas[item, frame], emissions[item, frame]
            if frame:
                _weigh_arcs(alphas[item, frame - 1], bounds[graph], sources[graph], weights[graph], peaks, shares, totals)
                _log(totals, states)
                for state in range(states):
                    alpha[state] = peaks[state] + totals[state] + emission[state]
            else:
                for state in range(states):
                    alpha[state] = initial[graph, state] + emission[state]
            score += _centre(alpha)
        if lengths[item]:
            for state in range(states):
                peaks[state] = alphas[item, lengths[item] - 1, state] + final[graph, state]
            score += _centre(peaks)
            total = 0.0
            for state in range(states):
                total += np.exp(peaks[state])
            scores[item] = score + np.log(total)
    restore_denormals(mode)


@register_jitable(forceinline=True, error_model="numpy")
def _centre(values: Any) -> Any:
    """Subtract the largest value, if there is a possible one, and return it. Any NaN makes the result NaN."""
    peak, broken = values.dtype.type(-np.inf), False
    for value in values:
        peak = max(peak, value)
        broken |= value != value
    if peak > -np.inf:
        for index in range(len(values)):
            values[index] -= peak
    return np.nan if broken else peak


def _backward(
    bounds: Any, sources: Any, weights: Any, order: Any, alphas: Any, lengths: Any, final: Any, grad: Any,
    posteriors: Any, counts: Any, start: int, stop: int,
) -> None:  # fmt: skip
    """Send each state's posterior back along its incoming arcs, in the shares that they had going forwards."""
    mode = flush_denormals()
    states, dtype = alphas.shape[2], alphas.dtype
    shares, totals = np.zeros(sources.shape[1] + _PADDING, dtype), np.zeros(states + _PADDING, dtype)
    peaks = np.empty(states, dtype)
    for item in range(start, stop):
        if not lengths[item]:
            continue
        graph, last = item % len(bounds), lengths[item] - 1
        limits, origins, flows = bounds[graph], sources[graph], np.zeros(sources.shape[1])
        for state in range(states):
            peaks[state] = alphas[item, last, state] + final[graph, state]
        _centre(peaks)
        total = 0.0
        for state in range(states):
            peaks[state] = np.exp(peaks[state])
            total += peaks[state]
        for state in range(states):
            posteriors[item, last, state] = peaks[state] * grad[item] / total
        for frame in range(last, 0, -1):
            _weigh_arcs(alphas[item, frame - 1], limits, origins, weights[graph], peaks, shares, totals)
            later, earlier = posteriors[item, frame], posteriors[item, frame - 1]
            for state in range(states):
                totals[state] = later[state] / max(totals[state], dtype.type(1))
            for state in range(states):
                for arc in range(limits[state], limits[state + 1]):
                    flow = totals[state] * shares[arc]
                    earlier[origins[arc]] += flow
                    flows[arc] += flow
        for arc in range(len(flows)):
            counts[item, order[graph, arc]] = flows[arc]
    restore_denormals(mode)


def _viterbi(
    bounds: Any, sources: Any, weights: Any, order: Any, emissions: Any, lengths: Any, initial: Any, final: Any,
    scores: Any, paths: Any, taken: Any, start: int, stop: int,
) -> None:  # fmt: skip
    frames, states = emissions.shape[1:]
    winners = np.empty((frames, states), np.uint32)
    best, previous = np.empty(states), np.empty(states)  # In float64, scores need no shifting.
    for item in range(start, stop):
        graph, broken = item % len(bounds), False
        limits, origins, log_weights = bounds[graph], sources[graph], weights[graph]
        for frame in range(lengths[item]):
            best, previous = previous, best
            for state in range(states):
                peak, winner = -np.inf if frame else initial[graph, state], limits[state]
                for arc in range(limits[state], limits[state + 1] if frame else limits[state]):
                    candidate = previous[origins[arc]] + log_weights[arc]
                    winner = arc if candidate > peak else winner
                    peak = max(peak, candidate)
                best[state], winners[frame, state] = peak + emissions[item, frame, state], winner
                broken |= best[state] != best[state]
        score, state = -np.inf, 0
        for end in range(states if lengths[item] else 0):
            if best[end] + final[graph, end] > score:
                score, state = best[end] + final[graph, end], end
        scores[item] = np.nan if broken else score
        for frame in range(lengths[item] - 1 if np.isfinite(scores[item]) else -1, -1, -1):
            paths[item, frame] = state
            if frame:
                taken[item, frame] = order[graph, winners[frame, state]]
                state = origins[winners[frame, state]]
