"""The parameters of Gaussian mixtures as a value, which compensation can transform for each utterance."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from union_torch._lazy import lazy
from union_torch.functional import UnionScores, gmm_union
from union_torch.functional._checks import can_inspect, compute_dtype, surely_finite
from union_torch.functional.features import project
from union_torch.functional.gaussian import (
    check_features,
    gmm_corruption,
    gmm_marginal,
    log_normal,
    log_student,
    spread_streams,
    sum_streams,
)
from union_torch.functional.union import mark_absent
from union_torch.kernels.logspace import logsumexp
from union_torch.kernels.sorting import MAX_SORTED_STREAMS
from union_torch.nn.evidence import Evidence, Faults, StreamScores, both, marginal_backend


def chunk_values(device: torch.device) -> int:
    """How many values to work on at a time. On a CPU the temporaries should fit the cache."""
    return 1 << 19 if device.type == "cpu" else 1 << 25


@dataclass(frozen=True)
class Mixtures:
    """A diagonal Gaussian mixture for each class. Any tensor may have a leading batch dimension.

    Attributes:
        means: ``(classes, gaussians, D)``.
        log_variances: Shaped like the means.
        log_weights: ``(classes, gaussians, 1)`` if each Gaussian spans all the streams, or
            ``(classes, gaussians, streams)`` if each stream has a mixture of its own.
        streams: The sizes of the consecutive streams.
        backend: As in ``gmm_union``.
    """

    means: Tensor
    log_variances: Tensor
    log_weights: Tensor
    streams: Sequence[int]
    backend: str | None = None

    @property
    def shared(self) -> bool:
        return self.log_weights.shape[-1] == 1

    def evidence(self, features: Tensor, lengths: Tensor | None = None, *, faults: Faults | None = None) -> Evidence:
        """What to give a union layer, so that it uses the fused operator."""
        evidence = _GaussianEvidence(self, features, faults)
        if self.shared:
            return evidence
        evidence, mask = evidence.without_absent(None)
        scores = evidence.per_stream()
        if mask is not None:
            scores = torch.where(mask[..., None, :], scores, math.nan)
        return StreamScores(scores, self.backend, faults)

    def collapsed(self) -> Self:
        """One Gaussian for each class, with the mean and variance of its mixture."""
        # What was made in inference mode is no parameter, which an optimiser could change behind the cache.
        return self._collapsed if can_inspect(self.means) and self.means.is_inference() else self._collapse()

    @lazy
    def _collapsed(self) -> Self:
        return self._collapse()

    def _collapse(self) -> Self:
        weights = self.log_weights.exp()

        def average(values: Tensor) -> Tensor:
            if self.shared:
                return project(weights.mT.to(values.dtype), values)
            return (spread_streams(weights, self.streams) * values).sum(-2, keepdim=True)

        means = average(self.means)
        variances = average(self.log_variances.exp()) + average((self.means - means).square_())
        return replace(self, means=means, log_variances=variances.log(), log_weights=torch.zeros_like(means[..., :1]))

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance over all the classes, ``(1, D)`` or ``(batch, 1, D)``."""
        classes = self.collapsed()
        mean = classes.means.mean(-3, keepdim=True)
        variance = (classes.log_variances.exp() + (classes.means - mean).square()).mean(-3)
        return mean[..., 0, :], variance

    def wild_scores(self, features: Tensor) -> Tensor:
        """Each stream's log-density under a Student t as broad as all the classes together, ``(..., streams)``.

        A feature that is NaN or infinite is left out.
        """
        check_features(features, sum(self.streams))
        mean, variance = (moment[0].to(compute_dtype(features=features, means=moment)) for moment in self.moments())
        present = None if surely_finite(features) else features.isfinite()
        offsets = features - mean if present is None else torch.where(present, features - mean, 0)
        scores = log_student((offsets * variance.rsqrt()).clamp(-1e15, 1e15)) - variance.log() / 2
        return sum_streams(scores if present is None else scores * present, self.streams)


class _OfFeatures(Evidence):
    """The base of the dataclasses that score features under mixtures."""

    mixtures: Mixtures
    features: Tensor

    @property
    def num_streams(self) -> int:
        return len(self.mixtures.streams)

    @property
    def rows(self) -> torch.Size:
        return self.features.shape[:-1]

    def without_absent(self, mask: Tensor | None) -> tuple[Self, Tensor | None]:
        if surely_finite(self.features):
            return self, mask
        check_features(self.features, sum(self.mixtures.streams))
        finite = self.features.isfinite()
        whole = sum_streams((~finite).float(), self.mixtures.streams) == 0
        return replace(self, features=torch.where(finite, self.features, 0)), both(mask, whole)  # type: ignore[type-var]


