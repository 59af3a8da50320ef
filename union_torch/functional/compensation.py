"""Predicting the Gaussians of noisy speech from those of clean speech and of noise.

Features are ``transform @ log_mel``, with ``transform (S, channels)``. Means and variances are ``(..., kinds, S)``:
the static features first, then each order of deltas. The noise has a log mel ``(..., channels)``, variances shaped
like those of the speech, and deltas that average zero. Everything broadcasts.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

_MAX_LOG_VARIANCE = 30.0  # Keeps its exponential within float32.


def speech_share(means: Tensor, noise: Tensor, inverse: Tensor) -> Tensor:
    """The speech's share of each channel's power, which is also the derivative of the noisy log mel by the clean."""
    return (means[..., 0, :] @ inverse.T - noise).sigmoid()


def log_add_means(means: Tensor, noise: Tensor, transform: Tensor, inverse: Tensor) -> Tensor:
    """Add the powers at the means (Pettersen, Johnsen and Myrvoll, eq. 11), and scale the deltas by the share."""
    excess = noise - means[..., 0, :] @ inverse.T
    return _move(means, softplus(excess), excess.sigmoid(), transform, inverse)


def log_add_differences(means: Tensor, noise: Tensor, transform: Tensor, inverse: Tensor) -> Tensor:
    """As ``log_add_means``, but a delta is the difference of two noisy frames (eq. 13 and 14 of the same paper)."""
    first_order = log_add_means(means, noise, transform, inverse)
    clean = means @ inverse.T
    excess = (noise - clean[..., 0, :])[..., None, :]
    change = (softplus(excess - clean[..., 1:2, :]) - softplus(excess)) @ transform.T
    return torch.cat([first_order[..., :1, :], means[..., 1:2, :] + change, first_order[..., 2:, :]], -2)


def jacobian(share: Tensor, transform: Tensor, inverse: Tensor) -> Tensor:
    """The derivative of the noisy features by the clean ones, ``(..., S, S)``."""
    return (share @ (transform.T[:, :, None] * inverse[:, None, :]).flatten(1)).unflatten(-1, (len(transform), -1))


def first_order_variances(
    variances: Tensor, noise_variances: Tensor, share: Tensor, transform: Tensor, inverse: Tensor
) -> Tensor:
    """The diagonal of ``J speech J' + (I - J) noise (I - J)'``, with J the derivative at the means."""
    slopes = jacobian(share, transform, inverse)
    # Off its diagonal I - J is just -J, so one product serves both terms.
    identity = (transform @ inverse).diagonal()
    diagonal = slopes.diagonal(dim1=-2, dim2=-1)
    correction = ((identity - diagonal).square() - diagonal.square())[..., None, :] * noise_variances
    return (variances + noise_variances) @ slopes.square().mT + correction


def log_normal_means(
    means: Tensor, variances: Tensor, noise: Tensor, noise_variances: Tensor, transform: Tensor, inverse: Tensor
) -> tuple[Tensor, Tensor]:
    """Add the linear powers' means and variances, and take the sum as log-normal (eq. 2 to 10 of the same paper).

    Returns:
        The means, and the speech's share of the expected power.
    """
    spread, noise_spread = (
        (part[..., 0, :] @ inverse.square().T).clamp_max(_MAX_LOG_VARIANCE) for part in (variances, noise_variances)
    )
    excess = noise + noise_spread / 2 - means[..., 0, :] @ inverse.T - spread / 2
    noise_share = excess.sigmoid()
    share = 1 - noise_share
    joint = (share.square() * spread.expm1() + noise_share.square() * noise_spread.expm1()).log1p()
    return _move(means, softplus(excess) + (spread - joint) / 2, noise_share, transform, inverse), share


def log_normal_static_variances(
    variances: Tensor, noise_variances: Tensor, share: Tensor, transform: Tensor, inverse: Tensor
) -> Tensor:
    """The static variances ``(..., S)`` that go with ``log_normal_means``, through full covariances."""

    def relative_covariance(part: Tensor, weights: Tensor) -> Tensor:
        covariance = ((inverse * part[..., :1, :]) @ inverse.T).clamp_max(_MAX_LOG_VARIANCE)
        return weights[..., :, None] * weights[..., None, :] * covariance.expm1()

    joint = relative_covariance(variances, share) + relative_covariance(noise_variances, 1 - share)
    return joint.clamp_min(-0.999).log1p().flatten(-2) @ (transform[:, :, None] * transform[:, None, :]).flatten(1).T


def _move(means: Tensor, rise: Tensor, noise_share: Tensor, transform: Tensor, inverse: Tensor) -> Tensor:
    """Only the change passes through the log mel domain, so what the inverse cannot restore is kept."""
    static, *deltas = means.unbind(-2)
    moved = [static + rise @ transform.T]
    moved += [delta - (noise_share * (delta @ inverse.T)) @ transform.T for delta in deltas]
    return torch.stack(moved, -2)
