"""The union as a filter: which cells of a log mel spectrum are covered by noise, and what lies under them.

Under the max model (Virtanen, Singh and Raj 2013, 12.5.1) a cell is either clean, or hides a quieter clean value. A
product of those two cases over the channels is the union over every subset of them.
``docs/reference/methods.md`` has the rest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, softplus

from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import lower_median
from union_torch.functional.noise_odds import NoiseOdds
from union_torch.kernels import backends
from union_torch.kernels import max_union as kernel
from union_torch.kernels.max_union import reference

_SHORTLIST = 8
_ABSENT = 30.0  # A channel that the recording lacks is taken as covered by a sound so loud that it says nothing.


class Tuning(NamedTuple):
    """The constants of the filter. The ``filter`` section of a config describes each."""

    floor_db: float
    strength: float
    threshold: float
    softness: float
    peak_weight: float
    peak_scale: float
    temperature: float
    widening: float
    bandwidth: float
    first_chance: float
    bias: float
    caution: float
    level_weight: float
    channel_weight: float
    lasting_weight: float
    least_depth: float = 0.0


class CleanPrior(NamedTuple):
    """A mixture of logistic densities over clean log mel spectra.

    Attributes:
        means: ``(components, channels)``.
        slopes: The inverse of each scale.
        log_weights: ``(components,)``.
    """

    means: Tensor
    slopes: Tensor
    log_weights: Tensor


def max_union(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, *, backend: str | None = None) -> Tensor:
    """Score a mixture's components when each value is either clean or hides a quieter clean one.

    A value scores ``(1 - covered) * density + covered * distribution``, for a logistic density that is cut off 8
    scales from its mean. This is for choosing components, and carries no gradient.

    Args:
        values: ``(..., channels)``.
        covered: The probability that each is hidden, shaped like them.
        means: ``(components, channels)``.
        slopes: The inverse of each scale, shaped like the means.
        backend: As in ``log_union``.

    Returns:
        The sum of the logs over the channels, ``(..., components)``.
    """
    dtype = compute_dtype(values=values, covered=covered, means=means, slopes=slopes)
    if (
        means.dim() != 2
        or means.shape != slopes.shape
        or covered.shape != values.shape
        or values.shape[-1:] != means.shape[1:]
    ):
        shapes = [tuple(part.shape) for part in (values, covered, means, slopes)]
        raise ValueError(f"two tensors (..., channels) and two (components, channels) are needed, not {shapes}")
    backend = backends.choose(backend, values)
    with torch.no_grad():
        arguments = [part.detach().to(dtype).reshape(-1, means.shape[1]) for part in (values, covered, means, slopes)]
        if backend == "reference":
            scores = reference.max_union(*arguments)
        else:
            scores = kernel.max_union(*arguments, backend)
    return scores.view(*values.shape[:-1], len(means))


def expected_drops(
    log_mel: Tensor, heard: Tensor, prior: CleanPrior, tuning: Tuning, backend: str | None = None
) -> Tensor:
    """How many nats each cell lies above the clean sound in it.

    Args:
        log_mel: At the prior's level, ``(batch, frames, channels)``.
        heard: False for the channels that a recording lacks, ``(batch, 1, channels)``.
        prior: Of clean sound.
        tuning: The weights of the evidence.
        backend: For the scoring of all the components. The few best of each frame are then worked through in torch.
    """
    odds = NoiseOdds(log_mel, heard, tuning)
    values = torch.where(heard, log_mel, _ABSENT)
    chance = torch.where(heard, torch.zeros_like(values) + tuning.first_chance, 1)
    count = min(_SHORTLIST, len(prior.means))
    for step in (2, 1):  # The first shortlist can serve two frames, and two rounds.
        scores = max_union(values[:, ::step], chance[:, ::step], prior.means, prior.slopes, backend=backend)
        best = (tuning.temperature * scores + prior.log_weights).topk(count, sorted=False).indices
        expect = _shortlist(values, best.repeat_interleave(step, 1)[:, : values.shape[1]], prior, tuning.temperature)
        for _ in range(step):
            chance = odds.update(expect(chance, False))
    return expect(chance, True) * heard


def _shortlist(values: Tensor, best: Tensor, prior: CleanPrior, temperature: float) -> Callable[[Tensor, bool], Tensor]:
    """A function from each cell's prior chance of being covered to its posterior, under the ``best`` components.

    With ``depth``, that is weighted by the mean distance down to the clean value.
    """
    slopes = embedding(best, prior.slopes)
    distances = ((values[:, :, None] - embedding(best, prior.means)) * slopes).clamp(-reference.REACH, 60)
    below = distances.sigmoid()
    hazards = slopes * (-distances).sigmoid()  # 1 - below would cancel.
    known = prior.log_weights[best] + temperature * below.log().sum(-1)

    def expect(chance: Tensor, depth: bool) -> Tensor:
        mixed = torch.addcmul(chance[:, :, None], (1 - chance)[:, :, None], hazards)
        posteriors = (known + temperature * mixed.log().sum(-1)).softmax(-1)
        shares = mixed.reciprocal()
        if depth:
            shares = shares * (softplus(distances) / (below * slopes))
        return chance * (posteriors[..., None, :] @ shares)[..., 0, :]

    return expect


def spreading(filters: Tensor) -> Tensor:
    """Each channel's share in each bin, ``(channels, bins)``. A bin outside the filter bank follows the nearest."""
    distances = (torch.arange(len(filters), device=filters.device)[:, None] - filters.argmax(0)).abs()
    spread = filters + 1e-9 * (distances / -8).softmax(-1)
    return (spread / spread.sum(1, keepdim=True)).T.contiguous()


