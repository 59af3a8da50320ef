"""What a model makes of each stream, in the form that union layers read."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from union_torch.functional import UnionScores, log_union
from union_torch.functional.union import class_average, fused_marginal
from union_torch.kernels import backends
from union_torch.kernels.marginal import MAX_STREAMS
from union_torch.nn._streams import checked_scores


class Evidence(ABC):
    """Per-stream log scores for some classes, which may be too many to store, such as those of every Gaussian."""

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

    def class_average(self) -> Tensor:
        """The log of each stream's mean likelihood over the classes, ``(..., streams)``."""
        return class_average(self.per_stream())

    def marginal(self, offsets: Tensor, mask: Tensor | None) -> UnionScores | None:
        """The marginal union of all the orders, if there is a fused operator for it."""
        return None

    def corruption(self, offsets: Tensor, mask: Tensor | None) -> Tensor | None:
        """The probability that each stream is corrupt, ``(..., streams)``, if there is a fused operator for it."""
        return None


def marginal_backend(backend: str | None, tensor: Tensor, streams: int) -> str | None:
    """The compiled back end that can do the marginal union here, if any."""
    chosen = backends.choose(backend, tensor)
    return chosen if chosen != "reference" and 0 < streams <= MAX_STREAMS else None


@dataclass(frozen=True)
class StreamScores(Evidence):
    """Evidence that is stored, as ``scores (..., classes, streams)``."""

    scores: Tensor
    backend: str | None = None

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

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        scores = self.per_stream()
        if weights is not None:
            weights = weights.view(*weights.shape[:-1], *[1] * (scores.dim() - weights.dim()), -1)
            impossible = scores == -math.inf  # Kept out of the product, or the weights' gradient would be NaN.
            scores = (scores.masked_fill(impossible, 0) * weights).masked_fill(impossible & (weights != 0), -math.inf)
        if offsets is not None:
            offsets = offsets[..., None, :]
            scores = (scores - offsets).masked_fill(offsets == math.inf, -math.inf)
        return log_union(scores, max_order, backend=self.backend)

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

    def class_average(self) -> Tensor:
        return self.evidence.class_average()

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
