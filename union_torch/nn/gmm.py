"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from union_torch.nn.evidence import Evidence
from union_torch.nn.mixtures import Mixtures


class DiagonalGMM(nn.Module):
    """A mixture for each class.

    Args:
        classes: How many mixtures there are.
        gaussians: The most Gaussians in each. One whose log-weight is ``-inf`` is unused and costs nothing.
        streams: The sizes of the consecutive streams of the features.
        per_stream: Whether each stream has a mixture of its own (Ming and Smith 2003). Otherwise each Gaussian spans
            all the streams, and the union is taken inside it (Ming, Lin and Smith 2006).
        backend: As in :func:`~union_torch.functional.gmm_union`.

    Attributes:
        means: ``(classes, gaussians, D)``.
        log_variances: Shaped like the means.
        log_weights: ``(classes, gaussians)``, or ``(classes, gaussians, streams)`` with ``per_stream``.
    """

    def __init__(
        self,
        classes: int,
        gaussians: int,
        streams: Sequence[int],
        *,
        per_stream: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if min(classes, gaussians, *streams) < 1 or not streams:
            raise ValueError(
                f"classes, gaussians and stream sizes must be positive, not {classes}, {gaussians}, {streams}"
            )
        self.streams, self.backend = list(streams), backend
        self.means = nn.Parameter(torch.randn(classes, gaussians, sum(streams)))
        self.log_variances = nn.Parameter(torch.zeros(classes, gaussians, sum(streams)))
        shape = (classes, gaussians, len(streams)) if per_stream else (classes, gaussians)
        self.log_weights = nn.Parameter(torch.full(shape, -math.log(gaussians)))

    def forward(self, features: Tensor) -> Tensor:
        """Each class's log-likelihood: ``(..., D) -> (..., classes)``."""
        return self.union(features, 0).squeeze(-1)

    def union(self, features: Tensor, max_order: int, stream_offsets: Tensor | None = None) -> Tensor:
        """Each class's union log-likelihoods: ``(..., D) -> (..., classes, max_order + 1)``."""
        return self.evidence(features).union(max_order, stream_offsets)

    def evidence(self, features: Tensor, lengths: Tensor | None = None) -> Evidence:
        """What to give a union layer so that it uses the fused operator: ``layer(gmm.evidence(features))``."""
        return self.mixtures().evidence(features)

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance over all the classes, each ``(1, D)``."""
        return self.mixtures().moments()

    def mixtures(self) -> Mixtures:
        """The parameters as a value. The weights are normalised, so gradient steps keep each mixture a density."""
        log_weights = torch.atleast_3d(self.log_weights).log_softmax(1)
        return Mixtures(self.means, self.log_variances, log_weights, self.streams, self.backend)

    def extra_repr(self) -> str:
        return f"classes={self.means.shape[0]}, gaussians={self.means.shape[1]}, streams={self.streams}"
