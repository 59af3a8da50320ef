"""The ways to learn the noise in a batch."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from union_torch.nn import NoiseEstimate
from union_torch.systems.methods.observation import Observation
from union_torch.systems.sound import speech_mask


def from_pauses(observation: Observation) -> NoiseEstimate:
    return NoiseEstimate.track(observation.info.linear_front_end, observation.log_mel, observation.lengths)


def from_start(observation: Observation) -> NoiseEstimate:
    return NoiseEstimate.from_start(observation.info.linear_front_end, observation.log_mel, observation.lengths)


def from_minimum(observation: Observation) -> NoiseEstimate:
    return NoiseEstimate.minimum(observation.info.linear_front_end, observation.log_mel, observation.lengths)


def from_mask(observation: Observation) -> NoiseEstimate:
    """Each cell's noise is the share of it that is not speech. Above the mask's reach, it is that of the pauses."""
    mask, steady = speech_mask.FrontEndMask(observation.front_end), from_pauses(observation)
    log_odds = mask(observation.waveforms, observation.lengths, observation.power)
    return replace(steady, log_power=(observation.log_mel + logsigmoid(-log_odds)).where(mask.heard, steady.log_power))


def from_added_noise(observation: Observation) -> NoiseEstimate:
    if observation.added_noise is None:
        raise ValueError("an oracle must know the noise that was added, so it works only in evaluate")
    log_mel = observation.spectrum_of(observation.added_noise)
    return replace(
        NoiseEstimate.from_frames(observation.info.linear_front_end, log_mel, observation.lengths), log_power=log_mel
    )


def from_recording(waveform: Tensor, observation: Observation) -> NoiseEstimate:
    """From a recording of the noise alone, made at the same gain as the speech."""
    lengths = observation.lengths
    log_mel = observation.spectrum_of(waveform.to(lengths.device)[None]).expand(len(lengths), -1, -1)
    return NoiseEstimate.from_frames(
        observation.info.linear_front_end, log_mel, torch.full_like(lengths, log_mel.shape[1])
    )