def bin_gains(drops: Tensor, log_mel: Tensor, power: Tensor, filters: Tensor, spread: Tensor, tuning: Tuning) -> Tensor:
    """Gains for the bins of ``power (batch, frames, bins)``, from the channels' drops as ``spreading`` says.

    Where a channel stands out, its loudest bins take the most, which cuts out a tone and leaves what is beside it.
    In a wide noise the loudest bins are the voice's harmonics, so there all bins are turned down alike.
    """
    drops = drops * ((drops - tuning.threshold) / tuning.softness).sigmoid()
    usual = lower_median(drops, -1)
    narrow = (drops - usual).clamp_min(0)
    peaks = tuning.strength * tuning.peak_weight * (narrow / tuning.peak_scale).tanh()
    by_channel = torch.stack([tuning.strength * drops, peaks, log_mel - filters.sum(0).log()], -2)
    total = _spread_drops(by_channel, power, spread, filters.any(1)).clamp(0, tuning.floor_db * math.log(10) / 10)
    worth = _worth(total, tuning.strength * usual, power, tuning.least_depth) if tuning.least_depth else 1.0
    return (total * (worth / -2)).exp_()


def _worth(drops: Tensor, usual: Tensor, power: Tensor, least_depth: float) -> Tensor:
    """How much of its drops each recording is to get, from 0 to 1.

    Taking out a tone leaves a deep notch with the voice on both sides. Where the power that would go lies little deeper
    than its frame's ``usual`` drop, the noise is wide, and the filter would take out as much of the voice.
    """
    drops, usual, power = drops[:, ::2], usual[:, ::2], power[:, ::2]  # Frames overlap, so half of them tell.
    removed = power * -(-drops).expm1()
    depth = (removed * (drops - usual)).sum((1, 2), keepdim=True) / (removed.sum((1, 2), keepdim=True) + 1e-30)
    return (depth - least_depth).clamp(0, 1)


def _spread_drops(by_channel: Tensor, power: Tensor, spread: Tensor, inside: Tensor) -> Tensor:
    """``by_channel`` holds each channel's drop, what it adds for each nat that a bin stands out, and its mean bin."""
    drops, weights, means = (by_channel @ spread).unbind(-2)
    return drops + weights * ((power + 1e-20).log() - means).clamp_min(-8) * inside
