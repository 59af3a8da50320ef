"""Clustering a sample of rows, which gives EM its start. It is many small steps, so it runs in NumPy, in float64."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

_MOST_ROUNDS = 12
_PATIENCE = 2
_MOST_SPARE = 64
_LEAST_GAIN = 0.005  # In nats for a row. A round that gains less ends the search.


class Spread(NamedTuple):
    """Three measures of each feature, ``(D,)``.

    Attributes:
        centre: Its median.
        width: Its deviation if it has one mode. Far modes and outliers add little to it.
        grain: The variance that its rounding stands for. It keeps a flag from passing for the tightest of clusters.
    """

    centre: np.ndarray
    width: np.ndarray
    grain: np.ndarray


def spread_of(rows: np.ndarray) -> Spread:
    """Of ``rows (rows, D)``, in which NaN is missing."""
    measures = np.zeros((3, rows.shape[1]))
    for feature, column in enumerate(np.sort(rows.T)):
        column = column[: np.searchsorted(column, np.nan)]
        if not len(column):
            raise ValueError(f"feature {feature} is NaN in all the data, so nothing can be learnt of it; leave it out")
        measures[0, feature] = column[len(column) // 2]
        steps = np.diff(column)
        if steps.any():
            gaps = np.diff(column[np.arange(17) * (len(column) - 1) // 16])
            gaps = np.sort(gaps[gaps > 0])
            measures[1, feature] = min(column.std(), 5 * gaps[(len(gaps) - 1) // 2])  # For a Gaussian, both are alike.
            measures[2, feature] = steps[steps > 0].min() ** 2 / 12
    centre, width, grain = measures
    varies = width > 0
    width = np.where(varies, width, width[varies].mean() if varies.any() else 1.0)
    return Spread(centre, width, np.clip(grain, 1e-4 * width**2, width**2))


class Clusters(NamedTuple):
    """The ``means (clusters, D)``, the ``variance (D,)`` within them, and each row's cluster."""

    means: np.ndarray
    variance: np.ndarray
    members: np.ndarray


