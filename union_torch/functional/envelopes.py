"""Smooth envelopes of power spectra, and the filters over time and frequency of two auditory front ends."""

import math

import torch
from torch import Tensor
from torch.nn.functional import conv1d, pad

from union_torch.functional.features import frame_mask, masked_mean, masked_quantile, project, shift, without_autocast
from union_torch.functional.spectra import smooth

_RASTA_TAPS = 128


def levinson(autocorrelations: Tensor) -> tuple[Tensor, Tensor]:
    """The linear predictor's error filter ``(..., order + 1)``, which starts with 1, and its error ``(..., 1)``."""
    lags = autocorrelations.movedim(-1, 0).contiguous()
    coefficients = torch.ones_like(lags[:1])
    error = lags[0]
    for order in range(1, len(lags)):
        reflection = -(coefficients * lags[1 : order + 1].flip(0)).sum(0) / error
        longer = torch.cat([coefficients, torch.zeros_like(lags[:1])])
        coefficients = longer + reflection * longer.flip(0)
        error = error * (1 - reflection.square())
    return coefficients.movedim(0, -1), error[..., None]


def all_pole_envelope(autocorrelations: Tensor, angles: Tensor) -> Tensor:
    """The linear predictor's power at some frequencies from 0 to pi."""
    coefficients, error = levinson(autocorrelations)
    phases = torch.arange(coefficients.shape[-1], device=angles.device)[:, None] * angles
    return error / (project(coefficients, phases.cos()).square() + project(coefficients, phases.sin()).square())


def mvdr_envelope(autocorrelations: Tensor, angles: Tensor) -> Tensor:
    """The least power that a filter can pass which leaves each frequency alone (Virtanen and others, 7.3.5)."""
    coefficients, error = levinson(autocorrelations)
    size = autocorrelations.shape[-1]
    lags = torch.arange(size, device=angles.device)
    # The book's sums over pairs of coefficients are the cross-correlation of two polynomials, so they multiply here.
    plain = coefficients
    weighted = coefficients * (size - 2 * lags)
    phases = lags[:, None] * angles
    return error / sum(project(plain, part) * project(weighted, part) for part in (phases.cos(), phases.sin()))


def warp(angles: Tensor, factor: float) -> Tensor:
    """The frequencies, from 0 to pi, after an all-pass filter that stretches the low ones."""
    return angles + 2 * torch.atan2(factor * angles.sin(), 1 - factor * angles.cos())


def rasta_filter(values: Tensor, lengths: Tensor, pole: float) -> Tensor:
    """Keep the changes of ``(batch, frames, channels)`` at the rates of speech, by the RASTA filter.

    It is the slope over five frames, summed with a memory of ``pole``. Before its start, a channel is taken as steady.
    """
    slopes = sum(step / 10 * shift(values, lengths, step) for step in (-2, -1, 1, 2))
    assert isinstance(slopes, Tensor)
    memory = pole ** torch.arange(_RASTA_TAPS - 1, -1, -1, dtype=values.dtype, device=values.device)
    with without_autocast(values.device):
        kernels = memory.expand(values.shape[-1], 1, -1)
        return conv1d(pad(slopes.mT, (_RASTA_TAPS - 1, 0)), kernels, groups=values.shape[-1]).mT


def gammatone_filters(channels: int, hz: Tensor, low_hz: float, high_hz: float) -> Tensor:
    """The power responses ``(bins, channels)`` of fourth-order filters, evenly spaced in equivalent bandwidths."""
    centres = (torch.linspace(math.log(low_hz + 228.8), math.log(high_hz + 228.8), channels + 2)[1:-1]).exp() - 228.8
    responses = (1 + ((hz[:, None] - centres) / (1.019 * (24.7 + centres / 9.265))).square()) ** -4
    responses = responses.where(responses > 0.005**2, 0)
    return responses / responses.sum(0)


def power_normalize(power: Tensor, lengths: Tensor, frame_seconds: float, neighbours: Tensor) -> Tensor:
    """Take the slowly changing floor and the echoes out of ``(batch, frames, channels)``, as PNCC does.

    ``neighbours (channels, channels)`` averages the gains. The floor starts at a low quantile of each channel, so that
    a short recording need not begin with a pause.
    """
    present = frame_mask(lengths, power.shape[1])
    steps = frame_seconds / 0.01
    medium = smooth(power, present, round(5 / steps) | 1) + 1e-20
    floor = _follow(medium, 0.9 * masked_quantile(medium, present, 0.1)[:, 0], 0.999**steps, 0.5**steps)
    above = (medium - floor).relu()
    least = _follow(above, 0.9 * above[:, 0], 0.999**steps, 0.5**steps)
    peak = above[:, 0]
    masked = []
    for frame in above.unbind(1):
        masked.append(frame.where(frame >= 0.85**steps * peak, 0.2 * peak))
        peak = frame.maximum(0.85**steps * peak)
    kept = torch.stack(masked, 1).maximum(least).where(medium >= 2 * floor, least)
    cleaned = power * project(kept / medium, neighbours)
    return cleaned / (masked_mean(cleaned, present).quantile(0.5, -1, keepdim=True) + 1e-30)


def _follow(values: Tensor, level: Tensor, rising: float, falling: float) -> Tensor:
    levels = []
    for frame in values.unbind(1):
        gap = frame - level
        level = level + gap * torch.where(gap >= 0, 1 - rising, 1 - falling)
        levels.append(level)
    return torch.stack(levels, 1)
