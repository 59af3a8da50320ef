"""Each stream's likelihood over its density when corrupt, and the union of streams that fail independently.

With a probability ``keep`` that each stream is clean, the sum over every subset is a product over the streams, of
``keep * ratio + 1 - keep``. So its cost is linear in the streams. The rows are the last axis throughout.
"""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from union_torch.functional._checks import compute_dtype, surely_finite
from union_torch.functional.expansion import Terms, central_mean, evaluate, polynomial, slices
from union_torch.functional.features import project
from union_torch.kernels.logspace import finite_or_zero
from union_torch.nn.evidence import fault_density
from union_torch.nn.mixtures import Mixtures, chunk_values

LEAST_COST, _MOST_COST = 4.0, 30.0
_REACH = 50.0  # No log-ratio counts for more than this, either way, so that float32 holds every ratio.


def gaussian_scores(mixtures: Mixtures, rows: Tensor, columns: list[slice]) -> Tensor:
    """Each Gaussian's log-density in some parts of ``rows (rows, D)``, as ``(parts, classes, gaussians, rows)``.

    A feature that is NaN or infinite is left out. The squares are expanded, which is safe in float64.
    """
    dtype = compute_dtype(features=rows, means=mixtures.means)
    centre = central_mean(mixtures.means, mixtures.log_weights).double()
    factors = polynomial(mixtures.means, mixtures.log_variances, centre).flatten(1, 2)[:, None]
    terms = Terms.of(rows[None], centre, missing=not surely_finite(rows))
    scores = torch.cat([evaluate(factors[..., part], terms.part(part)).to(dtype) for part in columns])
    return scores.clamp_min(-1e30).unflatten(1, mixtures.means.shape[:2])


def in_chunks(rows: Tensor, values_in_a_row: int, dim: int = 0) -> list[Tensor]:
    """Cut the rows, which lie along ``dim``, so that what is computed from each chunk fits a CPU's cache."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return [rows]
    return list(rows.split(max(64, chunk_values(rows.device) // values_in_a_row), dim))


class Ratios(NamedTuple):
    """Of some rows.

    Attributes:
        ratios: ``(streams, classes, gaussians, rows)``.
        log_weights: ``(classes, gaussians, 1)``, or for each stream's own mixture ``(streams, classes, gaussians, 1)``.
        background: The log-density of each stream if it is corrupt, ``(streams, rows)``.
    """

    ratios: Tensor
    log_weights: Tensor
    background: Tensor

    @classmethod
    def of_gaussians(cls, mixtures: Mixtures, rows: Tensor, widening: Tensor | None = None) -> Self:
        """With ``widening (rows,)``, each row sees the variances multiplied by its own factor."""
        columns = slices(list(mixtures.streams))
        scores = gaussian_scores(mixtures, rows, columns)
        if widening is not None:
            present = (rows.abs() < math.inf).to(scores.dtype).T
            heights = -0.5 * (mixtures.log_variances.to(scores.dtype) + math.log(2 * math.pi))
            peaks = torch.stack([project(heights[..., part], present[part]) for part in columns])
            sizes = torch.stack([present[part].sum(0) for part in columns])[:, None, None]
            scores = peaks + (scores - peaks) / widening - sizes * widening.log() / 2
        log_weights = mixtures.log_weights.to(scores.dtype)
        if not mixtures.shared:
            log_weights = log_weights.movedim(-1, 0)[..., None]
        weighted = scores + log_weights if scores.shape[2] > 1 else scores
        return cls._over(scores, log_weights, fault_density(_class_average(weighted), mixtures.wild_scores(rows).T))

    @classmethod
    def of_scores(cls, scores: Tensor) -> Self:
        """From a network's ``scores (rows, classes, streams)``. A stream with a NaN in a row says nothing there."""
        scores = torch.where(scores.isnan().any(1, keepdim=True), 0, scores)
        scores = scores.clamp(-1e30, 1e30).permute(2, 1, 0)[:, :, None].contiguous()
        return cls._over(scores, scores.new_zeros(scores.shape[1], 1, 1), _class_average(scores))

    @classmethod
    def _over(cls, scores: Tensor, log_weights: Tensor, background: Tensor) -> Self:
        return cls((scores - background[:, None, None]).clamp(-_REACH, _REACH).exp(), log_weights, background)

    def united(self, log_odds: Tensor) -> Tensor:
        """Each class's log-likelihood ``(classes, rows)``, given the ``log_odds (streams, rows)`` of being clean."""
        joint = self.joint(log_odds)
        return (joint.logsumexp(1) if joint.shape[1] > 1 else joint[:, 0]) + self.background.sum(0)

    def joint(self, log_odds: Tensor) -> Tensor:
        """The same for each Gaussian, ``(classes, gaussians, rows)``, less the backgrounds."""
        return self._factors(log_odds).log().sum(0) + self.log_weights

    def verdicts(self, log_odds: Tensor, posteriors: Tensor) -> tuple[Tensor, Tensor]:
        """Judge each stream, given the ``posteriors (classes, rows)`` that came of ``united``.

        Returns:
            The probability that it is clean, and the log of how much better its background explains it than the classes
            that the other streams point to. Both are ``(streams, rows)``.
        """
        factors = self._factors(log_odds)
        posteriors = posteriors[:, None]
        if factors.shape[2] > 1:
            posteriors = posteriors * (factors.log().sum(0) + self.log_weights).softmax(1)
        without = torch.threshold(posteriors, 1e-12, 0.0) / factors  # The posteriors less this stream, up to a scale.
        explained = (without * self.ratios).sum((1, 2))
        gains = without.sum((1, 2)).detach().log() - explained.detach().clamp_min(1e-30).log()
        return (log_odds.sigmoid() * explained).clamp_max(1), gains

    def _factors(self, log_odds: Tensor) -> Tensor:
        log_odds = log_odds[:, None, None]
        return torch.addcmul((-log_odds).sigmoid(), log_odds.sigmoid(), self.ratios)


def _class_average(weighted: Tensor) -> Tensor:
    peak = finite_or_zero(weighted.amax((1, 2), keepdim=True))
    totals = (weighted - peak).clamp_min(-_REACH).exp().sum((1, 2))  # The floor keeps denormals out.
    return totals.log() + peak[:, 0, 0] - math.log(weighted.shape[1])


def gains_of_dropping(mixtures: Mixtures, rows: Tensor, labels: Tensor) -> Tensor:
    """By how many nats each stream's background beats its row's class, ``(streams, rows)``."""
    size = mixtures.means.shape[:2].numel() * len(mixtures.streams)
    gains = []
    for chunk, classes in zip(in_chunks(rows, size), in_chunks(labels, size), strict=True):
        ratios, log_weights, _ = Ratios.of_gaussians(mixtures, chunk)
        gains.append(-(ratios * log_weights.exp()).sum(2).take_along_dim(classes[None, None], 1)[:, 0].log())
    return torch.cat(gains, 1)


def cost_of_dropping(gains: Tensor) -> Tensor:
    """For each stream, the cost at which 1 clean row in 100 would lose it, from ``gains (streams, rows)``."""
    return gains.nanquantile(0.99, 1).nan_to_num(0).clamp(LEAST_COST, _MOST_COST)
