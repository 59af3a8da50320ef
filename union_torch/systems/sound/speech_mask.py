"""The learned mask, on the frames and channels of whoever asks."""

from functools import cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.functional.features import fft_size, frame_count, project
from union_torch.nn import FeatureExtractor
from union_torch.nn.mask_network import MaskNetwork
from union_torch.systems.sound import built_in, low_band

TOP_HZ = low_band.BINS * low_band.BIN_HZ


def speech_log_odds(waveforms: Tensor, lengths: Tensor, rate: int, centres: Tensor, hz: Tensor) -> Tensor:
    """The log-odds that speech dominates, ``(batch, frames, frequencies)``. Above 4 kHz they are those at 4 kHz.

    Args:
        waveforms: ``(batch, samples)``.
        lengths: Samples in each.
        rate: Theirs.
        centres: The sample in the middle of each frame that is wanted.
        hz: The frequencies that are wanted.
    """
    hop, network = low_band.hop_length(rate), _network(waveforms.device)
    power = low_band.low_power(pad(waveforms.float(), (0, max(0, 2 * hop - waveforms.shape[1]))), rate)
    frames = frame_count(lengths, 2 * hop, hop).clamp_min(1)
    log_odds = network(power, frames).float()
    places = (centres / hop - 1).clamp_min(0).minimum(frames[:, None] - 1)[..., None]
    below, above = (log_odds.take_along_dim(index.long(), 1) for index in (places.floor(), places.ceil()))
    return project(below.lerp(above, places.frac().float()), _nearest_channels(hz)).to(waveforms.dtype)


class FrontEndMask:
    """The same on the frames and channels of a front end. Where those frames are the network's, so is its spectrum.

    Attributes:
        heard: Which of the channels lie within the network's reach.
    """

    def __init__(self, front_end: FeatureExtractor) -> None:
        self._front_end, self._hz = front_end, front_end.channel_hz
        self._channels, self.heard = _nearest_channels(self._hz), self._hz < TOP_HZ
        hop, size = low_band.hop_length(front_end.sample_rate), fft_size(front_end.frame_length)
        self._same_frames = front_end.frame_length == size == 2 * hop == 2 * front_end.hop_length >= 2 * low_band.BINS

    def __call__(self, waveforms: Tensor, frames: Tensor, power: Tensor | None) -> Tensor:
        """``frames`` are those of each recording, and ``power`` is the front end's spectrum."""
        length, hop = self._front_end.frame_length, self._front_end.hop_length
        if power is not None and self._same_frames:
            log_odds = _network(power.device)(power.detach()[..., : low_band.BINS].float(), frames.clamp_min(1))
            return project(log_odds.float(), self._channels).to(waveforms.dtype)
        centres = torch.arange((waveforms.shape[1] - length) // hop + 1, device=frames.device) * hop + length / 2
        samples, rate = (frames - 1) * hop + length, self._front_end.sample_rate
        return speech_log_odds(waveforms.detach(), samples, rate, centres, self._hz)


def _nearest_channels(hz: Tensor) -> Tensor:
    """The share that each of the network's channels has in each frequency, ``(channels, frequencies)``."""
    near = low_band.low_filters(hz.device)[(hz / low_band.BIN_HZ).round().long().clamp(1, low_band.BINS - 1)]
    return (near / near.sum(1, keepdim=True)).T


def make_network() -> MaskNetwork:
    return MaskNetwork(low_band.low_filters(torch.device("cpu")), low_band.BIN_HZ)


@cache
def _network(device: torch.device) -> MaskNetwork:
    return built_in.trained(make_network, "speech-mask", device)
