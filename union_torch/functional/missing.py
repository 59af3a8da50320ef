"""Gaussian scores for values that are only known to lie in an interval, or may be missing. All broadcast."""

import math

import torch
from torch import Tensor

from union_torch.functional.gaussian import log_normal

_TAIL = -12.0  # Further out, the error function underflows in float32.
_MIN_WIDTH = 0.01  # In deviations. A narrower interval has the density at its middle, and would only lose digits.


def log_interval_density(low: Tensor, high: Tensor, means: Tensor, log_variances: Tensor) -> Tensor:
    """The log of a Gaussian's mean density between two bounds."""
    scale = (-log_variances / 2).exp()
    # By symmetry the interval can be put in the lower tail, where the distribution function is precise.
    middle = -(((low + high) / 2 - means) * scale).abs()
    half = ((high - low) / 2 * scale).clamp_min(_MIN_WIDTH)
    upper = _log_cdf(middle + half)
    lower = _log_cdf(middle - half)
    return upper + ((lower - upper).clamp(-60, -1e-6).expm1() / (-2 * half)).log() - log_variances / 2


def log_masked_density(
    values: Tensor, means: Tensor, log_variances: Tensor, mask: Tensor, low: Tensor | None = None
) -> Tensor:
    """Mix the density of a value that is reliable with that of one that noise has covered.

    Args:
        values: What was observed.
        means: Of the clean values.
        log_variances: Of the clean values.
        mask: The probability that each value is reliable.
        low: A covered value lies between this and what was observed. It is marginalised out fully if omitted.
    """
    reliable = log_normal(values, means, log_variances)
    if low is None:
        return mask * reliable
    covered = log_interval_density(low, values, means, log_variances)
    tiny = torch.finfo(mask.dtype).tiny
    log_mask, log_rest = (torch.where(part > 0, part.clamp_min(tiny).log(), -math.inf) for part in (mask, 1 - mask))
    return (reliable + log_mask).logaddexp(covered + log_rest)


def truncated_moments(high: Tensor, means: Tensor, log_variances: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a Gaussian value that is known to lie below a bound."""
    deviations = (log_variances / 2).exp()
    bound = (high - means) / deviations
    z = bound.clamp(-8, 8)  # Below this, the value hugs its bound.
    hazard = (-z.square() / 2 - _log_cdf(z)).exp() / math.sqrt(2 * math.pi)
    mean = means + deviations * ((bound - z).clamp_max(0) - hazard)
    return mean, deviations.square() * (1 - hazard * (z + hazard)).clamp_min(0)


def _log_cdf(z: Tensor) -> Tensor:
    """``log_ndtr`` from operations that are vectorised on the CPU, with its asymptotic series in the far tail."""
    far = z.clamp_max(_TAIL).square()
    series = (_TAIL**2 - far - (far / _TAIL**2).log()) / 2 + (1 / _TAIL**2 - 1 / far)
    return ((z.clamp(_TAIL, -_TAIL) * -math.sqrt(0.5)).erfc() / 2).log() + series
