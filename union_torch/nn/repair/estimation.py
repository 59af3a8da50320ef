"""Fitting a ``FactorMixture`` to standardised rows by EM. Here the rows are the first axis."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch.nn._layout import Layout
from union_torch.nn.fitting.clusters import Spread, find_clusters, nearest
from union_torch.nn.repair.factors import DEGREES

_CLUSTERED_ROWS = 3000
_FEWEST_ROWS = 25  # A component of fewer would learn its rows by heart.
_LEAST_GAIN = 0.0025  # In nats for a row.


class Students(NamedTuple):
    """A mixture with full matrices.

    Attributes:
        counts: The rows of each component, ``(K,)``.
        means: ``(K, D)``.
        scatters: ``(K, D, D)``.
        favours: By how much each weight is multiplied when streams are judged, ``(K,)``.
    """

    counts: Tensor
    means: Tensor
    scatters: Tensor
    favours: Tensor

    def joined(self, other: "Students") -> "Students":
        return Students(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def only(self, chosen: Tensor) -> "Students":
        return Students(*(field[chosen] for field in self))

    def weigh(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Each component's joint log-density but for a constant, and each row's weight in it, ``(K, rows)``."""
        roots = torch.linalg.cholesky(self.scatters)
        inverses = torch.linalg.solve_triangular(roots, torch.eye(rows.shape[1]).to(roots), upper=False).to(rows)
        distances = torch.stack(
            [
                torch.linalg.vector_norm((rows - mean) @ inverse.T, dim=1).square()
                for mean, inverse in zip(self.means.to(rows), inverses, strict=True)
            ]
        )
        offsets = self.counts.log() - roots.diagonal(dim1=1, dim2=2).log().sum(1)
        degrees = DEGREES + rows.shape[1]
        return offsets[:, None].to(rows) - degrees / 2 * (distances / DEGREES).log1p(), degrees / (DEGREES + distances)


class Sample:
    """Rows to fit, in which NaN is missing. The gaps are drawn again in each step of EM, given the rest of their row.

    Args:
        rows: ``(rows, D)``, standardised.
        floor: What is added to each scatter, ``(D, D)``.
    """

    def __init__(self, rows: Tensor, floor: Tensor) -> None:
        self.gaps = rows.isnan()
        self.rows = rows.nan_to_num(0).contiguous()
        self.floor = floor

    def clustered(self, count: int, rng: np.random.Generator) -> Tensor:
        """Each row's cluster, of up to ``count``."""
        rows = self.rows.double().numpy()
        few = rows[rng.permutation(len(rows))[:_CLUSTERED_ROWS]]
        ones = np.ones(rows.shape[1])
        spread = Spread(0 * ones, ones, self.floor.diag().double().numpy())
        return torch.from_numpy(nearest(rows, find_clusters(few, np.ones(len(few)), count, spread, [ones], rng)))

    def start(self, members: Tensor, pooled: Tensor | None = None) -> Students:
        """A component for each group of ``members``. A ``pooled`` scatter that is given stands in for their own."""
        shares = (members == members.unique()[:, None]).to(self.rows)
        return self._maximise(shares, torch.ones_like(shares), pooled)

    def improve(self, students: Students, iterations: int, pooled: Tensor | None = None) -> Students:
        best = -math.inf
        for _ in range(iterations):
            joint, weights = students.weigh(self.rows)
            likelihood = float(joint.logsumexp(0).mean())
            self._draw_gaps(students, joint.argmax(0), weights)
            students = self._maximise((joint - joint.amax(0)).clamp_min(-30).softmax(0), weights, pooled)
            if abs(likelihood - best) < _LEAST_GAIN:
                break
            best = likelihood
        return students

    def _maximise(self, shares: Tensor, weights: Tensor, pooled: Tensor | None) -> Students:
        """Each scatter is shrunk towards the pooled one, by as many rows as there are features."""
        found = []
        least = 0.5 if pooled is not None else min(_FEWEST_ROWS, len(self.rows) / len(shares) / 2)
        for share, weight in zip(shares, weights, strict=True):
            places = (share > 1e-3).nonzero()[:, 0]
            count = share[places].sum().double()
            if count > least:
                weight = (share * weight)[places].double()
                rows = self.rows[places].double()
                mean = weight @ rows / weight.sum()
                spread = (rows - mean) * (weight / weight.sum()).sqrt()[:, None]
                found.append((count, mean, spread.T @ spread))
        counts, means, scatters = (torch.stack(parts) for parts in zip(*found, strict=True))
        size = means.shape[1]
        if pooled is None:
            pooled = pooled_scatter(counts, scatters)
            pooled = pooled.lerp(pooled.diag().diag(), min(1, size / len(self.rows)) ** 2)
        variances = scatters.diagonal(dim1=1, dim2=2)
        targets = pooled + (variances - pooled.diag()).relu().diag_embed()
        scatters = scatters.lerp(targets, (size / (size + counts))[:, None, None])
        scatters = scatters + self.floor + (1e-5 * variances).diag_embed()
        return Students(counts, means, scatters, torch.ones_like(counts))

    def _draw_gaps(self, students: Students, members: Tensor, weights: Tensor) -> None:
        """One sweep of a Gibbs sampler."""
        features = self.gaps.any(0).nonzero()[:, 0].tolist()
        precisions = torch.linalg.inv(students.scatters) if features else students.scatters
        for feature in features:
            places = self.gaps[:, feature].nonzero()[:, 0]
            chosen = members[places]
            precision = precisions[chosen, feature]
            pull = ((self.rows[places] - students.means[chosen]) * precision).sum(1)
            noise = torch.randn(len(places)) * (precision[:, feature] / weights[chosen, places]).sqrt()
            self.rows[places, feature] += ((noise - pull) / precision[:, feature]).to(self.rows)


