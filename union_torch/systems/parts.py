"""The small built-in networks that serve any model, and the spectrum below 4 kHz that they hear.

Its frames last as long at any rate, so the bins keep their frequencies and nothing is resampled.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeVar

import torch
from safetensors.torch import load
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch._torch_state import standard_torch
from union_torch.functional.features import power_spectrum
from union_torch.nn.extractor import mel_filters
from union_torch.nn.speech_network import CHANNELS

FOLDER = Path(__file__).parents[1] / "models" / "parts"
BINS, BIN_HZ, HOP_SECONDS = 128, 31.25, 0.016
M = TypeVar("M", bound=nn.Module)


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


def weights(name: str) -> dict[str, Tensor]:
    return load((FOLDER / f"{name}.safetensors").read_bytes())


def trained(make: Callable[[], M], name: str, device: torch.device) -> M:
    with standard_torch(grad=False), torch.random.fork_rng(devices=[]):
        network = make()
        network.load_state_dict(weights(name))
        return network.to(device).eval().requires_grad_(False)
