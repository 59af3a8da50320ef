"""What compensators and scorers are given when they run: a batch on its way through the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

from torch import Tensor

from union_torch._lazy import lazy
from union_torch.functional import utterance_background
from union_torch.nn import Evidence, FeatureExtractor, Mixtures, NoiseEstimate
from union_torch.nn.evidence import EvidenceWithPrior, ShiftedEvidence
from union_torch.systems.model.acoustic_models import AcousticModel
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.model.tables import TRANSFORM, transformed


@dataclass(frozen=True)
class Observation:
    """A padded batch on its way through the model.

    The features, the evidence and the noise are each worked out when first read. So a compensator returns a copy with
    one field changed, by ``dataclasses.replace``, and the rest follow.

    Attributes:
        info: About the model.
        model: The acoustic model. Gaussians come as ``Mixtures``.
        waveforms: ``(batch, samples)``.
        log_mel: The normalised spectra, ``(batch, frames, channels)``.
        lengths: Frames in each recording, ``(batch,)``.
        level: The log gain that normalisation took out, ``(batch, 1, 1)``.
        estimate_noise: How to find the noise.
        added_noise: The waveforms of the noise that an evaluation added.
        environments: The models of noisy speech.
        given_evidence: Stands in for what the model would make of the features.
        power: The power spectrum of the waveforms, ``(batch, frames, bins)``, if the front end gave one.
    """

    info: ModelInfo
    model: AcousticModel
    waveforms: Tensor
    log_mel: Tensor
    lengths: Tensor
    level: Tensor
    estimate_noise: Callable[["Observation"], NoiseEstimate]
    added_noise: Tensor | None = None
    environments: Sequence[Mixtures] = ()
    given_evidence: Evidence | None = None
    power: Tensor | None = None

    @property
    def front_end(self) -> FeatureExtractor:
        return self.info.front_end

    @property
    def shape(self) -> tuple[int, ...]:
        """The recordings, and the frames that they are padded to."""
        return self.log_mel.shape[:2]

    @lazy
    def features(self) -> Tensor:
        """``(batch, frames, D)``, after the speaker's transform if the model has one."""
        return transformed(self.front_end.extract(self.waveforms, self.log_mel, self.lengths), self._transform)

    @lazy
    def _transform(self) -> dict[str, Tensor]:
        return self.info.learned.of(TRANSFORM)

    @lazy
    def evidence(self) -> Evidence:
        """Each stream's scores, which any union layer takes."""
        return self.given_evidence or self._with_jacobians(self.model.evidence(self.features, self.lengths))

    def _with_jacobians(self, evidence: Evidence) -> Evidence:
        """Without each stream's own, a transform would change how a union weighs the subsets."""
        return ShiftedEvidence(evidence, self._transform["log_jacobians"]) if self._transform else evidence

    @lazy
    def noise(self) -> NoiseEstimate:
        """The noise in each recording."""
        return self.estimate_noise(self)

    @lazy
    def background(self) -> Tensor:
        """Each stream's log-density if it is corrupt, ``(batch, frames, streams)``."""
        background = utterance_background(self.features, self.lengths, *self.model.moments(), self.front_end.streams)
        return background + self._transform["log_jacobians"] if self._transform else background

    @property
    def mixtures(self) -> Mixtures:
        """The model, for a method that is registered as needing ``"gaussians"``."""
        if not isinstance(self.model, Mixtures):
            raise ValueError("that needs a model of Gaussians, and this one is a network")
        return self.model

    def spectrum_of(self, waveforms: Tensor) -> Tensor:
        """The spectra of other sounds, on the scale of these recordings."""
        return self.front_end.normalize(self.front_end.log_mel(waveforms)[0], self.level)

    def with_evidence(self, evidence: Evidence) -> Self:
        """A copy with this evidence in place of the model's."""
        return replace(self, given_evidence=self._with_jacobians(evidence))

    def with_prior(self, log_odds: Tensor) -> Self:
        """A copy in which each stream has these log-odds ``(batch, frames, streams)`` of being clean."""
        copy = replace(self, given_evidence=EvidenceWithPrior(self.evidence, log_odds))
        object.__setattr__(copy, "features", self.features)  # They are the same, and need not be made again.
        return copy
