"""The repair layer's mixture: a fixed number of steps of EM, from plain k-means++."""

from collections.abc import Iterator

import torch
from torch import Tensor

from union_torch.functional.features import project
from union_torch.nn._ratios import gaussian_scores, in_chunks
from union_torch.nn.fitting.statistics import MIN_COUNT, Statistics
from union_torch.nn.gmm import DiagonalGMM


@torch.no_grad()
def fit_mixture(
    rows: Tensor, gaussians: int, iterations: int, smoothing: float, generator: torch.Generator
) -> DiagonalGMM:
    """One class's mixture, of ``rows (rows, D)`` that are standardised. ``smoothing`` is added to each variance."""
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):  # A new model draws its means.
        gmm = DiagonalGMM(1, gaussians, [rows.shape[1]])
    gmm = gmm.to(rows)
    centres = _spread_centres(rows, gaussians, generator)
    repeated = (centres[:, None] == centres).all(-1).tril(-1).any(1)
    gmm.means[0] = centres
    gmm.log_variances.fill_(-7)  # So narrow that each row goes to the nearest centre.
    gmm.log_weights[0] = (~repeated).log()
    for _ in range(iterations + 1):
        statistics = Statistics(gmm)
        statistics.add_rows(rows, torch.ones_like(rows[:, 0]), 0)
        statistics.update(0.0, smoothing)
    return gmm


def posteriors(rows: Tensor, gmm: DiagonalGMM) -> Iterator[Tensor]:
    """Each Gaussian's, ``(gaussians, rows)``, for a few rows at a time."""
    model = gmm.mixtures()
    joints = (gaussian_scores(model, chunk, [slice(None)])[0, 0] for chunk in in_chunks(rows, gmm.means.shape[1]))
    return (torch.threshold((joint + model.log_weights[0]).softmax(0), 1e-12, 0.0) for joint in joints)


def residuals(rows: Tensor, gmm: DiagonalGMM) -> Tensor:
    """Each row less the mean that the mixture expects for it."""
    return rows - torch.cat([project(shares.T, gmm.means[0]) for shares in posteriors(rows, gmm)])


def means_of(values: Tensor, rows: Tensor, gmm: DiagonalGMM) -> Tensor:
    """Each Gaussian's mean of some other ``values (rows, any)`` of the rows."""
    values = torch.cat([values, torch.ones_like(values[:, :1])], 1)
    totals = values.new_zeros(gmm.means.shape[1], values.shape[1])
    for shares, part in zip(posteriors(rows, gmm), in_chunks(values, len(totals)), strict=True):
        totals += project(shares, part)
    return totals[:, :-1] / totals[:, -1:].clamp_min(MIN_COUNT)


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
