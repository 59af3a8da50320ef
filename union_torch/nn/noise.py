"""Estimates of the noise in a batch of recordings, for the compensators."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from union_torch.functional.features import frame_mask, masked_mean
from union_torch.functional.spectra import pauses
from union_torch.nn.front_ends import FrontEnd

_LEAST_SHARE = 0.01


@dataclass(frozen=True)
class NoiseEstimate:
    """Each recording's noise, on the scale of :meth:`FrontEnd.normalize`.

    Attributes:
        mean: The mean of its log mel spectrum, ``(batch, channels)``.
        variance: The variance of its features, ``(batch, D)``.
        log_power: The log of its mean power, ``(batch, 1, channels)``, or of that in each frame where it is known.
    """

    mean: Tensor
    variance: Tensor
    log_power: Tensor

    @classmethod
    def from_frames(cls, front_end: FrontEnd, log_mel: Tensor, lengths: Tensor, chosen: Tensor | None = None) -> Self:
        """From the ``chosen (batch, frames)`` frames of normalised spectra, or all if they hold only noise."""
        mask = frame_mask(lengths, log_mel.shape[1])
        mask = mask if chosen is None else mask & chosen
        features = front_end.features(log_mel, lengths)
        mean = masked_mean(log_mel, mask)
        variance = masked_mean((features - masked_mean(features, mask)).square(), mask)
        power = masked_mean((log_mel - mean).clamp_max(60).exp(), mask).clamp_min(1)
        return cls(mean[:, 0], variance[:, 0], mean + power.log())

    @classmethod
    def from_start(cls, front_end: FrontEnd, log_mel: Tensor, lengths: Tensor, frames: int = 10) -> Self:
        """From the first frames, which must hold no speech."""
        first = torch.arange(log_mel.shape[1], device=lengths.device) < frames
        return cls.from_frames(front_end, log_mel, lengths, first).beyond(front_end.reference_noise)

    @classmethod
    def track(cls, front_end: FrontEnd, log_mel: Tensor, lengths: Tensor) -> Self:
        """From the frames with the least speech, wherever they lie."""
        return cls.from_frames(front_end, log_mel, lengths, pauses(log_mel, lengths)).beyond(front_end.reference_noise)

    def beyond(self, known: Tensor) -> Self:
        """Take out the noise that a model has learnt already, so that clean speech is left alone."""
        change = (1 - (known - self.mean).clamp_max(0).exp()).clamp_min(_LEAST_SHARE).log()
        return replace(self, mean=self.mean + change, log_power=self.log_power + change[:, None])
