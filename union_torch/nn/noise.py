"""Estimates of the noise in a batch of recordings, for the compensators."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import torch
from torch import Tensor

from union_torch.functional.features import frame_mask, masked_mean
from union_torch.functional.spectra import pauses, tracked_minimum
from union_torch.nn.front_ends import FrontEnd

_LEAST_SHARE = 0.01
_MINIMUM_SECONDS = (0.1, 1.5)  # For the smoothing, and for the minimum.


@dataclass(frozen=True)
class NoiseEstimate:
    """Each recording's noise, on the scale of ``FrontEnd.normalize``.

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

    @classmethod
    def minimum(cls, front_end: FrontEnd, log_mel: Tensor, lengths: Tensor) -> Self:
        """By minimum statistics, over the 1.5 s around each frame. Its power follows a noise that changes slowly."""
        smoothing, window = _minimum_frames(front_end)
        ends = (torch.arange(log_mel.shape[1], device=lengths.device) + window // 2).clamp_min(window + smoothing)
        ends = ends.minimum(lengths[:, None] - 1).clamp_min(0)[..., None]
        least = tracked_minimum(log_mel, smoothing, window).take_along_dim(ends, 1)
        to_power, to_mean = _minimum_biases(front_end).to(least)
        mean = masked_mean(least, frame_mask(lengths, least.shape[1]))[:, 0] + to_mean
        variance = cls.track(front_end, log_mel, lengths).variance
        return cls(mean, variance, least + to_power).beyond(front_end.reference_noise)

    def beyond(self, known: Tensor) -> Self:
        """Take out the noise that a model has learnt already, so that clean speech is left alone."""
        change = (1 - (known - self.mean).clamp_max(0).exp()).clamp_min(_LEAST_SHARE).log()
        return replace(self, mean=self.mean + change, log_power=self.log_power + change[:, None])


def _minimum_frames(front_end: FrontEnd) -> list[int]:
    return [max(1, round(seconds * front_end.sample_rate / front_end.hop_length)) for seconds in _MINIMUM_SECONDS]


@lru_cache(8)
@torch.no_grad()
def _minimum_biases(front_end: FrontEnd) -> Tensor:
    """How far each channel's minimum lies below the mean power of a steady noise, and below its mean log.

    That depends on the channel's width, so it is measured on a minute of white noise.
    """
    white = torch.randn(1, 60 * front_end.sample_rate, generator=torch.Generator().manual_seed(0), device="cpu")
    log_mel = front_end.log_mel(white.to(front_end.filters))[0]
    smoothing, window = _minimum_frames(front_end)
    least = tracked_minimum(log_mel, smoothing, window)[0, window + smoothing :].mean(0)
    return torch.stack([log_mel[0].exp().mean(0).log(), log_mel[0].mean(0)]) - least
