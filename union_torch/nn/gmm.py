"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor, nn

from union_torch.functional import gmm_union
from union_torch.nn.unions import Evidence


class DiagonalGMM(nn.Module):
    """A mixture for each class, whose Gaussians each span all the streams.

    Args:
        classes: How many mixtures there are.
        gaussians: The most Gaussians in each. One whose log-weight is ``-inf`` is unused and costs nothing.
        streams: The sizes of the consecutive streams of the features.
        backend: As in :func:`~union_torch.functional.gmm_union`.
    """

    def __init__(self, classes: int, gaussians: int, streams: Sequence[int], *, backend: str | None = None) -> None:
        super().__init__()
        if min(classes, gaussians, *streams) < 1 or not streams:
            raise ValueError(
                f"classes, gaussians and stream sizes must be positive, not {classes}, {gaussians}, {streams}"
            )
        self.streams, self.backend = list(streams), backend
        self.means = nn.Parameter(torch.randn(classes, gaussians, sum(streams)))
        self.log_variances = nn.Parameter(torch.zeros(classes, gaussians, sum(streams)))
        self.log_weights = nn.Parameter(torch.full((classes, gaussians), -math.log(gaussians)))

    def forward(self, features: Tensor) -> Tensor:
        """Each class's log-likelihood: ``(..., D) -> (..., classes)``."""
        return self.union(features, 0).squeeze(-1)

    def union(self, features: Tensor, max_order: int, stream_offsets: Tensor | None = None) -> Tensor:
        """Each class's union log-likelihoods: ``(..., D) -> (..., classes, max_order + 1)``.

        The weights are normalised first, so that gradient steps keep each mixture a density.
        """
        return gmm_union(
            features,
            self.means,
            self.log_variances,
            self.log_weights.log_softmax(-1),
            self.streams,
            max_order,
            stream_offsets=stream_offsets,
            backend=self.backend,
        )

    def evidence(self, features: Tensor) -> Evidence:
        """What to give a union layer so that it uses the fused operator: ``layer(gmm.evidence(features))``."""
        return Evidence(len(self.streams), partial(self.union, features))

    def extra_repr(self) -> str:
        return f"classes={self.means.shape[0]}, gaussians={self.means.shape[1]}, streams={self.streams}"
