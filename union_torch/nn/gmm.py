"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from union_torch.functional._checks import compute_dtype
from union_torch.functional.estimation import fit_mixture, mean_and_scale
from union_torch.functional.gaussian import spread_streams
from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn.evidence import Evidence
from union_torch.nn.mixtures import Mixtures


@opens_old_pickles
class DiagonalGMM(SizedByStreams):
    """A mixture for each class.

    Args:
        classes: How many mixtures there are.
        gaussians: The most Gaussians in each. One whose log-weight is ``-inf`` is unused and costs nothing.
        streams: The sizes of the consecutive streams of the features.
        per_stream: Whether each stream has a mixture of its own (Ming and Smith 2003). Otherwise each Gaussian spans
            all the streams, and the union is taken inside it (Ming, Lin and Smith 2006).
        variance_floor: No variance counts as less than this, wherever fitting or gradient steps take it.
        backend: As in ``gmm_union``.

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
        variance_floor: float = 0.0,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if min(classes, gaussians, *streams) < 1 or not streams:
            raise ValueError(
                f"classes, gaussians and stream sizes must be positive, not {classes}, {gaussians}, {streams}"
            )
        if not 0 <= variance_floor < math.inf:
            raise ValueError(f"variance_floor must be 0 or more, not {variance_floor}")
        self.streams = list(streams)
        self.variance_floor = variance_floor
        self.backend = backend
        self.means = nn.Parameter(torch.randn(classes, gaussians, sum(streams)))
        self.log_variances = nn.Parameter(torch.zeros(classes, gaussians, sum(streams)))
        shape = (classes, gaussians, len(streams)) if per_stream else (classes, gaussians)
        self.log_weights = nn.Parameter(torch.full(shape, -math.log(gaussians)))

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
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
        floor = self.variance_floor
        log_variances = self.log_variances.clamp_min(math.log(floor)) if floor else self.log_variances
        return Mixtures(self.means, log_variances, log_weights, self.streams, self.backend)

    @torch.no_grad()
    def fit(
        self,
        features: Tensor,
        labels: Tensor | None = None,
        *,
        iterations: int = 30,
        smoothing: float = 1e-4,
        seed: int = 0,
    ) -> Self:
        """Fit each class to its rows by EM, from k-means++, on the device of the model.

        Args:
            features: ``(..., D)``.
            labels: The class of each row, ``(...)``. Those with a negative one are left out. One class needs none.
            iterations: Of EM.
            smoothing: The share of each feature's variance over all the rows that is added in every Gaussian.
            seed: For the start. Torch's own generator is left alone.
        """
        if iterations < 0 or not smoothing > 0:
            raise ValueError(f"iterations must be 0 or more and smoothing positive, not {iterations} and {smoothing}")
        rows, labels = self._labelled(torch.as_tensor(features), labels)
        log_weights = torch.atleast_3d(self.log_weights)
        generator = torch.Generator().manual_seed(seed)
        sizes = self.streams if log_weights.shape[-1] > 1 else [sum(self.streams)]
        overall = mean_and_scale(rows)[1]
        for label in range(len(self.means)):
            class_rows = rows[labels == label]
            centre = class_rows.mean(0)
            parts = [
                fit_mixture(part, self.means.shape[1], iterations, smoothing, generator)
                for part in ((class_rows - centre) / overall).split(sizes, 1)
            ]
            variances = torch.cat([part.variances for part in parts], 1) * overall.square()
            self.means[label] = torch.cat([part.means for part in parts], 1) * overall + centre
            self.log_variances[label] = variances.clamp_min(self.variance_floor).log()
            log_weights[label] = torch.stack([part.log_weights for part in parts], 1)
        return self

    @torch.no_grad()
    def sample(self, count: int = 1, *, generator: torch.Generator | None = None) -> Tensor:
        """Draw rows from every class, ``(count, classes, D)``. As in ``torch.distributions``, they have no gradient."""
        model = self.mixtures()
        classes, _, size = self.means.shape
        noise = torch.randn(classes, count, size, generator=generator, dtype=self.means.dtype, device=self.means.device)
        chosen = torch.multinomial(model.log_weights.exp().mT.flatten(0, 1), max(count, 1), True, generator=generator)
        chosen = chosen[:, :count].unflatten(0, (classes, -1)).mT
        chosen = chosen.expand(-1, -1, size) if model.shared else spread_streams(chosen, self.streams)
        return (model.means.gather(1, chosen) + (model.log_variances.gather(1, chosen) / 2).exp() * noise).movedim(1, 0)

    def _labelled(self, features: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
        """The rows that have a class, and those classes."""
        classes, _, size = self.means.shape
        if features.shape[-1:] != (size,):
            raise ValueError(f"features are {tuple(features.shape)}, but the streams add up to {size}")
        if labels is None and classes > 1:
            raise ValueError(f"there are {classes} classes, so fit needs labels")
        labels = torch.zeros(features.shape[:-1], dtype=torch.long) if labels is None else torch.as_tensor(labels)
        if labels.shape != features.shape[:-1] or labels.is_floating_point():
            raise ValueError(
                f"labels must be integers {tuple(features.shape[:-1])}, not {labels.dtype} {tuple(labels.shape)}"
            )
        labels = labels.to(self.means.device, torch.long).flatten()
        rows = features.to(self.means.device, compute_dtype(means=self.means)).reshape(-1, size)[labels >= 0]
        counts = labels[labels >= 0].bincount(minlength=classes)
        if len(counts) > classes:
            raise ValueError(f"there are {classes} classes, but labels hold {len(counts) - 1}")
        if not counts.all():
            raise ValueError(f"class {int(counts.argmin())} has no rows to fit")
        if not rows.isfinite().all():
            raise ValueError("features hold NaN or infinity; give those rows a negative label")
        return rows, labels[labels >= 0]

    def extra_repr(self) -> str:
        return f"classes={self.means.shape[0]}, gaussians={self.means.shape[1]}, streams={self.streams}"
