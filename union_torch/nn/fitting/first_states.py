"""The start of an HMM's EM: a state for each frame of a sample."""

from typing import NamedTuple

import numpy as np

from union_torch.nn.fitting.clusters import Clusters, Spread, find_clusters, looseness, nearest, summarise

_ARRANGEMENTS = 30
_OFFSET_SHARE = 0.04  # Of the variance within the clusters. Above it, the sequences have offsets.
_LEAST_EXPLAINED = 0.5  # Of the log-likelihood that the plain clusters gain over one.


class Frames(NamedTuple):
    """A sample of frames.

    Attributes:
        labels: Each one's state, or -1.
        rows: ``(frames, D)``.
        before: The frame before each. A first frame has itself.
        far: The frame half a sequence away.
        centres: The mean of its sequence.
        places: How far through its sequence each is, from 0 to below 1.
    """

    labels: np.ndarray
    rows: np.ndarray
    before: np.ndarray
    far: np.ndarray
    centres: np.ndarray
    places: np.ndarray


def first_states(frames: Frames, allowed: np.ndarray, spread: Spread, rng: np.random.Generator) -> np.ndarray:
    """Each frame's state, or -1 for one to leave out. ``allowed (states, states)`` is the topology."""
    states = len(allowed)
    known = frames.labels >= 0
    lacking = np.setdiff1d(np.arange(states), frames.labels)
    if not len(lacking):
        return frames.labels
    if known.all():
        raise ValueError(f"state {lacking[0]} has no frames: no label names it, and no frame is without a label")
    clusters = _clusters(Frames(*(field[~known] for field in frames)), states, spread, rng)
    members = nearest(frames.rows, clusters)
    if known.any():
        guesses = _beside_labels(clusters, frames, lacking, spread)[members]
    elif allowed.all():
        guesses = _past_offsets(clusters, frames, states, spread, rng)
    elif not np.tril(allowed, -1).any():
        guesses = _in_order(members, nearest(frames.before, clusters), frames.places, allowed)
    else:
        guesses = _arranged(members, nearest(frames.before, clusters), allowed, rng)
    return np.where(known, frames.labels, np.where(np.isin(guesses, lacking), guesses, -1))


def _clusters(frames: Frames, count: int, spread: Spread, rng: np.random.Generator) -> Clusters:
    """A state tends to last, so the steps from frame to frame show how much a feature varies within one."""
    steps = np.abs(frames.rows - frames.before)
    usual = np.nansum(np.minimum(steps, 4 * spread.width), 0) / np.maximum((steps >= 0).sum(0), 1)
    scales = [spread.width, np.sqrt(usual**2 + spread.grain)]
    return find_clusters(frames.rows, np.ones(len(steps)), count, spread, scales, rng)


def _past_offsets(
    clusters: Clusters, frames: Frames, count: int, spread: Spread, rng: np.random.Generator
) -> np.ndarray:
    """The clusters' members, unless each sequence has an offset of its own, as from how a sensor was worn.

    Clusters would then tell the sequences apart, and not what happens in them. So each loses its mean first, provided
    that what is left still explains the frames well. It does not if a sequence stays in one state.
    """
    here = frames.rows - clusters.means[clusters.members]
    there = frames.far - clusters.means[nearest(frames.far, clusters)]
    if np.nansum(here * there / clusters.variance) <= _OFFSET_SHARE * here.size:
        return clusters.members
    weights = np.ones(len(here))
    centred = frames.rows - frames.centres + spread.centre
    within = find_clusters(centred, weights, count, spread, [spread.width] * 2, rng).members
    whole, first, second = (
        looseness(summarise(frames.rows, weights, members, spread))
        for members in (0 * within, clusters.members, within)
    )
    return within if whole - second > _LEAST_EXPLAINED * (whole - first) else clusters.members


def _beside_labels(clusters: Clusters, frames: Frames, lacking: np.ndarray, spread: Spread) -> np.ndarray:
    """Give the states that no label names the clusters that are farthest from those that labels do name."""
    known = frames.labels >= 0
    named = summarise(frames.rows[known], np.ones(known.sum()), frames.labels[known], spread)
    distances = (np.square(clusters.means[:, None] - named.means) / clusters.variance).sum(-1).min(1)
    farthest = np.argsort(-distances)[: len(lacking)]
    names = np.full(len(distances), -1)
    names[farthest] = lacking[: len(farthest)]
    return names


def _in_order(members: np.ndarray, before: np.ndarray, places: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """For states that never return: the clusters in order of time if they follow so, or else equal shares of it."""
    states = len(allowed)
    times = np.bincount(members, places, states) / np.bincount(members, minlength=states).clip(1)
    names = times.argsort().argsort()
    changes = members != before
    if allowed[names[before], names[members]][changes].sum() >= 0.8 * changes.sum():
        return names[members]
    return (places * states).astype(int)


def _arranged(members: np.ndarray, before: np.ndarray, allowed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Name the clusters so that the topology allows as many as it can of the moves between them."""
    moves = np.zeros(allowed.shape)
    np.add.at(moves, (before, members), 1)
    tries = [_improved(rng.permutation(len(allowed)), moves, allowed) for _ in range(_ARRANGEMENTS)]
    return max(tries, key=lambda names: (moves * allowed[names][:, names]).sum())[members]


def _improved(names: np.ndarray, moves: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Swap the two names that gain most, until none gain."""

    def crossed(matrix: np.ndarray) -> np.ndarray:
        return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T

    while True:
        permitted = allowed[names][:, names].astype(float)
        gains = crossed(moves) * crossed(permitted) - crossed(moves @ permitted.T + moves.T @ permitted)
        pair = list(np.unravel_index(gains.argmax(), gains.shape))
        if gains.max() < 0.5:
            return names
        names[pair] = names[pair[::-1]]
