"""One frame of each HMM recursion, with states along the vector.

States are ranked by how many arcs enter them and cut into blocks of ``LANES``. Block b owns the vectors of arcs
``starts[b]:starts[b + 1]``, one for each arc into its busiest state; shorter lanes are padded with impossible arcs.
Ranking keeps that padding small when a few states, such as the first of each word, have most of the arcs.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable
from torch import Tensor

from union_torch.kernels.cpu_common.compiler import inlined
from union_torch.kernels.cpu_common.elementary import exp, log
from union_torch.kernels.cpu_common.vector import Array, Buffer, Index, Vector, across_lanes, loop, maximum, where
from union_torch.kernels.hmm.arcs import SortedArcs

LANES = 16
_MOST_KEPT = 1 << 17
_NEGLIGIBLE = -60.0  # In nats. A share below this is lost in rounding, in float64 too.


class Layout(NamedTuple):
    """A batch of graphs in blocks. Each field has a row for each graph.

    Attributes:
        states: The state of each rank, padded to whole blocks.
        starts: The first vector of arcs of each block, and the end of the last.
        sources: The rank of each arc's source.
        weights: Each arc's log-weight.
        arcs: Each arc's position in the graph, or -1 for padding.
    """

    states: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    arcs: np.ndarray


class Hubs(NamedTuple):
    """The non-emitting states of a single graph. They take their arcs one at a time, as one may have thousands.

    Attributes:
        ranks: Those of the hubs.
        spans: Where each one's arcs begin and end, ``(hubs, 2)``.
        sources: The rank of each arc's source.
        weights: Its log-weight.
        arcs: Its position in the graph.
        places: For each rank, which hub it is, or -1.
    """

    ranks: np.ndarray
    spans: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    arcs: np.ndarray
    places: np.ndarray


def lay_out(incoming: SortedArcs, emitting: Tensor | None) -> tuple[Layout, Hubs]:
    """Training changes a graph's weights and not its arcs, so the places of the last few small graphs are kept."""
    table = incoming.table.numpy()
    weights = incoming.log_weights.detach().numpy()
    place = _placed if table.size <= _MOST_KEPT else _placed.__wrapped__
    layout, hubs = place(table.tobytes(), *weights.shape, None if emitting is None else emitting.numpy().tobytes())
    padded = np.hstack([weights, np.full((len(weights), 1), -np.inf, weights.dtype)])
    return layout._replace(weights=padded.ravel()[layout.weights]), hubs._replace(weights=weights[0])


