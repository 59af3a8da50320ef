"""Fitting one mixture of diagonal Gaussians to rows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional.features import project

_CHUNK_ROWS = 1 << 13
_MIN_COUNT = 1e-3


class Mixture(NamedTuple):
    """``means`` and ``variances (gaussians, D)``, and ``log_weights (gaussians,)``, which are ``-inf`` if unused."""

    means: Tensor
    variances: Tensor
    log_weights: Tensor


def fit_mixture(rows: Tensor, gaussians: int, iterations: int, smoothing: float, generator: torch.Generator) -> Mixture:
    """By EM, from k-means++.

    Args:
        rows: ``(rows, D)``, standardised, as sums of squares are taken about zero.
        gaussians: How many there are. Those beyond the number of distinct rows are unused.
        iterations: Of EM, after the first estimate.
        smoothing: Added to each variance.
        generator: On the CPU, so that every device has the same draws.
    """
    centres = _spread_centres(rows, gaussians, generator)
    # So narrow that each row goes to the nearest centre, and to the first of several alike.
    repeated = (centres[:, None] == centres).all(-1).tril(-1).any(1)
    mixture = Mixture(centres, torch.full_like(centres, 1e-3), (~repeated).to(rows.dtype).log())
    for _ in range(iterations + 1):
        moments = rows.new_zeros(gaussians, 2 * rows.shape[1] + 1)
        for terms, posteriors in _posteriors(rows, mixture):
            moments += project(posteriors.T, terms)
        squares, sums, counts = moments.split(rows.shape[1], 1)
        used = counts > _MIN_COUNT
        means = torch.where(used, sums / counts, 0)
        variances = torch.where(used, squares / counts - means.square(), 1).clamp_min(0) + smoothing
        mixture = Mixture(means, variances, (counts * used / len(rows)).log()[:, 0])
    return mixture


def residuals(rows: Tensor, mixture: Mixture) -> Tensor:
    """Each row less the mean that the mixture expects for it."""
    return rows - torch.cat([project(posteriors, mixture.means) for _, posteriors in _posteriors(rows, mixture)])


def means_of(values: Tensor, rows: Tensor, mixture: Mixture) -> Tensor:
    """Each Gaussian's mean of some other ``values (rows, any)`` of the rows."""
    totals = rows.new_zeros(len(mixture.means), values.shape[1] + 1)
    for part, (terms, posteriors) in zip(values.split(_CHUNK_ROWS), _posteriors(rows, mixture), strict=True):
        totals += project(posteriors.T, torch.cat([part, terms[:, -1:]], 1))
    return totals[:, :-1] / totals[:, -1:].clamp_min(_MIN_COUNT)


def _posteriors(rows: Tensor, mixture: Mixture) -> Iterator[tuple[Tensor, Tensor]]:
    """For each chunk, its squares, values and ones side by side, and its posteriors ``(rows, gaussians)``."""
    means, variances, log_weights = mixture
    constants = -0.5 * (means.square() / variances + variances.log()).sum(1, keepdim=True)
    coefficients = torch.cat([-0.5 / variances, means / variances, constants], 1).T
    for chunk in rows.split(_CHUNK_ROWS):
        terms = torch.cat([chunk.square(), chunk, torch.ones_like(chunk[:, :1])], 1)
        scores = project(terms, coefficients) + log_weights
        scores -= scores.amax(1, keepdim=True)
        yield terms, scores.masked_fill_(scores < -30, -math.inf).softmax(1)  # Denormal numbers are slow.


def _spread_centres(rows: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Each is a row, drawn by its squared distance from the centres so far, as in k-means++."""
    draws = torch.rand(count, 1, generator=generator, device="cpu").to(rows)
    distances = torch.ones_like(rows[:, 0])
    centres = []
    for number, draw in enumerate(draws):
        totals = distances.cumsum(0)
        centres.append(rows[torch.searchsorted(totals, draw * totals[-1]).clamp_max(len(rows) - 1)])
        to_latest = (rows - centres[-1]).square().sum(1)
        distances = to_latest.minimum(distances) if number else to_latest
    return torch.cat(centres)


def mean_and_scale(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's mean and deviation. One that never varies takes the mean deviation of the others."""
    deviations, mean = torch.std_mean(rows, 0, correction=0)
    varies = deviations > 8 * torch.finfo(rows.dtype).eps * mean.abs()
    typical = torch.where(varies.any(), (deviations * varies).sum() / varies.sum(), 1)
    return mean, torch.where(varies, deviations, typical)
