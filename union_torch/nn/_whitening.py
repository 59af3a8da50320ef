"""A map of each stream after which a few diagonal Gaussians describe it well."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from union_torch.functional.features import project

_KNOTS, _REACH = 9, 2.0  # Quantiles, at even steps up to this many deviations of a normal each way.
_LEAST_SPACING = 0.05  # Of the knots, in deviations, so that tied values leave the slope finite.
_CLIPPED, _FARTHEST = 10, 1e4  # In deviations.
_SHRINKAGE = 0.2


class StreamWhitening(nn.Module):
    """First ``even`` takes the skew out of each feature, and then ``whiten`` decorrelates each stream."""

    moments: Tensor
    knots: Tensor
    matrix: Tensor
    log_jacobians: Tensor

    def __init__(self, streams: Sequence[int]) -> None:
        super().__init__()
        self.streams = list(streams)
        size = sum(streams)
        self.register_buffer("moments", torch.ones(2, 2, size))  # The mean and scale, before the warp and after.
        self.register_buffer("knots", torch.zeros(_KNOTS, size))
        self.register_buffer("matrix", torch.eye(size))
        self.register_buffer("log_jacobians", torch.zeros(len(streams)))

    def even(self, rows: Tensor) -> Tensor:
        """Standardise each feature, halfway to the rising map that would make it normal."""
        (mean, scale), (warped_mean, warped_scale) = self.moments.to(rows.dtype)
        return (self._warp(((rows - mean) / scale).clamp(-_FARTHEST, _FARTHEST)) - warped_mean) / warped_scale

    def whiten(self, even: Tensor) -> Tensor:
        return project(even, self.matrix)

    def clip(self, rows: Tensor) -> Tensor:
        mean, scale = self.moments[0].to(rows.dtype)
        return rows.maximum(mean - _CLIPPED * scale).minimum(mean + _CLIPPED * scale)

    def fit_even(self, rows: Tensor) -> None:
        self.moments[0] = moments = torch.stack(mean_and_scale(rows))
        standard = (rows - moments[0]) / moments[1]
        steps = torch.linspace(-_REACH, _REACH, _KNOTS, device=rows.device)
        quantiles = standard.sort(0).values[(torch.special.ndtr(steps) * (len(rows) - 1)).round().long()]
        self.knots.copy_(quantiles + _LEAST_SPACING * steps[:, None] * (_KNOTS - 1) / (2 * _REACH))
        self.moments[1] = torch.stack(mean_and_scale(self._warp(standard)))

    def fit_whiten(self, residuals: Tensor) -> None:
        """Undo the correlations that the even rows have around the means of their Gaussians."""
        blocks = []
        for stream, part in enumerate(residuals.split(self.streams, 1)):
            covariance = project(part.T, part).cpu().double() + 1e-12 * torch.eye(part.shape[1], device="cpu")
            spreads, axes = torch.linalg.eigh(covariance / covariance.diagonal().mean())
            gains = ((spreads.clamp_min(0) + _SHRINKAGE) / (1 + _SHRINKAGE)).rsqrt()
            blocks.append(axes * gains @ axes.T)
            self.log_jacobians[stream] = float(gains.log().sum())
        self.matrix.copy_(torch.block_diag(*blocks))

    def _warp(self, standard: Tensor) -> Tensor:
        """Add a function that rises by one step from each knot to the next, and goes straight on at both ends."""
        knots = self.knots.to(standard.dtype)
        shares = (standard[..., None, :] - knots[:-1]) / (knots[1:] - knots[:-1]).clamp_min(_LEAST_SPACING / 2)
        steps = shares[..., 0, :].clamp_max(1) + shares[..., 1:-1, :].clamp(0, 1).sum(-2) + shares[..., -1, :].relu()
        return standard + steps * (2 * _REACH / (_KNOTS - 1))


def mean_and_scale(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each feature's mean and deviation. One that never varies takes the mean deviation of the others."""
    deviations, mean = torch.std_mean(rows, 0, correction=0)
    varies = deviations > 8 * torch.finfo(rows.dtype).eps * mean.abs()
    typical = torch.where(varies.any(), (deviations * varies).sum() / varies.sum(), 1)
    return mean, torch.where(varies, deviations, typical)