@lru_cache(4)
def _placed(table: bytes, graphs: int, arcs: int, emitting: bytes | None) -> tuple[Layout, Hubs]:
    """In place of the layout's weights are their flat indices, in rows that end on one more for the padding."""
    rows = np.frombuffer(table, np.int32).reshape(graphs, -1).copy()
    count = rows.shape[1] - 2 * arcs - 1
    bounds, sources, order = np.hsplit(rows, [count + 1, count + 1 + arcs])
    degrees = np.diff(bounds)
    emits = np.ones(count, bool) if emitting is None else np.frombuffer(emitting, bool)
    states = np.argsort(-degrees * emits, kind="stable")
    ranks = np.argsort(states)
    starts = np.zeros((graphs, (count + LANES - 1) // LANES + 1), np.int64)
    starts[:, 1:] = np.sort(degrees * emits)[:, ::-LANES].cumsum(1)

    graph, arc = np.nonzero(np.arange(sources.shape[1]) < bounds[:, -1:])
    target = np.repeat(np.tile(np.arange(count), graphs), degrees.ravel())
    graph, arc, target = (part[emits[target]] for part in (graph, arc, target))
    block, lane = np.divmod(ranks[graph, target], LANES)
    slot = (starts[graph, block] + arc - bounds[graph, target]) * LANES + lane
    shape = (graphs, starts.max() * LANES)
    layout = Layout(
        np.hstack([states, np.zeros((graphs, -count % LANES), states.dtype)]),
        starts,
        np.tile(np.arange(shape[1]) % LANES, (graphs, 1)),  # Padding at one source would queue up on it.
        np.full(shape, arcs),
        np.full(shape, -1),
    )
    layout.sources[graph, slot] = ranks[graph, sources[graph, arc]]
    layout.weights[graph, slot] = graph * (arcs + 1) + arc
    layout.arcs[graph, slot] = order[graph, arc]
    hubs, places = np.flatnonzero(~emits), np.full(count, -1)
    places[ranks[0, hubs]] = np.arange(len(hubs))
    spans = np.stack([bounds[0, hubs], bounds[0, hubs + 1]], 1).astype(np.int64)
    return layout, Hubs(ranks[0, hubs], spans, ranks[0, sources[0, : bounds[0, -1]]], np.empty(0), order[0], places)


@register_jitable
def fill_hubs(hubs: Any, alpha: Any, winners: Any) -> None:
    """Give each hub the best of its arcs, and note which in ``winners``; or if there is no room there, their sum."""
    ranks, spans, sources, weights, _, _ = hubs
    for hub in range(len(ranks)):
        peak, winner, total = -np.inf, 0, 0.0
        for arc in range(spans[hub, 0], spans[hub, 1]):
            score = alpha[sources[arc]] + weights[arc]
            if score > peak:
                peak, winner = score, arc
        if len(winners):
            winners[hub] = winner
        elif peak > -np.inf:
            for arc in range(spans[hub, 0], spans[hub, 1]):
                behind = alpha[sources[arc]] + weights[arc] - peak
                if behind > _NEGLIGIBLE:
                    total += np.exp(behind)
            peak += np.log(total)
        alpha[ranks[hub]] = peak


@register_jitable
def drain_hubs(hubs: Any, alpha: Any, posterior: Any, counts: Any, scale: float) -> None:
    """Send each hub's posterior on to the states before it, and add that to the ``counts`` of its arcs, if any."""
    ranks, spans, sources, weights, arcs, _ = hubs
    for hub in range(len(ranks)):
        held, posterior[ranks[hub]] = posterior[ranks[hub]], 0
        for arc in range(spans[hub, 0], spans[hub, 1]):
            behind = alpha[sources[arc]] + weights[arc] - alpha[ranks[hub]]
            if behind > _NEGLIGIBLE:
                flow = held * np.exp(behind)
                posterior[sources[arc]] += flow
                if len(counts):
                    counts[arcs[arc]] += flow * scale


def _sum_step(
    previous: Array, starts: Array, sources: Array, weights: Array, blocks: Index, arrived: Array, shares: Array
) -> None:
    """Sum over the arcs into each state, and keep each arc's share of its sum."""
    terms, peak, total = Buffer(shares), Buffer.allocate(1), Buffer.allocate(1)
    for block in loop(0, blocks):
        peak[0], total[0] = -math.inf, 0.0
        for arcs in loop(starts[block], starts[block + 1]):
            terms[arcs] = previous.gather(sources + arcs * LANES) + Buffer(weights)[arcs]
            peak[0] = maximum(terms[arcs], peak[0])
        for arcs in loop(starts[block], starts[block + 1]):
            terms[arcs] = exp(terms[arcs] - peak[0])
            total[0] += terms[arcs]
        Buffer(arrived)[block] = peak[0] + log(total[0])
        scale = 1.0 / maximum(total[0], 0.5)  # A total is zero, or about 1 or more.
        for arcs in loop(starts[block], starts[block + 1]):
            terms[arcs] *= scale


def _max_step(
    previous: Array, starts: Array, sources: Array, weights: Array, blocks: Index, arrived: Array, winners: Array
) -> None:
    """Take the best arc into each state, and note which of the state's arcs it is. The first wins a tie."""
    peak, winner, position = (Buffer.allocate(1) for _ in range(3))
    for block in loop(0, blocks):
        peak[0], winner[0], position[0] = -math.inf, 0.0, 0.0
        for arcs in loop(starts[block], starts[block + 1]):
            candidate = previous.gather(sources + arcs * LANES) + Buffer(weights)[arcs]
            winner[0] = where(candidate > peak[0], position[0], winner[0])
            peak[0] = maximum(candidate, peak[0])
            position[0] += 1.0
        Buffer(arrived)[block], Buffer(winners)[block] = peak[0], winner[0]


def _emit(arrived: Array, scores: Array, states: Array, blocks: Index, alpha: Array, shift: Array) -> None:
    """Add each state's score, and shift the best to zero. The shift is NaN if any value is."""
    values, peak, checksum = Buffer(alpha), Buffer.allocate(1), Buffer.allocate(1)
    peak[0], checksum[0] = -math.inf, 0.0
    for block in loop(0, blocks):
        values[block] = Buffer(arrived)[block] + scores.gather(states + block * LANES)
        peak[0] = maximum(values[block], peak[0])
        checksum[0] += values[block]
    best = across_lanes(peak[0], maximum)
    for block in loop(0, blocks):
        values[block] -= where(best > -math.inf, best, 0.0)
    Buffer(shift)[0] = where(across_lanes(checksum[0], Vector.__add__).is_nan(), math.nan, best)


def _flow_step(posterior: Array, starts: Array, blocks: Index, shares: Array) -> None:
    """Turn each arc's share into its posterior, given that of the state it enters."""
    for block in loop(0, blocks):
        for arcs in loop(starts[block], starts[block + 1]):
            Buffer(shares)[arcs] *= Buffer(posterior)[block]


sum_step, max_step, emit, flow_step = (inlined(step, LANES) for step in (_sum_step, _max_step, _emit, _flow_step))
