"""Fitting a mixture to the rows of each class."""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch._devices import send
from union_torch.nn.fitting.arrays import as_labels, as_tensor, has_gaps, is_array, readable_again
from union_torch.nn.fitting.clusters import Spread, find_clusters, spread_of
from union_torch.nn.fitting.reservoir import Reservoir, scramble
from union_torch.nn.fitting.statistics import Statistics

if TYPE_CHECKING:
    from union_torch.nn.gmm import DiagonalGMM

_JOINED_ROWS = 1 << 14  # A loader's batches are joined up to this many, since each step has a fixed cost.


class ClassRows(NamedTuple):
    label: int
    rows: Tensor
    weights: Tensor


class LabelledRows:
    """Tensors or a loader, which can be read again and again as ``ClassRows``."""

    def __init__(self, gmm: "DiagonalGMM", features: Any, labels: Any, weights: Any) -> None:
        self._classes, _, self._size = gmm.means.shape
        self._loader = None
        if is_array(features) or (isinstance(features, list) and labels is not None):
            self._groups = self._by_class([self._checked(features, labels, weights)])
        elif labels is not None or weights is not None:
            raise ValueError("give a loader's labels and weights in its batches, as (rows, labels, weights)")
        else:
            self._loader = readable_again(features)

    def __iter__(self) -> Iterator[ClassRows]:
        if self._loader is None:
            yield from self._groups
            return
        waiting = []
        count = 0
        for batch in self._loader:
            parts = batch if isinstance(batch, list | tuple) else [batch]
            if not 0 < len(parts) <= 3 or not is_array(parts[0]):
                raise TypeError(
                    f"a batch must be rows, or (rows, labels), or (rows, labels, weights), not {type(batch)}"
                )
            waiting.append(self._checked(*parts))
            count += len(waiting[-1][0])
            if count >= _JOINED_ROWS:
                yield from self._by_class(waiting)
                waiting = []
                count = 0
        if waiting:
            yield from self._by_class(waiting)

    def _checked(self, features: Any, labels: Any = None, weights: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        """Flat rows where they were, with their labels and weights on the host."""
        rows = as_tensor(features)
        shape = rows.shape[:-1]
        if rows.shape[-1:] != (self._size,):
            raise ValueError(f"features are {tuple(rows.shape)}, but the streams add up to {self._size}")
        if labels is None and self._classes > 1:
            raise ValueError(f"there are {self._classes} classes, so fit needs labels")
        if labels is None:
            labels = torch.zeros(shape, dtype=torch.long, device="cpu")
        labels = as_labels(labels, shape).cpu()
        if self._classes == 1 and self._loader is not None:  # Its labels are for some other model.
            labels = labels.clamp_max(0)
        weights = torch.ones(shape, device="cpu") if weights is None else as_tensor(weights).cpu()
        if weights.shape != shape:
            raise ValueError(f"weights must be {tuple(shape)}, one for each row, not {tuple(weights.shape)}")
        return rows.reshape(-1, self._size), labels.flatten(), weights.flatten().double()

    def _by_class(self, batches: list[tuple[Tensor, Tensor, Tensor]]) -> list[ClassRows]:
        rows, labels, weights = batches[0] if len(batches) == 1 else map(torch.cat, zip(*batches, strict=True))
        if not ((weights >= 0) & (weights < math.inf)).all():
            raise ValueError("weights must be finite, and 0 or more")
        labels = labels.masked_fill(weights == 0, -1).clamp_min(-1)
        counts = (labels + 1).bincount(minlength=1).tolist()
        if len(counts) > self._classes + 1:
            raise ValueError(f"there are {self._classes} classes, but labels hold {len(counts) - 2}")
        if max(counts) < len(rows):
            order = labels.argsort(stable=True)
            rows = rows[send(order, rows.device)]
            weights = weights[order]
        groups = zip(range(-1, self._classes), rows.split(counts), weights.split(counts), strict=False)
        return [ClassRows(*group) for group in groups if group[0] >= 0 and len(group[1])]


class ClassSample:
    """A sample of one class's rows, and those with the lowest and highest value of each feature.

    A sample alone would miss a lone wild row, which would then stretch a Gaussian that other rows need.
    """

    def __init__(self, limit: int, seed: int) -> None:
        self._reservoir = Reservoir([limit])
        self._seed = seed
        self._extremes: list[Tensor] = []
        self.count = 0
        self.weight = 0.0
        self.missing = False

    def add(self, rows: Tensor, weights: Tensor) -> None:
        keys = scramble(np.arange(self.count, self.count + len(rows)), self._seed)
        groups = np.zeros(len(rows), int)
        places = self._reservoir.wanted(keys, groups)
        self._reservoir.add(keys[places], groups[places], rows[places].double().numpy(), weights.numpy()[places])
        self.count += len(rows)
        self.weight += float(weights.sum())
        self.missing |= has_gaps(rows)
        self._extremes = _extremes(rows, weights, self._extremes)

    def drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the sample alone, and their weights."""
        _, _, rows, weights = self._reservoir.fields
        return rows, weights

    def with_extremes(self) -> tuple[np.ndarray, np.ndarray]:
        rows, weights = self.drawn()
        if len(rows) == self.count:
            return rows, weights
        extremes, their_weights = (part.double().numpy() for part in self._extremes)
        return np.vstack([rows, extremes]), np.hstack([weights * self.count / len(rows), their_weights])


def _extremes(rows: Tensor, weights: Tensor, before: list[Tensor]) -> list[Tensor]:
    """The rows that hold each feature's lowest and highest value, among these and those before, and their weights."""
    places = []
    columns = rows.T.contiguous()
    for sign in (1, -1):
        values = (sign * columns).nan_to_num_(-math.inf)
        if before:  # Finding a place is much slower than finding a value.
            values = values[values.amax(1) > (sign * before[0]).nan_to_num_(-math.inf).amax(0)]
        places.append(values.max(1).indices)
    chosen = torch.cat(places).unique()
    if not before:
        return [rows[chosen], weights[chosen]]
    return _extremes(torch.cat([before[0], rows[chosen]]), torch.cat([before[1], weights[chosen]]), [])


def survey(gmm: "DiagonalGMM", data: Iterable[ClassRows], seed: int) -> list[ClassSample]:
    classes, gaussians, _ = gmm.means.shape
    samples = [ClassSample(sample_size(gaussians, classes), seed) for _ in range(classes)]
    for label, rows, weights in data:
        for part in zip(rows.cpu().split(_JOINED_ROWS), weights.split(_JOINED_ROWS), strict=True):
            samples[label].add(*part)
    for label, sample in enumerate(samples):
        if not sample.count:
            raise ValueError(f"class {label} has no rows to fit")
    return samples


def sample_size(clusters: int, groups: int = 1) -> int:
    """How many rows to keep of each of some groups, to find so many clusters in it."""
    return max(1024 // groups, 256, 64 * clusters)


def start_class(
    gmm: "DiagonalGMM", label: int, rows: np.ndarray, weights: np.ndarray, spread: Spread, rng: np.random.Generator
) -> None:
    """Give one class's Gaussians the clusters of its rows. Any that there are too few distinct rows for are unused."""
    all_weights = torch.atleast_3d(gmm.log_weights)
    gaussians = gmm.means.shape[1]
    means = np.tile(spread.centre, (gaussians, 1))
    variances = np.tile(spread.width**2, (gaussians, 1))
    shares = np.zeros(all_weights.shape[1:])
    for number, columns in enumerate(gmm.mixture_columns):
        part = Spread(*(measure[columns] for measure in spread))
        own_units = np.full_like(part.width, np.median(part.width))
        clusters = find_clusters(rows[:, columns], weights, gaussians, part, [part.width, own_units], rng)
        found = len(clusters.means)
        means[:found, columns] = clusters.means
        variances[:found, columns] = np.where(np.isnan(rows[:, columns]).all(0), part.width**2, clusters.variance)
        shares[:found, number] = np.bincount(clusters.members, weights) / weights.sum()
    device = gmm.means.device
    gmm.means[label] = send(torch.from_numpy(means), device)
    gmm.log_variances[label] = send(torch.from_numpy(variances).clamp_min(gmm.variance_floor).log(), device)
    all_weights[label] = send(torch.from_numpy(shares).log(), device)


def iterate(
    gmm: "DiagonalGMM", data: Iterable[ClassRows], samples: list[ClassSample], added_variance: Tensor
) -> Iterator[np.ndarray]:
    """Take steps of EM for ever, giving each class's mean log-likelihood from before the step, on the host."""
    device = gmm.means.device
    totals = np.array([sample.weight for sample in samples])
    while True:
        statistics = Statistics(gmm, missing=any(sample.missing for sample in samples))
        likelihoods = statistics.counts.new_zeros(len(samples))
        for label, rows, weights in data:
            sample = samples[label]
            weights = weights * (sample.count / sample.weight)  # So that a count means rows, whatever their scale.
            share = statistics.add_rows(send(rows, device), send(weights, device), label)
            likelihoods[label] += share * (sample.weight / sample.count)
        statistics.update(0.0, added_variance)
        yield likelihoods.cpu().numpy() / totals


def overall_spread(samples: list[ClassSample]) -> Spread:
    return spread_of(np.vstack([sample.with_extremes()[0] for sample in samples]))
