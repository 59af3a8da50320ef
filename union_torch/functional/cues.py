"""What tells a voice from other sound within one channel of a power spectrum ``(..., frames, bins)``.

The channels are ``filters (bins, channels)``.
"""

import math

import torch
from torch import Tensor

from union_torch.functional.features import log_filtered, project
from union_torch.kernels.shortcuts import shortcut

_PERIODS = (1 / 400, 1 / 75, 88)  # Of a voice's pitch, in seconds: the shortest, the longest, and how many are tried.
_TINY = 1e-20


def pitch_combs(bins: int, bin_hz: float, device: torch.device | None = None) -> Tensor:
    """A cosine over the bins for each pitch period that is tried, ``(periods, bins)``."""
    hz = torch.arange(bins, device=device) * bin_hz
    return (2 * math.pi * torch.linspace(*_PERIODS, device=device)[:, None] * hz).cos()


def harmonicity(power: Tensor, filters: Tensor, bin_hz: float, combs: Tensor | None = None) -> Tensor:
    """Each channel's autocorrelation at its frame's best pitch period, from -1 to 1."""
    hz = torch.arange(power.shape[-1], device=power.device) * bin_hz
    combs = (pitch_combs(len(hz), bin_hz, power.device) if combs is None else combs).to(power.dtype)
    energies = project(power, filters) + _TINY
    # With the envelope taken out, a loud tone has no more say in the pitch than any harmonic.
    flat = (power / (project(energies / filters.sum(0), filters.T) + _TINY)).sqrt().clamp_max(3) / (1 + hz / 1000)
    best = project(flat - flat.mean(-1, keepdim=True), combs.T).argmax(-1)
    return project(power * combs[best], filters) / energies


def flatness(power: Tensor, filters: Tensor) -> Tensor:
    """The log of each channel's geometric mean over its arithmetic mean, which is far below 0 for a tone."""
    shares = filters / filters.sum(0)
    return project((power + _TINY).log(), shares) - (project(power, shares) + _TINY).log()


@shortcut("mask.voice_cues")
def voice_cues(power: Tensor, filters: Tensor, combs: Tensor, bin_hz: float) -> Tensor:
    """Each channel's log power, its harmonicity and its flatness, ``(..., frames, 3, channels)``."""
    log_power = log_filtered(power, filters)
    return torch.stack([log_power, harmonicity(power, filters, bin_hz, combs), flatness(power, filters)], -2)
