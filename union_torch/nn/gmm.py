"""Gaussian mixtures with diagonal covariances."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from union_torch._devices import send
from union_torch.functional.expansion import slices
from union_torch.functional.gaussian import spread_streams
from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn._ratios import cost_of_dropping, gains_of_dropping
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn.evidence import Evidence, Faults
from union_torch.nn.fitting import mixture_fit
from union_torch.nn.fitting.arrays import check_likelihood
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
        drop_cost: What a union pays to drop each stream, in nats, ``(streams,)``. It is ``None`` until ``fit`` sets it.
        history: The mean log-likelihood of a row before each step of the last ``fit``.
    """

    drop_cost: Tensor | None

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
        self.register_buffer("drop_cost", None)
        self.history: Sequence[float] = ()

    @property
    def mixture_columns(self) -> list[slice]:
        """The features that each of a class's mixtures covers."""
        return slices(self.streams if self.log_weights.dim() == 3 else [sum(self.streams)])

    def forward(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """Each class's log-likelihood: ``(..., D) -> (..., classes)``."""
        return self.union(features, 0).squeeze(-1)

    def union(self, features: Tensor, max_order: int, stream_offsets: Tensor | None = None) -> Tensor:
        """Each class's union log-likelihoods: ``(..., D) -> (..., classes, max_order + 1)``."""
        return self.mixtures().evidence(features).union(max_order, stream_offsets)

    def evidence(self, features: Tensor, lengths: Tensor | None = None) -> Evidence:
        """What to give a union layer so that it uses the fused operator: ``layer(gmm.evidence(features))``.

        After ``fit``, it brings the background that a corrupt stream is scored by.
        """
        mixtures = self.mixtures()
        faults = None if self.drop_cost is None else Faults(mixtures.wild_scores(features), self.drop_cost)
        return mixtures.evidence(features, faults=faults)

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
        features: Any,
        labels: Any = None,
        *,
        weights: Any = None,
        iterations: int = 100,
        tolerance: float = 1e-3,
        smoothing: float = 1e-4,
        seed: int = 0,
    ) -> Self:
        """Fit each class to its rows by EM, on the device of the model. A NaN is a missing value.

        Args:
            features: A tensor or array ``(..., D)``, or a ``DataLoader`` of ``rows``, ``(rows, labels)`` or
                ``(rows, labels, weights)``. A loader is read once for each iteration, and is not kept.
            labels: The class of each row, ``(...)``. Those with a negative one are left out. One class needs none.
            weights: How much each row counts, ``(...)``.
            iterations: The most steps of EM.
            tolerance: It stops once no class's mean log-likelihood changes by this much in a step.
            smoothing: The share of each feature's variance that is added in every Gaussian. Far clusters and wild
                rows do not count towards that variance.
            seed: For the start. Torch's own generator is left alone.
        """
        if iterations < 0 or not smoothing > 0:
            raise ValueError(f"iterations must be 0 or more and smoothing positive, not {iterations} and {smoothing}")
        data = mixture_fit.LabelledRows(self, features, labels, weights)
        samples = mixture_fit.survey(self, data, seed)
        spread = mixture_fit.overall_spread(samples)
        rng = np.random.default_rng(seed % 2**64)
        for label, sample in enumerate(samples):
            mixture_fit.start_class(self, label, *sample.with_extremes(), spread, rng)

        added_variance = send(torch.from_numpy(smoothing * spread.width**2), self.means.device)
        shares = [sample.weight for sample in samples]
        history = []
        before = np.full(len(samples), np.inf)
        for likelihoods in islice(mixture_fit.iterate(self, data, samples, added_variance), iterations):
            history.append(check_likelihood(np.average(likelihoods, weights=shares)))
            if abs(likelihoods - before).max() < tolerance:
                break
            before = likelihoods
        self.history = history
        self.drop_cost = self._cost_of_dropping(samples)
        return self

    def _cost_of_dropping(self, samples: list[mixture_fit.ClassSample]) -> Tensor:
        parts = [sample.drawn()[0][: max(1, 1024 // len(samples))] for sample in samples]
        classes = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        rows, labels = (send(torch.from_numpy(array), self.means.device) for array in (np.vstack(parts), classes))
        return cost_of_dropping(gains_of_dropping(self.mixtures(), rows, labels)).to(self.means.dtype)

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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        """Only the state of a fitted model has a cost of dropping, and the model takes or loses it with the state."""
        if f"{prefix}means" in state_dict:
            self.drop_cost = self.means.new_zeros(len(self.streams)) if f"{prefix}drop_cost" in state_dict else None
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def extra_repr(self) -> str:
        return f"classes={self.means.shape[0]}, gaussians={self.means.shape[1]}, streams={self.streams}"
