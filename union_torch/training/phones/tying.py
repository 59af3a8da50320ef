"""Decision trees that let similar contexts of a phone share a class.

The questions come from clustering the phones themselves, so they suit any language.
"""

import heapq
from itertools import combinations, count
from typing import NamedTuple

import numpy as np

_MIN_FRAMES = 100
_VARIANCE_FLOOR = 0.01  # As a share of the variance of all the frames.


class _Leaf(NamedTuple):
    """One state of a phone, between any of some left neighbours and any of some right ones."""

    phone: int
    state: int
    neighbours: np.ndarray


def tie(contexts: np.ndarray, sums: np.ndarray, phones: int, states: int, classes: int) -> np.ndarray:
    """Split greedily, by the gain in likelihood under one Gaussian, until there are ``classes`` or the data runs out.

    Args:
        contexts: Those that were seen, as left neighbour, phone, right neighbour and state, ``(seen, 4)``. A word's
            edge is the neighbour ``phones``.
        sums: For each, the count of its frames, their sum, and the sum of their squares, ``(seen, 1 + 2 D)``.
        phones: How many there are.
        states: In each phone.
        classes: The most that are wanted. Every state of every phone gets at least one.

    Returns:
        The class of every context, ``(phones + 1, phones, phones + 1, states)``.
    """
    floor = _VARIANCE_FLOOR * _variance(sums.sum(0)) + 1e-12
    # A left neighbour is known by its last state, and a right one by its first.
    questions = [_questions(contexts, sums, phones, state, floor) for state in (states - 1, 0)]
    leaves, waiting, turn = dict[int, _Leaf](), list[tuple[float, int, int, np.ndarray]](), count()

    def add(leaf: _Leaf) -> None:
        leaves[key := next(turn)] = leaf
        inside = (contexts[:, 1] == leaf.phone) & (contexts[:, 3] == leaf.state)
        inside &= leaf.neighbours[0, contexts[:, 0]] & leaf.neighbours[1, contexts[:, 2]]
        total = sums[inside].sum(0)
        for side, sets in enumerate(questions):
            yes = sets[:, contexts[inside, 2 * side]] @ sums[inside]
            gains = _fit(yes, floor) + _fit(total - yes, floor) - _fit(total, floor)
            gains[np.minimum(yes[:, 0], total[0] - yes[:, 0]) < _MIN_FRAMES] = 0
            if gains.max() > 0:
                heapq.heappush(waiting, (-gains.max(), key, side, sets[gains.argmax()]))

    for phone, state in np.ndindex(phones, states):
        add(_Leaf(phone, state, np.ones((2, phones + 1), bool)))
    while waiting and len(leaves) < classes:
        _, key, side, members = heapq.heappop(waiting)
        if (leaf := leaves.pop(key, None)) is not None:
            for answer in (members, ~members):
                neighbours = leaf.neighbours.copy()
                neighbours[side] &= answer
                add(leaf._replace(neighbours=neighbours))

    tying = np.empty((phones + 1, phones, phones + 1, states), np.int16)
    for number, leaf in enumerate(sorted(leaves.values(), key=lambda leaf: leaf[:2])):
        tying[:, leaf.phone, :, leaf.state][np.ix_(*leaf.neighbours)] = number
    return tying


def _questions(contexts: np.ndarray, sums: np.ndarray, phones: int, state: int, floor: np.ndarray) -> np.ndarray:
    """Sets of neighbours, ``(questions, phones + 1)``: each alone, and each cluster that merging the nearest makes."""
    sets = list(np.eye(phones + 1, dtype=bool))
    clusters = [
        (sets[phone], sums[(contexts[:, 1] == phone) & (contexts[:, 3] == state)].sum(0)) for phone in range(phones)
    ]
    while len(clusters) > 2:
        pairs = np.array(list(combinations(range(len(clusters)), 2)))
        members = np.stack([total for _, total in clusters])[pairs]
        first, second = pairs[(_fit(members, floor).sum(1) - _fit(members.sum(1), floor)).argmin()]
        (one, one_sums), (other, other_sums) = clusters.pop(second), clusters.pop(first)
        clusters.append((one | other, one_sums + other_sums))
        sets.append(one | other)
    return np.stack(sets)


def _variance(sums: np.ndarray) -> np.ndarray:
    means, squares = np.split(sums[..., 1:] / np.maximum(sums[..., :1], 1e-9), 2, -1)
    return squares - means**2


def _fit(sums: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The log-likelihood of some frames under their own Gaussian, less a constant for each frame."""
    return -sums[..., 0] * np.log(np.maximum(_variance(sums), floor)).sum(-1) / 2
