"""The spectrum below 4 kHz, which the speech detector and the learned mask hear.

Its frames last as long at any rate, so the bins keep their frequencies and nothing is resampled.
"""

from functools import cache, lru_cache

import torch
from safetensors import safe_open
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import standard_torch
from union_torch.functional.features import log_filtered, power_spectrum
from union_torch.nn.speech_network import CHANNELS
from union_torch.systems.sound import built_in

BINS, BIN_HZ, HOP_SECONDS = 128, 31.25, 0.016


def hop_length(rate: int) -> int:
    """A frame is two of these."""
    return round(HOP_SECONDS * rate)


def low_power(waveforms: Tensor, rate: int) -> Tensor:
    return _power(waveforms, rate)[..., :BINS]


def low_log_mel(waveforms: Tensor, rate: int) -> Tensor:
    return log_filtered(_power(waveforms, rate), low_filters(waveforms.device))


def _power(waveforms: Tensor, rate: int) -> Tensor:
    """With at least the bins that are heard."""
    hop = hop_length(rate)
    power = power_spectrum(waveforms, _window(2 * hop, waveforms.device), hop, 2 * hop)
    return power if hop >= BINS else pad(power, (0, BINS - hop))


@cache
@standard_torch(grad=False)
def low_filters(device: torch.device) -> Tensor:
    """The lower mel filters of the enhancer."""
    with safe_open(built_in.FOLDER.parent / "speech-enhancer.safetensors", "pt") as enhancer:
        return enhancer.get_tensor("front_end.filters")[:BINS, :CHANNELS].contiguous().to(device)


@lru_cache(16)
@standard_torch(grad=False)
def _window(frame_length: int, device: torch.device) -> Tensor:
    return torch.hann_window(frame_length, device=device)