def find_clusters(
    rows: np.ndarray,
    weights: np.ndarray,
    count: int,
    spread: Spread,
    scales: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> Clusters:
    """Up to ``count`` clusters. The search is run from each of the features' ``scales``, and the tightest result wins.

    Each round draws spare centres where the rows are far from any, as k-means++ does, moves all the centres by k-means,
    and merges the nearest until ``count`` are left. That finds a missed cluster, where k-means alone is stuck.
    The features are then scaled by their deviation within the clusters.
    """
    data = _Rows(rows - spread.centre, weights / weights.sum())
    found = [_search(data, count, scale**2, spread.grain, rng) for scale in scales[: None if count > 1 else 1]]
    best = min(found, key=looseness)
    return best._replace(means=best.means + spread.centre)


def summarise(rows: np.ndarray, weights: np.ndarray, members: np.ndarray, spread: Spread) -> Clusters:
    """The clusters of rows whose ``members`` are known. Those with no row are left out."""
    found = _Rows(rows - spread.centre, weights / weights.sum()).summarise(members, spread.grain)
    return found._replace(means=found.means + spread.centre)


def nearest(rows: np.ndarray, clusters: Clusters) -> np.ndarray:
    centre = np.median(clusters.means, 0)
    return _Rows(rows - centre, np.ones(len(rows))).nearest(clusters.means - centre, clusters.variance)


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """NumPy's own would leave its threads spinning, which halves the speed of the EM that follows."""
    return (torch.from_numpy(left) @ torch.from_numpy(right)).numpy()


class _Rows:
    """Weighted rows, in which a missing value counts for nothing."""

    def __init__(self, rows: np.ndarray, weights: np.ndarray) -> None:
        self.present = ~np.isnan(rows)
        self.values = np.where(self.present, rows, 0)
        self.weights = weights
        self._terms = np.hstack([self.values, self.present[:, :1] if self.present.all() else self.present])
        self._weighted = torch.from_numpy(self._terms * weights[:, None])
        self._seen = np.maximum(self._weighted[:, rows.shape[1] :].sum(0).numpy(), 1e-300)

    def nearest(self, means: np.ndarray, variance: np.ndarray) -> np.ndarray:
        squares = means**2 / variance
        if self._terms.shape[1] < 2 * means.shape[1]:
            squares = squares.sum(1, keepdims=True)
        return _product(self._terms, np.hstack([-2 * means / variance, squares]).T).argmin(1)

    def means(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the clusters that have rows, and the rows' clusters among those."""
        used = np.bincount(members) > 0
        members = (used.cumsum() - 1)[members]
        totals = self._weighted.new_zeros(used.sum(), self._terms.shape[1])
        sums = totals.scatter_add_(
            0, torch.from_numpy(members)[:, None].expand_as(self._weighted), self._weighted
        ).numpy()
        size = self.values.shape[1]
        return sums[:, :size] / np.maximum(sums[:, size:], 1e-300), members

    def misfits(self, means: np.ndarray, members: np.ndarray) -> np.ndarray:
        return np.square((self.values - means[members]) * self.present)

    def summarise(self, members: np.ndarray, grain: np.ndarray) -> Clusters:
        means, members = self.means(members)
        return Clusters(means, _product(self.weights, self.misfits(means, members)) / self._seen + grain, members)

    def settle(self, means: np.ndarray, variance: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
        for _ in range(steps):
            means, members = self.means(self.nearest(means, variance))
        return means, members


def _search(data: _Rows, count: int, variance: np.ndarray, grain: np.ndarray, rng: np.random.Generator) -> Clusters:
    best = data.summarise(np.zeros(len(data.values), int), grain)
    failures = 0
    for _ in range(_MOST_ROUNDS if count > 1 else 0):
        distances = _product(data.misfits(best.means, best.members), 1 / variance) * data.weights
        draws = count - len(best.means) + min(count + 2, _MOST_SPARE)
        drawn = np.argsort(-distances / rng.exponential(size=len(distances)))[:draws]
        means, members = data.settle(np.vstack([best.means, data.values[drawn]]), variance, 3)
        means = _merge(means, np.bincount(members, data.weights), variance, count)
        found = data.summarise(data.nearest(data.settle(means, variance, 1)[0], variance), grain)
        gain = looseness(best) - looseness(found)
        if gain > 0 or len(found.means) > len(best.means):
            best = found
        failures = failures + 1 if gain < _LEAST_GAIN else 0
        if failures == _PATIENCE:
            break
        variance = best.variance
    return best


def looseness(clusters: Clusters) -> float:
    """A row's negative log-likelihood in its own cluster, but for a constant."""
    return float(np.log(clusters.variance).sum() / 2)


def _merge(means: np.ndarray, weights: np.ndarray, variance: np.ndarray, count: int) -> np.ndarray:
    """Join the pair that adds least to the squared error, until ``count`` are left (Ward 1963)."""
    points = means / np.sqrt(variance)
    lengths = np.square(points).sum(1)
    costs = (lengths[:, None] + lengths - 2 * _product(points, points.T)) / (1 / weights[:, None] + 1 / weights)
    np.fill_diagonal(costs, np.inf)
    left = np.ones(len(means), bool)
    for _ in range(len(means) - count):
        first, second = divmod(costs.argmin(), len(means))
        joined = weights[first] + weights[second]
        points[first] += (points[second] - points[first]) * weights[second] / joined
        weights[first] = joined
        left[second] = False
        distances = np.square(points - points[first]).sum(1)
        costs[first] = costs[:, first] = np.where(left, distances / (1 / joined + 1 / weights), np.inf)
        costs[second] = costs[:, second] = costs[first, first] = np.inf
    return points[left] * np.sqrt(variance)