@dataclass(frozen=True)
class _GaussianEvidence(_OfFeatures):
    mixtures: Mixtures
    features: Tensor
    faults: Faults | None = None

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        model = self.mixtures
        return gmm_union(
            self.features,
            model.means,
            model.log_variances,
            model.log_weights[..., 0],
            model.streams,
            max_order,
            stream_offsets=offsets,
            stream_weights=weights,
            backend=model.backend,
        )

    def marginal(self, offsets: Tensor, mask: Tensor | None) -> UnionScores | None:
        model = self.mixtures
        backend = marginal_backend(model.backend, self.features, self.num_streams)
        if backend is None:
            return None
        parameters = model.means, model.log_variances, model.log_weights[..., 0]
        return gmm_marginal(self.features, *parameters, model.streams, offsets, mask, backend)

    def corruption(self, offsets: Tensor, mask: Tensor | None) -> Tensor | None:
        model = self.mixtures
        inputs = self.features, offsets, model.means, model.log_variances, model.log_weights
        if self.num_streams > MAX_SORTED_STREAMS or (torch.is_grad_enabled() and any(x.requires_grad for x in inputs)):
            return None
        backend = marginal_backend(model.backend, self.features, self.num_streams)
        if backend is None:
            return None
        model = model.collapsed()
        offsets = mark_absent(offsets, mask)
        return gmm_corruption(self.features, model.means, model.log_variances, model.streams, offsets, backend)

    def class_average(self) -> Tensor:
        """All the classes are scored as one mixture, which saves a logarithm and a store for each."""
        model = self.mixtures
        means, log_variances, log_weights = (
            part.flatten(-3, -2).unsqueeze(-3) for part in (model.means, model.log_variances, model.log_weights)
        )
        pooled = replace(model, means=means, log_variances=log_variances, log_weights=log_weights)
        scores = _GaussianEvidence(pooled, self.features).per_stream()[..., 0, :]
        return torch.where(scores.isfinite(), scores, 0) - math.log(model.means.shape[-3])

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        if coarse:
            return self._per_stream_by_products()
        model = self.mixtures
        weights = model.log_weights.expand(*model.log_weights.shape[:-1], self.num_streams).unbind(-1)
        parts = (part.split(list(model.streams), -1) for part in (self.features, model.means, model.log_variances))
        scores = [
            gmm_union(features, means, log_variances, log_weights, [size], 0, backend=model.backend)[..., 0]
            for features, means, log_variances, log_weights, size in zip(*parts, weights, model.streams, strict=True)
        ]
        return torch.stack(scores, -2).transpose(-1, -2)

    def _per_stream_by_products(self) -> Tensor:
        """With one Gaussian for each class, and the square expanded, a stream takes one matrix product."""
        model = self.mixtures.collapsed()
        means = model.means[..., 0, :]
        log_variances = model.log_variances[..., 0, :]
        centre = means.mean(-2, keepdim=True)
        precisions = (-log_variances).exp()
        features = torch.atleast_2d(self.features) - centre
        means = means - centre
        inputs = torch.stack([features.square(), features, torch.ones_like(features)], -1)
        terms = -precisions / 2, means * precisions, log_normal(means.new_zeros(()), means, log_variances)
        parts = (
            part.split(list(model.streams), -2) for part in (inputs, torch.stack(torch.broadcast_tensors(*terms), -1))
        )
        scores = torch.stack([project(x.flatten(-2), w.flatten(-2).mT) for x, w in zip(*parts, strict=True)], -2).mT
        return scores.reshape(*self.features.shape[:-1], *scores.shape[-2:])


@dataclass(frozen=True)
class DensityEvidence(_OfFeatures):
    """Mixtures under another density than the Gaussian. No kernel is fused for it, so it goes a few frames at a time.

    Attributes:
        mixtures: The model.
        density: Takes the features, the means, the log-variances and the extras, and gives a log score for each
            dimension.
        features: ``(batch, frames, D)``.
        extras: More tensors for each frame, ``(batch, frames, any)``.
    """

    mixtures: Mixtures
    density: Callable[..., Tensor]
    features: Tensor
    extras: tuple[Tensor, ...] = ()

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        model = self.mixtures
        if not model.shared:
            return StreamScores(self.per_stream(), model.backend).union(max_order, offsets, weights)
        if offsets is not None:
            offsets = offsets.expand(*self.features.shape[:2], -1)[:, :, None]
        unions = []
        for frames, scores in self.gaussians(model):
            chunk = StreamScores(scores, model.backend)
            union = chunk.union(max_order, None if offsets is None else offsets[:, frames], weights)
            unions.append(logsumexp(union + model.log_weights.unsqueeze(-4), -2))
        return torch.cat(unions, 1)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        model = self.mixtures.collapsed() if coarse else self.mixtures
        return torch.cat(
            [logsumexp(part + model.log_weights.unsqueeze(-4), -2) for _, part in self.gaussians(model)], 1
        )

    def gaussians(self, model: Mixtures) -> Iterator[tuple[slice, Tensor]]:
        """A few frames at a time, their scores ``(batch, frames, classes, gaussians, streams)``."""
        budget = chunk_values(self.features.device)
        step = max(1, budget // (len(self.features) * model.means.shape[-3:].numel()))
        for start in range(0, self.features.shape[1], step):
            frames = slice(start, start + step)
            features, *extras = (part[:, frames, None, None] for part in (self.features, *self.extras))
            scores = self.density(features, model.means.unsqueeze(-4), model.log_variances.unsqueeze(-4), *extras)
            yield frames, sum_streams(scores, model.streams)
