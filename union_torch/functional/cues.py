"""What tells a voice from other sound within one channel of a power spectrum ``(..., frames, bins)``.

The channels are ``filters (bins, channels)``.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding

from union_torch.functional.features import project

_PERIODS = (1 / 400, 1 / 75, 88)  # Of a voice's pitch, in seconds: the shortest, the longest, and how many are tried.
_TINY = 1e-20


def pitch_combs(bins: int, bin_hz: float, device: torch.device | None = None) -> Tensor:
    """A cosine over the bins for each pitch period that is tried, ``(periods, bins)``."""
    hz = torch.arange(bins, device=device) * bin_hz
    return (2 * math.pi * torch.linspace(*_PERIODS, device=device)[:, None] * hz).cos()


def voice_cues(power: Tensor, filters: Tensor, combs: Tensor, bin_hz: float) -> Tensor:
    """Three cues for each channel, ``(..., frames, 3, channels)``.

    They are its log power; its harmonicity, which is its autocorrelation at the frame's best pitch period, from -1 to
    1; and its flatness, the log of its geometric mean over its arithmetic mean, which is far below 0 for a tone.
    """
    combs = combs.to(power.dtype)
    shares = filters / filters.sum(0)
    energies = project(power, filters) + _TINY
    means = energies / filters.sum(0)
    # With the envelope taken out, a loud tone has no more say in the pitch than any harmonic.
    envelope = project(means, filters.T).add_(_TINY)
    hz = torch.arange(power.shape[-1], device=power.device) * bin_hz
    flat = (power / envelope).detach().clamp_max_(9).sqrt_()
    tilt = 1 / (1 + hz / 1000)
    best = project(flat, ((combs - combs.mean(-1, keepdim=True)) * tilt).T).argmax(-1)
    harmonicity = project(power * embedding(best, combs), filters) / energies
    flatness = project((power + _TINY).log(), shares) - (means + _TINY).log()
    return torch.stack([energies.log(), harmonicity, flatness], -2)
