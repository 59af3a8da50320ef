"""The beam search, one sequence to a task. It keeps a list of the live states, and touches no others."""

from typing import Any

import numpy as np
from torch import Tensor

from union_torch.kernels.beam_search import Arcs
from union_torch.kernels.cpu_common import memory, threads
from union_torch.kernels.cpu_common.compiler import compiled


def advance(
    emissions: Tensor, lengths: Tensor, arcs: Arcs, beam: float, scores: Tensor, gains: Tensor, origins: Tensor
) -> None:
    memory.prefer_huge_pages(origins)
    graph = [part.numpy() for part in (arcs.columns, arcs.firsts, arcs.stops, arcs.targets, arcs.log_weights)]
    items = zip(
        emissions.numpy(), lengths.tolist(), scores.numpy(), gains[:, None].numpy(), origins.numpy(), strict=True
    )
    threads.run(compiled(_advance), [(*graph, np.float32(beam), *item) for item in items])


def trace(origins: Tensor, lengths: Tensor, last: Tensor, paths: Tensor) -> None:
    compiled(_trace)(*(tensor.numpy() for tensor in (origins, lengths, last, paths)))


def _advance(
    columns: Any, firsts: Any, stops: Any, targets: Any, weights: Any, beam: Any,
    emissions: Any, length: int, scores: Any, gain: Any, origins: Any,
) -> None:  # fmt: skip
    dead = np.float32(-np.inf)
    arrived, live, reached = (
        np.full(len(scores), dead),
        np.empty(len(scores), np.int32),
        np.empty(len(scores), np.int32),
    )
    alive = 0
    for state in range(len(scores)):
        live[alive] = state
        alive += scores[state] > dead

    def leave(state: Any, score: Any, origin: int, came_from: Any, count: int) -> int:
        # Unsigned indices spare Numba the test for negative ones.
        for arc in range(np.uint32(firsts[state]), np.uint32(stops[state])):
            target, offer = np.uint32(targets[arc]), score + weights[arc]
            held = arrived[target]
            reached[np.uint32(count)] = target
            count += held == dead
            if offer > held or (offer == held and origin < came_from[target]):
                arrived[target], came_from[target] = offer, origin
        return count

    for frame in range(length):
        came_from, count, best = origins[frame], 0, dead
        for state in live[:alive]:
            count = leave(np.uint32(state), scores[state], state, came_from, count)
            scores[state] = dead
        for state in reached[:count]:
            if columns[state] < 0:
                count = leave(np.uint32(state), arrived[state], came_from[state], came_from, count)
        for state in reached[:count]:
            score = arrived[state] + emissions[frame, columns[state]] if columns[state] >= 0 else dead
            arrived[state] = score
            best = score if score > best else best
        alive = 0
        for state in reached[:count]:
            if arrived[state] > dead and arrived[state] - best >= -beam:
                live[alive], scores[state] = state, arrived[state] - best
                alive += 1
            arrived[state] = dead
        gain[0] += best


def _trace(origins: Any, lengths: Any, last: Any, paths: Any) -> None:
    for item in range(len(last)):
        for frame in range(lengths[item] - 1 if last[item] >= 0 else -1, -1, -1):
            paths[item, frame] = last[item]
            last[item] = origins[item, frame, last[item]]
