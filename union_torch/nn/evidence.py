"""What a model makes of each stream, in the form that union layers read."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from union_torch.functional import log_union


class Evidence(ABC):
    """Per-stream log scores for some classes, which may be too many to store, such as those of every Gaussian."""

    @property
    @abstractmethod
    def num_streams(self) -> int: ...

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


@dataclass(frozen=True)
class StreamScores(Evidence):
    """Evidence that is stored, as ``scores (..., classes, streams)``."""

    scores: Tensor
    backend: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.scores, Tensor) or self.scores.dim() < 2:
            found = tuple(self.scores.shape) if isinstance(self.scores, Tensor) else type(self.scores).__name__
            raise ValueError(f"scores must be a tensor (..., classes, streams), not {found}")

    @property
    def num_streams(self) -> int:
        return self.scores.shape[-1]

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

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        return self.evidence.union(max_order, -self.log_odds if offsets is None else offsets - self.log_odds, weights)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.evidence.per_stream(coarse=coarse)
