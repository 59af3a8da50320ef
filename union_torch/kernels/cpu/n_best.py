"""Token passing: each state keeps its n best paths with distinct words so far, which it knows by a 64-bit hash."""

from typing import Any

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import compiled

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


def search(emissions: Tensor, *tensors: Tensor) -> None:
    arrays = [tensor.numpy() for tensor in (emissions, *tensors)]
    threads.run(compiled(_search), [(*arrays, item) for item in range(len(emissions))])


def _search(
    emissions: Any, lengths: Any, bounds: Any, sources: Any, weights: Any, initial: Any, final: Any, labels: Any,
    scores: Any, paths: Any, item: int,
) -> None:  # fmt: skip
    """``labels`` is 1 more than the word that begins in each state, or 0."""
    frames, states, n, graph = lengths[item], emissions.shape[2], scores.shape[1], item % len(bounds)
    if frames == 0:
        return
    # Each list is sorted and ends with an impossible token, so merging needs no test for its end.
    old, new = np.full((states, n + 1), -np.inf), np.full((states, n + 1), -np.inf)
    old_words, new_words = np.zeros((states, n + 1), np.uint64), np.zeros((states, n + 1), np.uint64)
    origins, heads = np.empty((frames, states, n), np.int32), np.zeros(max(sources.shape[1], states), np.int64)
    last = np.empty(n, np.int32)
    # An open hash table of the words in the list being filled. A slot is in use if it has that list's stamp.
    mask = (1 << int(np.log2(n) + 3)) - 1
    slots, stamps = np.zeros(mask + 1, np.uint64), np.zeros(mask + 1, np.int64)

    def merge(
        others: Any, costs: Any, state: int, label: int, stamp: int, values: Any, words: Any, came_from: Any
    ) -> int:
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
                values[count], words[count], came_from[count] = best, history, source * n + rank
                count += 1
        values[count] = -np.inf
        return count

    for state in range(states):
        old[state, 0], old_words[state, 0] = initial[graph, state] + emissions[item, 0, state], labels[graph, state]
    for frame in range(1, frames):
        for state in range(states):
            low, high = bounds[graph, state], bounds[graph, state + 1]
            found = merge(
                sources[graph, low:high], weights[graph, low:high], state, labels[graph, state], frame * states + state,
                new[state], new_words[state], origins[frame, state],
            )  # fmt: skip
            for rank in range(found):
                new[state, rank] += emissions[item, frame, state]
        for state in range(states):
            for rank in range(n + 1):
                old[state, rank], old_words[state, rank] = new[state, rank], new_words[state, rank]
    every_state = np.arange(states).astype(np.int32)
    for rank in range(merge(every_state, final[graph], -1, 0, -1, new[0], new_words[0], last)):
        scores[item, rank], token = new[0, rank], last[rank]
        for frame in range(frames - 1, -1, -1):
            paths[item, rank, frame] = token // n
            if frame:
                token = origins[frame, token // n, token % n]