def pooled_scatter(counts: Tensor, scatters: Tensor) -> Tensor:
    return (scatters * counts[:, None, None]).sum(0) / counts.sum()


def with_factors(students: Students, layout: Layout, ranks: list[int]) -> Iterator[dict[str, Tensor]]:
    """The parameters of a ``FactorMixture`` of each rank, by factor analysis of the scatters.

    It starts from what the other streams cannot explain of each (Jöreskog 1969), and EM refines that.
    """
    scatters = students.scatters
    roots = [torch.linalg.cholesky(block) for block in _own_blocks(torch.linalg.inv(scatters), layout)]
    whitening = [root.mT for root in roots]
    spreads, axes = torch.linalg.eigh(_apply(whitening, _apply(whitening, scatters, layout).mT, layout))
    axes = _apply([torch.linalg.inv(block) for block in whitening], axes, layout)
    own = _own_blocks(scatters, layout)
    for rank in ranks:
        left = spreads[:, :-rank].mean(1)[:, None, None]
        loadings = axes[..., -rank:] * (spreads[:, None, -rank:] - left).clamp_min(1e-3 * left).sqrt()
        noise = [torch.cholesky_inverse(root) * left[..., None] for root in roots]
        for _ in range(10):
            weighted = _apply([torch.linalg.inv(block) for block in noise], loadings, layout)
            covariance = torch.linalg.inv(torch.eye(rank) + loadings.mT @ weighted)
            regression = weighted @ covariance
            crossed = scatters @ regression
            # Scaled so that the factors have unit variance, which converges much sooner (Liu, Rubin and Wu 1998).
            root = torch.linalg.cholesky(covariance + regression.mT @ crossed)
            loadings = torch.linalg.solve_triangular(root, crossed.mT, upper=False).mT
            noise = [block - part @ part.mT for block, part in zip(own, layout.split(loadings), strict=True)]
        yield {
            "log_weights": (students.favours * students.counts / students.counts.sum()).log()[:, None],
            "log_favours": students.favours.log()[:, None],
            "means": students.means[..., None],
            "loadings": loadings,
            "noise": torch.cat([block.flatten(1) for block in noise], 1),
        }


def _own_blocks(matrices: Tensor, layout: Layout) -> list[Tensor]:
    """Of ``(K, D, D)``, each stream's part of the diagonal, as a ``(K, streams, size, size)`` for each block."""
    places = layout.split(torch.arange(matrices.shape[1])[:, None])
    return [matrices[:, place, place.mT] for place in places]


def _apply(blocks: list[Tensor], matrices: Tensor, layout: Layout) -> Tensor:
    return layout.join([block @ part for block, part in zip(blocks, layout.split(matrices), strict=True)])
