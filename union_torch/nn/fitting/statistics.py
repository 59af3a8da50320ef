"""The two steps of EM for Gaussian mixtures."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from union_torch import _distributed
from union_torch.functional.expansion import Terms, central_mean, evaluate, polynomial
from union_torch.functional.features import rounds_products, without_autocast
from union_torch.functional.gaussian import spread_streams
from union_torch.nn.mixtures import chunk_values

if TYPE_CHECKING:
    from union_torch.nn.gmm import DiagonalGMM

MIN_COUNT = 1e-3  # With fewer frames than this, a class or Gaussian keeps its parameters.
_BITS = math.log2(math.e)  # Scores are kept in base 2, since torch's exp2 is three times as fast as its exp on a CPU.
_NEGLIGIBLE_BITS = -40.0  # Smaller shares are made zero, since their products would be denormal, which is slow.
_FARTHEST = 1000.0  # A squared distance from the centre, in variances, up to which float32 loses no more than 1e-4.


class Statistics:
    """Sufficient statistics of the Gaussians. They are plain sums, so those of several batches or ranks add up.

    Rows are taken a chunk at a time, and only one chunk's responsibilities are ever held.

    Args:
        gmm: The model that they are taken under, and that ``update`` changes.
        missing: Whether the features may hold NaN. Each is left out of its own dimension.
        gaussians: How many of each mixture's Gaussians are in use, if not all.

    Attributes:
        counts: Frames of each Gaussian, ``(classes, gaussians, 1)``, or for each stream if it has its own mixture.
        mean_gradients: Of the log-likelihood, shaped like the means.
        variance_gradients: Of the same, by the log-variances.
    """

    def __init__(self, gmm: "DiagonalGMM", *, missing: bool = False, gaussians: int | None = None) -> None:
        self.gmm = gmm
        self._missing = missing
        self._used = slice(gaussians)
        means = gmm.means.detach()
        log_weights = torch.atleast_3d(gmm.log_weights.detach())
        shapes = log_weights.shape, means.shape, means.shape, means.shape if missing else (0,)
        sizes = [math.prod(shape) for shape in shapes]
        self._all = means.new_zeros(sum(sizes), dtype=torch.float64)
        self.counts, self.mean_gradients, self.variance_gradients, self._present = (
            part.view(shape) for part, shape in zip(self._all.split(sizes), shapes, strict=True)
        )
        self._parts = gmm.mixture_columns
        centre = central_mean(means, log_weights)
        log_variances = gmm.log_variances.detach()[:, self._used].double()
        self._means = means[:, self._used].double() - centre
        self._precisions = (-log_variances).exp()
        dtype = torch.float32 if means.dtype != torch.float64 and self._suits_float32() else torch.float64
        self._centre = centre.to(dtype)
        self._factors = (_BITS * polynomial(means[:, self._used], log_variances, centre)).to(dtype)
        self._log_weights = _BITS * log_weights[:, self._used].to(dtype).log_softmax(1)

    def _suits_float32(self) -> bool:
        """A GPU is not waited for, and takes float64, which TF32 does not touch."""
        if not self._means.is_cpu or rounds_products(self._means.device):
            return False
        in_range = self._precisions.min() > 1e-20 and self._precisions.max() < 1e20
        return bool(in_range and (self._means.square() * self._precisions).max() < _FARTHEST)

    @property
    def frames(self) -> Tensor:
        """Of each class."""
        return self.counts[..., 0].sum(1)

    @property
    def dimension_counts(self) -> Tensor:
        """The counts, in a shape that broadcasts to the means."""
        if self._missing:
            return self._present
        return self.counts if self.counts.shape[-1] == 1 else spread_streams(self.counts, self.gmm.streams)

    def scores(self, features: Tensor, classes: Tensor | None = None) -> Tensor:
        """The log-likelihoods of ``features (batch, frames, D)``, as ``(batch, frames, classes)``.

        ``classes`` picks some for the whole batch, or as ``(batch, classes)`` some for each item.
        """
        rows, factors, log_weights = self._arrange(features, classes)
        scores = factors.new_zeros(*rows.shape[:2], factors.shape[2])
        with without_autocast(rows.device):
            for chunk, number, terms in self._chunks(rows, factors):
                joint = self._joint(terms, factors, log_weights, number)
                totals = joint[:, :, 0] if joint.shape[2] == 1 else _normalise(joint)
                scores[:, chunk].add_(totals.mT, alpha=1 / _BITS)
        return scores.view(*features.shape[:2], -1)

    def add(self, features: Tensor, occupancy: Tensor, classes: Tensor | None = None) -> None:
        """The E step, given how much of each frame belongs to each class, in the shape of ``scores``."""
        self._add(features, occupancy, classes, scored=False)

    def add_rows(self, rows: Tensor, weights: Tensor, label: int) -> Tensor:
        """The E step for ``rows (rows, D)`` of one class. Returns the weighted sum of their log-likelihoods."""
        classes = torch.full((1,), label, device=rows.device)
        return self._add(rows[None], weights[None, :, None], classes, scored=True)

    def _add(self, features: Tensor, occupancy: Tensor, classes: Tensor | None, *, scored: bool) -> Tensor:
        rows, factors, log_weights = self._arrange(features, classes)
        occupancy = occupancy.reshape(*rows.shape[:2], -1).mT[:, :, None]
        sums = torch.zeros_like(factors, dtype=torch.float64)  # Of each of the terms.
        counts = torch.zeros_like(log_weights, dtype=torch.float64)
        total = sums.new_zeros(())
        with without_autocast(rows.device):
            for chunk, number, terms in self._chunks(rows, factors):
                shares = torch.threshold(occupancy[..., chunk].to(factors.dtype), 1e-20, 0.0)
                if scored or factors.shape[3] > 1:
                    within = self._joint(terms, factors, log_weights, number)
                    likelihoods = _normalise(within, shares)
                    if scored:
                        total += (likelihoods * shares[:, :, 0]).sum(dtype=torch.float64)
                    shares = within
                counts[..., number] += shares.sum(-1)
                for target, term in zip(sums[..., self._parts[number]], terms, strict=True):
                    if term is not None:
                        target += (shares.flatten(1, 2) @ term).view_as(target)
        self._gather(sums.flatten(1, 2), counts.flatten(0, 1), classes)
        return total / _BITS

    def _gather(self, sums: Tensor, counts: Tensor, classes: Tensor | None) -> None:
        """Take the sums about each Gaussian's own mean, and add them to those of its class."""
        classes = torch.arange(len(counts), device=counts.device) if classes is None else classes.flatten()
        squares, values, present = sums
        if self._missing:
            self._present[:, self._used].index_add_(0, classes, present)
        else:
            present = counts if len(self._parts) == 1 else spread_streams(counts, self.gmm.streams)
        means = self._means[classes]
        precisions = self._precisions[classes]
        deviations = values - present * means
        spreads = squares - means * (values + deviations)
        self.counts[:, self._used].index_add_(0, classes, counts)
        self.mean_gradients[:, self._used].index_add_(0, classes, deviations * precisions)
        self.variance_gradients[:, self._used].index_add_(0, classes, (spreads * precisions - present) / 2)

    def _arrange(self, features: Tensor, classes: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Rows, factors and log-weights, each with a batch dimension, which is 1 if the items share their classes."""
        if classes is not None and classes.dim() == 2:
            return features, self._factors[:, classes], self._log_weights[classes]
        chosen = slice(None) if classes is None else classes
        return features.flatten(0, 1)[None], self._factors[:, chosen][:, None], self._log_weights[chosen][None]

    def _chunks(self, rows: Tensor, factors: Tensor) -> Iterator[tuple[slice, int, Terms]]:
        """The terms of a few rows at a time, for each mixture's part of the dimensions."""
        _, batch, classes, gaussians, size = factors.shape
        step = max(64, chunk_values(rows.device) // (batch * max(classes * gaussians, size)))
        for start in range(0, rows.shape[1], step):
            chunk = slice(start, start + step)
            terms = Terms.of(rows[:, chunk], self._centre, missing=self._missing)
            for number, columns in enumerate(self._parts):
                yield chunk, number, terms.part(columns)

    def _joint(self, terms: Terms, factors: Tensor, log_weights: Tensor, number: int) -> Tensor:
        """In bits, ``(batch, classes, gaussians, rows)``."""
        offsets = log_weights[..., number, None].flatten(1, 2)
        scores = evaluate(factors[..., self._parts[number]].flatten(2, 3), terms, offsets)
        return scores.unflatten(1, factors.shape[2:4])

    def add_up_ranks(self) -> None:
        _distributed.add_up(self._all)

    @torch.no_grad()
    def update(self, variance_floor: Tensor | float, added_variance: Tensor | float = 0.0) -> None:
        """The M step, in place."""
        gmm = self.gmm
        counts = self.dimension_counts
        variances = gmm.log_variances.double().exp()
        shift = self.mean_gradients * variances / counts
        spread = (2 * self.variance_gradients / counts + 1) * variances - shift.square()
        spread = (spread.clamp_min(0) + added_variance).clamp_min(variance_floor).clamp_min(gmm.variance_floor)
        occupied = counts > MIN_COUNT
        gmm.means.copy_(torch.where(occupied, gmm.means + shift, gmm.means))
        gmm.log_variances.copy_(torch.where(occupied, spread.log(), gmm.log_variances))

        log_weights = torch.atleast_3d(gmm.log_weights)
        log_counts = self.counts.clamp_min(MIN_COUNT**2).log().masked_fill(log_weights.isneginf(), -math.inf)
        visited = self.frames[:, None, None] > MIN_COUNT
        log_weights.copy_(torch.where(visited, log_counts.log_softmax(1), log_weights))


def _normalise(joint: Tensor, occupancy: Tensor | None = None) -> Tensor:
    """Sum over the Gaussians, in bits. Given the occupancy, ``joint`` is left as each Gaussian's share of it."""
    peak = joint.amax(2, keepdim=True)
    totals = torch.threshold_(joint.sub_(peak), _NEGLIGIBLE_BITS, -math.inf).exp2_().sum(2, keepdim=True)
    if occupancy is not None:
        joint.mul_(occupancy / totals)
    return (peak + totals.log2())[:, :, 0]
