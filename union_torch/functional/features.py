"""Spectral features of padded batches. No result depends on the padding, or on the other items of the batch."""

import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import plain_values
from union_torch.functional._checks import can_inspect, resolve_lengths

TINY_POWER = 1e-20  # Far below 24-bit audio, so that it matters only in digital silence.


def frame_count(samples: Tensor, frame_length: int, hop_length: int) -> Tensor:
    """How many whole frames fit in each number of samples."""
    return (samples + (hop_length - frame_length)).clamp_min(0).div(hop_length, rounding_mode="floor")


def frame_start(frame: int, frame_length: int, hop_length: int) -> float:
    return max(0, frame * hop_length + (frame_length - hop_length) / 2)


def frame_mask(lengths: Tensor, frames: int) -> Tensor:
    """Which positions are not padding, ``(..., frames)``."""
    return torch.arange(frames, device=lengths.device) < lengths[..., None]


def real_rows(features: Tensor, lengths: Tensor | None) -> Tensor:
    """Which rows of ``(..., frames, D)`` are not padding. Without lengths, the features need have no frames."""
    if lengths is None:
        return torch.ones(features.shape[:-1], dtype=torch.bool, device=features.device)
    if features.dim() < 2:
        raise ValueError(f"lengths need features (..., frames, D), not {tuple(features.shape)}")
    frames = features.shape[-2]
    return frame_mask(resolve_lengths(lengths, features.shape[:-2], frames, features.device), frames)


def power_spectrum(waveforms: Tensor, window: Tensor, hop_length: int, size: int | None = None) -> Tensor:
    """Short-time power, ``(..., samples) -> (..., frames, bins)``, with each frame's DC offset removed.

    If ``size`` is omitted, that of the transform is the window's length, rounded up to a power of two.
    """
    frames = waveforms.unfold(-1, len(window), hop_length)
    spectrum = torch.fft.rfft((frames - frames.mean(-1, keepdim=True)) * window, size or fft_size(len(window)))
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)


def log_filtered(power: Tensor, filters: Tensor) -> Tensor:
    """The log of the power in each of ``filters (bins, channels)``. They may leave out the highest bins."""
    return (project(power[..., : len(filters)], filters) + TINY_POWER).log()


def overlap_add(frames: Tensor, hop_length: int) -> Tensor:
    """Add up ``(..., frames, samples)``, each of which starts a hop after the last. It is faster than ``fold``."""
    count, size = frames.shape[-2:]
    parts = pad(frames, (0, -size % hop_length)).split(hop_length, -1)
    total = frames.new_zeros(*frames.shape[:-2], count + len(parts) - 1, hop_length)
    for step, part in enumerate(parts):
        total[..., step : step + count, :] += part
    return total.flatten(-2)


def fft_size(frame_length: int) -> int:
    return 1 << (frame_length - 1).bit_length()


def dct_matrix(coefficients: int, channels: int) -> Tensor:
    """The first rows of the orthonormal DCT-II, ``(coefficients, channels)``."""
    rows = torch.arange(coefficients, dtype=torch.float64)[:, None]
    basis = torch.cos(math.pi * rows * (torch.arange(channels) + 0.5) / channels)
    return (basis / basis.norm(dim=1, keepdim=True)).float()


def shift(features: Tensor, lengths: Tensor, step: int) -> Tensor:
    """The frame ``step`` after each one, ``(..., frames, D)``. Each item repeats its own edges."""
    positions = (torch.arange(features.shape[-2], device=features.device) + step).minimum(lengths[..., None] - 1)
    return features.gather(-2, positions.clamp_min(0)[..., None].expand_as(features))


def splice(features: Tensor, lengths: Tensor, steps: Iterable[int]) -> Tensor:
    """Set several shifts of the features side by side."""
    return torch.cat([shift(features, lengths, step) for step in steps], -1)


