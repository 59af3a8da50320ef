"""A batch of recordings as compensators and scorers see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from union_torch.functional import utterance_background
from union_torch.nn import Evidence, FrontEnd, Mixtures, NoiseEstimate
from union_torch.nn.networks import BandNetworks


@dataclass(frozen=True)
class Observation:
    """Each stage is worked out when it is first needed, so a compensator replaces one and the rest follow.

    Attributes:
        front_end: That of the system.
        model: The acoustic model.
        log_mel: The normalised spectra, ``(batch, frames, channels)``.
        lengths: Frames in each recording, ``(batch,)``.
        level: The gain that normalisation took out.
        estimate_noise: How to find the noise.
        added: The waveforms of the noise that an evaluation added.
        environments: The system's models of noisy speech.
        special_evidence: Stands in for what the model would make of the features.
    """

    front_end: FrontEnd
    model: Mixtures | BandNetworks
    log_mel: Tensor
    lengths: Tensor
    level: Tensor
    estimate_noise: Callable[["Observation"], NoiseEstimate]
    added: Tensor | None = None
    environments: Sequence[Mixtures] = ()
    special_evidence: Evidence | None = None

    @cached_property
    def features(self) -> Tensor:
        return self.front_end.features(self.log_mel, self.lengths)

    @cached_property
    def evidence(self) -> Evidence:
        return self.special_evidence or self.model.evidence(self.features, self.lengths)

    @cached_property
    def noise(self) -> NoiseEstimate:
        return self.estimate_noise(self)

    @cached_property
    def background(self) -> Tensor:
        """Each stream's log-density if it is corrupt, ``(batch, frames, streams)``."""
        return utterance_background(self.features, self.lengths, *self.model.moments(), self.front_end.streams)

    @property
    def mixtures(self) -> Mixtures:
        assert isinstance(self.model, Mixtures)
        return self.model

    def spectrum_of(self, waveforms: Tensor) -> Tensor:
        """The spectra of other sounds, on the scale of these recordings."""
        return self.front_end.normalize(self.front_end.log_mel(waveforms)[0], self.level)

    def with_evidence(self, evidence: Evidence) -> Self:
        return replace(self, special_evidence=evidence)
