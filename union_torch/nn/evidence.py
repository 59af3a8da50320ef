"""What a model makes of each stream, in the form that union layers read."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from union_torch.functional import UnionScores, log_union
from union_torch.functional._checks import surely_no_nan
from union_torch.functional.union import class_average, fused_marginal, mark_absent
from union_torch.kernels import backends
from union_torch.kernels.logspace import finite_or_zero
from union_torch.kernels.marginal_union import MAX_STREAMS
from union_torch.nn._streams import checked_scores


class Faults(NamedTuple):
    """What a model expects of a corrupt stream.

    Attributes:
        wild: Each stream's log-density if it has left the data, ``(..., streams)``.
        cost: Of dropping each stream, in nats, ``(streams,)``.
    """

    wild: Tensor
    cost: Tensor


def fault_density(average: Tensor, wild: Tensor) -> Tensor:
    """Half of the faults are wild. Half look like some class, as a stale reading does."""
    return average.logaddexp(wild) - math.log(2)


class Evidence(ABC):
    """Per-stream log scores for some classes, which may be too many to store, such as those of every Gaussian."""

    faults: Faults | None = None

    @property
    @abstractmethod
    def num_streams(self) -> int: ...

    @property
    def rows(self) -> torch.Size | None:
        """The leading dimensions of the scores, if they are known. A layer checks masks against them."""
        return None

    @abstractmethod
    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        """The union sums ``(..., classes, max_order + 1)``, of each stream's score times its weight, less its offset.

        Args:
            max_order: The most streams to drop.
            offsets: ``(..., streams)``. An offset of ``inf`` makes the stream impossible.
            weights: ``(streams,)`` or ``(batch, streams)``.
        """

    @abstractmethod
    def per_stream(self, *, coarse: bool = False) -> Tensor:
        """Each stream's score alone, ``(..., classes, streams)``. With ``coarse``, a cheap approximation will do."""

    def without_absent(self, mask: Tensor | None) -> tuple[Self, Tensor | None]:
        """Evidence in which the absent streams hold harmless values, and the mask less the streams that hold a NaN."""
        return self, mask

    def union_of_present(
        self, mask: Tensor, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """The ``union`` of the streams in the mask. Orders are capped to keep one, and it is zero if there is none."""
        # The absent ones are made impossible, and dropped on top of the order.
        last = self.num_streams - 1
        offsets = torch.where(mask, 0.0, math.inf) if offsets is None else mark_absent(offsets, mask)
        union = self.union(last, offsets, weights)
        absent = (~mask).sum(-1)[..., None, None]
        orders = (absent + torch.arange(max_order + 1, device=mask.device)).clamp_max(last)
        return torch.where(absent > last, 0, union.gather(-1, orders.expand(*union.shape[:-1], -1)))

    def class_average(self) -> Tensor:
        """The log of each stream's mean likelihood over the classes, ``(..., streams)``."""
        return class_average(self.per_stream())

    def background(self, average: Tensor) -> Tensor:
        """The score of each stream if it is dropped, given the ``class_average``, for a caller who has none."""
        return average if self.faults is None else fault_density(average, self.faults.wild) - self.faults.cost

    def marginal(self, offsets: Tensor, mask: Tensor | None) -> UnionScores | None:
        """The marginal union of all the orders, if there is a fused operator for it."""
        return None

    def corruption(self, offsets: Tensor, mask: Tensor | None) -> Tensor | None:
        """The probability that each stream is corrupt, ``(..., streams)``, if there is a fused operator for it."""
        return None


def both(mask: Tensor | None, other: Tensor) -> Tensor:
    """The streams that are in an optional mask and in another."""
    return other if mask is None else mask & other


def marginal_backend(backend: str | None, tensor: Tensor, streams: int) -> str | None:
    """The compiled back end that can do the marginal union here, if any."""
    chosen = backends.choose(backend, tensor)
    return chosen if chosen != "reference" and 0 < streams <= MAX_STREAMS else None


@dataclass(frozen=True)
class StreamScores(Evidence):
    """Evidence that is stored, as ``scores (..., classes, streams)``."""

    scores: Tensor
    backend: str | None = None
    faults: Faults | None = None

    def __post_init__(self) -> None:
        checked_scores(self.scores)

    @property
    def num_streams(self) -> int:
        return self.scores.shape[-1]

    @property
    def rows(self) -> torch.Size:
        return self.scores.shape[:-2]

    def class_average(self) -> Tensor:
        return class_average(self.scores, self.backend)

    def without_absent(self, mask: Tensor | None) -> tuple[Self, Tensor | None]:
        if not surely_no_nan(self.scores):
            mask = both(mask, ~self.scores.isnan().any(-2))
        return self.zeroed(mask), mask

    def zeroed(self, mask: Tensor | None) -> Self:
        return self if mask is None else replace(self, scores=torch.where(mask[..., None, :], self.scores, 0))

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        return log_union(self._adjusted(offsets, weights), max_order, backend=self.backend)

    def union_of_present(
        self, mask: Tensor, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None
    ) -> Tensor:
        """It needs no higher orders: an absent stream scores so far above the rest that no subset without it counts."""
        if 2 * max_order >= self.num_streams - 1:
            return super().union_of_present(mask, max_order, offsets, weights)
        scores = self._adjusted(offsets, weights)
        present = mask[..., None, :]
        if not max_order:
            return log_union(torch.where(present, scores, 0), 0, backend=self.backend)
        best = torch.where(present, scores.detach(), -math.inf).amax(-1, keepdim=True)
        stand_in = finite_or_zero(best) + math.log(self.num_streams**2 / torch.finfo(scores.dtype).eps)
        union = log_union(torch.where(present, scores, stand_in), max_order, backend=self.backend)
        count = present.sum(-1, keepdim=True)
        orders = torch.arange(max_order + 1, device=mask.device).minimum(count - 1).clamp_min(0)
        union = union.gather(-1, orders.expand(*union.shape[:-1], -1)) - (self.num_streams - count) * stand_in
        return torch.where(count > 0, union, 0)

    def _adjusted(self, offsets: Tensor | None, weights: Tensor | None) -> Tensor:
        scores = self.per_stream()
        if weights is not None:
            weights = weights.view(*weights.shape[:-1], *[1] * (scores.dim() - weights.dim()), -1)
            impossible = scores == -math.inf  # Kept out of the product, or the weights' gradient would be NaN.
            scores = (scores.masked_fill(impossible, 0) * weights).masked_fill(impossible & (weights != 0), -math.inf)
        if offsets is not None:
            offsets = offsets[..., None, :]
            scores = (scores - offsets).masked_fill(offsets == math.inf, -math.inf)
        return scores

    def marginal(self, offsets: Tensor, mask: Tensor | None) -> UnionScores | None:
        backend = marginal_backend(self.backend, self.scores, self.num_streams)
        return None if backend is None else fused_marginal(self.scores, offsets, mask, backend)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.scores.float() if self.scores.dtype in (torch.float16, torch.bfloat16) else self.scores


@dataclass(frozen=True)
class EvidenceWithPrior(Evidence):
    """Evidence together with the prior ``log_odds (..., streams)`` that each stream is clean."""

    evidence: Evidence
    log_odds: Tensor

    @property
    def num_streams(self) -> int:
        return self.evidence.num_streams

    @property
    def rows(self) -> torch.Size | None:
        return self.evidence.rows

    def without_absent(self, mask: Tensor | None) -> tuple[Self, Tensor | None]:
        evidence, mask = self.evidence.without_absent(mask)
        return replace(self, evidence=evidence), mask

    def class_average(self) -> Tensor:
        return self.evidence.class_average()

    def background(self, average: Tensor) -> Tensor:
        return self.evidence.background(average)

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        return self.evidence.union(max_order, -self.log_odds if offsets is None else offsets - self.log_odds, weights)

    def marginal(self, offsets: Tensor, mask: Tensor | None) -> UnionScores | None:
        return self.evidence.marginal(offsets - self.log_odds, mask)

    def corruption(self, offsets: Tensor, mask: Tensor | None) -> Tensor | None:
        return self.evidence.corruption(offsets, mask)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.evidence.per_stream(coarse=coarse)


@dataclass(frozen=True)
class ShiftedEvidence(EvidenceWithPrior):
    """Evidence with ``log_odds (streams,)`` added to each stream's own score, as the Jacobian of a transform is."""

    def class_average(self) -> Tensor:
        return self.evidence.class_average() + self.log_odds

    def corruption(self, offsets: Tensor, mask: Tensor | None) -> Tensor | None:
        return self.evidence.corruption(offsets - self.log_odds, mask)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.evidence.per_stream(coarse=coarse) + self.log_odds

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        shifts = self.log_odds if weights is None else (self.log_odds * weights)[..., None, :]
        return self.evidence.union(max_order, -shifts if offsets is None else offsets - shifts, weights)