def deltas(features: Tensor, lengths: Tensor, window: int = 2) -> Tensor:
    """The regression slope over ``window`` frames each way, ``(..., frames, D)``."""
    frames = features.shape[-2]
    positions = torch.arange(-window, frames + window, device=features.device).minimum(lengths[..., None] - 1)
    padded = features.gather(-2, positions.clamp_min(0)[..., None].expand(*features.shape[:-2], -1, features.shape[-1]))
    slopes = [
        step * (padded.narrow(-2, window + step, frames) - padded.narrow(-2, window - step, frames))
        for step in range(1, window + 1)
    ]
    return sum(slopes[1:], slopes[0]) / (2 * sum(step**2 for step in range(1, window + 1)))


def with_deltas(static: Tensor, lengths: Tensor, count: int, window: int) -> Tensor:
    """Features and so many orders of their deltas, ``(..., frames, 1 + count, D)``, with zeros in the padding."""
    parts = [static]
    for _ in range(count):
        parts.append(deltas(parts[-1], lengths, window))
    return torch.where(frame_mask(lengths, static.shape[-2])[..., None, None], torch.stack(parts, -2), 0)


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """The mean over the chosen frames: ``(..., frames, D)`` and ``(..., frames)`` give ``(..., 1, D)``."""
    total = torch.where(mask[..., None], values, 0).sum(-2, keepdim=True)
    return total / mask.sum(-1).clamp_min(1)[..., None, None]


def standardize(values: Tensor, mask: Tensor, variance: bool) -> Tensor:
    """Subtract the mean of the chosen frames, and with ``variance`` divide by their deviation."""
    values = values - masked_mean(values, mask)
    return values * (masked_mean(values.square(), mask) + 1e-6).rsqrt() if variance else values


def masked_quantile(values: Tensor, mask: Tensor, share: float) -> Tensor:
    """An interpolated quantile over the chosen frames, shaped like ``masked_mean``. Zero if none is chosen."""
    ordered = _sorted(torch.where(mask[..., None], values, torch.inf).mT).mT
    position = (mask.sum(-1, keepdim=True) - 1).clamp_min_(0).to(values.dtype)[..., None] * share
    places = torch.cat([position, position.ceil()], -2).long().expand(*ordered.shape[:-2], 2, values.shape[-1])
    below, above = ordered.gather(-2, places).nan_to_num(math.nan, 0.0).chunk(2, -2)
    return below.lerp(above, position.frac())


def quantile(values: Tensor, share: float) -> Tensor:
    """An interpolated quantile over the last dimension, which is kept."""
    ordered = _sorted(values)
    position = share * (values.shape[-1] - 1)
    return ordered[..., math.floor(position), None].lerp(ordered[..., math.ceil(position), None], position % 1)


def lower_median(values: Tensor, dim: int) -> Tensor:
    """The dimension is kept. On a GPU, torch's own median refuses to run under deterministic algorithms."""
    if values.is_cpu:
        return values.median(dim, keepdim=True).values
    return values.sort(dim).values.narrow(dim, (values.shape[dim] - 1) // 2, 1)


def _sorted(values: Tensor) -> Tensor:
    """NumPy sorts short rows about ten times as fast as torch."""
    if can_inspect(values) and values.element_size() >= 4 and not values.requires_grad and plain_values():
        return torch.from_numpy(np.sort(values.contiguous().numpy()))
    return values.sort(-1).values


def project(values: Tensor, matrix: Tensor) -> Tensor:
    """A matrix product in the precision of the values, whatever autocast or the caller's precision of products.

    Half precision cannot hold the range of spectral power, and TF32 loses a variance that is a difference of squares.
    """
    device = values.device
    with without_autocast(device):
        if values.dtype == torch.float32 and rounds_products(device):
            return (values.double() @ matrix.double()).float()
        return values @ matrix.to(values.dtype)


def rounds_products(device: torch.device) -> bool:
    """Whether float32 is rounded to TF32 or bfloat16 first. The compiler cannot trace the question."""
    if torch.compiler.is_compiling() or device.type not in ("cpu", "cuda"):
        return False
    library: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return library.matmul.fp32_precision in ("tf32", "bf16")


def without_autocast(device: torch.device) -> AbstractContextManager:
    active = device.type != "meta" and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()
