"""Token passing: each state keeps its n best paths with distinct words so far, which it knows by a 64-bit hash."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import compiled

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
_LOWEST = float(np.finfo(np.float64).min)


def search(*tensors: Tensor, beam: float, items: Sequence[int]) -> None:
    arrays = [tensor.numpy() for tensor in tensors]
    threads.run(compiled(_search), [(*arrays, beam, item) for item in items])


def _search(
    emissions: Any, lengths: Any, columns: Any, bounds: Any, sources: Any, weights: Any, initial: Any, final: Any,
    labels: Any, scores: Any, paths: Any, beam: float, item: int,
) -> None:  # fmt: skip
    """``labels`` is 1 more than the word that begins in each state, or 0. A non-emitting state's column is -1."""
    frames, states, n, graph = lengths[item], columns.shape[1], scores.shape[1], item % len(bounds)
    if frames == 0:
        return
    # Each list is sorted and ends with an impossible token, so merging needs no test for its end.
    old, new = np.full((states, n + 1), -np.inf), np.full((states, n + 1), -np.inf)
    old_words, new_words = np.zeros((states, n + 1), np.uint64), np.zeros((states, n + 1), np.uint64)
    old_steps, new_steps = np.zeros((states, n + 1), np.int64), np.zeros((states, n + 1), np.int64)
    # Every step that a living token took: its state, plus the step before it times the number of states.
    steps, taken, heads = np.empty(2 * states * n, np.int64), 0, np.zeros(max(sources.shape[1], states), np.int64)
    # An open hash table of the words in the list being filled. A slot is in use if it has that list's stamp.
    mask = (1 << int(np.log2(n) + 3)) - 1
    slots, stamps = np.zeros(mask + 1, np.uint64), np.zeros(mask + 1, np.int64)

    def merge(others: Any, costs: Any, state: int, label: int, stamp: int, values: Any, words: Any, came: Any) -> int:
        """Fill a list from those of other states, best first, skipping words that it already has."""
        heads[: len(others)] = 0
        count = 0
        while count < n:
            best, winner = -np.inf, -1
            for arc in range(len(others)):
                if old[others[arc], heads[arc]] + costs[arc] > best:
                    best, winner = old[others[arc], heads[arc]] + costs[arc], arc
            if winner < 0:
                break
            source, rank = others[winner], heads[winner]
            heads[winner] += 1
            history = old_words[source, rank]
            if label and source != state:
                history = (history ^ (history >> np.uint64(29))) * _MULTIPLIER + np.uint64(label)
            slot = np.int64((history * _MULTIPLIER) >> np.uint64(40)) & mask
            while stamps[slot] == stamp and slots[slot] != history:
                slot = (slot + 1) & mask
            if stamps[slot] != stamp:
                stamps[slot], slots[slot] = stamp, history
                values[count], words[count], came[count] = best, history, old_steps[source, rank]
                count += 1
        values[count] = -np.inf
        return count

    new[:, 0], new_words[:, 0] = initial[graph], labels[graph]
    hubs, emitting = np.flatnonzero(columns[graph] < 0), np.flatnonzero(columns[graph] >= 0)
    order = np.concatenate((hubs, emitting))
    for frame in range(frames):
        for state in order[: states if frame else 0]:  # A non-emitting state's list is read in the same frame.
            low, high, stamp = bounds[graph, state], bounds[graph, state + 1], frame * states + state
            values, words, came = (
                (old, old_words, old_steps) if columns[graph, state] < 0 else (new, new_words, new_steps)
            )
            others, costs = sources[graph, low:high], weights[graph, low:high]
            merge(others, costs, state, labels[graph, state], stamp, values[state], words[state], came[state])
        floor = _LOWEST
        for state in emitting:
            floor = max(floor, new[state, 0] + emissions[item, frame, columns[graph, state]] - beam)
        if taken + states * n > len(steps):
            steps = np.concatenate((steps, np.empty_like(steps)))
        for state in emitting:
            rank, emission = 0, emissions[item, frame, columns[graph, state]]
            while new[state, rank] + emission >= floor:
                old[state, rank], old_words[state, rank] = new[state, rank] + emission, new_words[state, rank]
                old_steps[state, rank] = taken
                steps[taken] = new_steps[state, rank] * states + state
                rank, taken = rank + 1, taken + 1
            old[state, rank] = -np.inf
    every_state = np.arange(states).astype(np.int32)
    for rank in range(merge(every_state, final[graph], -1, 0, -1, new[0], new_words[0], new_steps[0])):
        scores[item, rank], step = new[0, rank], new_steps[0, rank]
        for frame in range(frames - 1, -1, -1):
            paths[item, rank, frame] = steps[step] % states
            step = steps[step] // states
