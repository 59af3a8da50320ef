"""The spectrum below 4 kHz, which the speech detector and the learned mask hear.

Its frames last as long at any rate, so the bins keep their frequencies and nothing is resampled.
"""

from functools import cache, lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import standard_torch
from union_torch.functional.features import power_spectrum
from union_torch.nn.extractor import mel_filters
from union_torch.nn.speech_network import CHANNELS

BINS, BIN_HZ, HOP_SECONDS = 128, 31.25, 0.016


def hop_length(rate: int) -> int:
    """A frame is two of these."""
    return round(HOP_SECONDS * rate)


def low_power(waveforms: Tensor, rate: int) -> Tensor:
    hop = hop_length(rate)
    power = power_spectrum(waveforms, _window(2 * hop, waveforms.device), hop, size=2 * hop)[..., :BINS]
    return pad(power, (0, BINS - power.shape[-1]))


@cache
@standard_torch(grad=False)
def low_filters(device: torch.device) -> Tensor:
    """The lower mel filters of the enhancer."""
    return mel_filters(64, 512, 16_000, 0, 8000)[:BINS, :CHANNELS].contiguous().to(device)


@lru_cache(16)
@standard_torch(grad=False)
def _window(frame_length: int, device: torch.device) -> Tensor:
    return torch.hann_window(frame_length, device=device)
