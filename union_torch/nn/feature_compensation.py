"""Compensators that work on normalised log mel spectra ``(batch, frames, channels)``, leaving the model as it is."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d

from union_torch.functional import missing, spectra
from union_torch.functional.features import frame_mask, masked_mean, project
from union_torch.functional.gaussian import log_normal
from union_torch.kernels.max_union.reference import log_max_density
from union_torch.nn.evidence import Evidence
from union_torch.nn.front_ends import FrontEnd
from union_torch.nn.mixtures import DensityEvidence, Mixtures
from union_torch.nn.model_compensation import SpectralModel
from union_torch.nn.noise import NoiseEstimate

_IMPUTATION_FRAMES = 32  # At a time, as each is scored against every cluster in every channel.


class SpectralSubtraction(nn.Module):
    """Subtract ``factor`` times the noise's power from each channel, keeping at least ``floor`` of what was there."""

    def __init__(self, factor: float = 2.0, floor: float = 0.15) -> None:
        super().__init__()
        self.factor = factor
        self.floor = floor

    def forward(self, log_mel: Tensor, noise: NoiseEstimate) -> Tensor:
        return spectra.subtract_spectrum(log_mel, noise.log_power, self.factor, self.floor)


class WienerFilter(nn.Module):
    """A Wiener gain of at least ``floor`` in power. ``memory`` is the last frame's weight in the prior SNR."""

    def __init__(self, memory: float = 0.7, floor: float = 0.15) -> None:
        super().__init__()
        self.memory = memory
        self.floor = floor

    def forward(self, log_mel: Tensor, noise: NoiseEstimate) -> Tensor:
        return spectra.wiener_filter(log_mel, noise.log_power, self.memory, self.floor)


class SNRMask(nn.Module):
    """Which cells of a spectrum the speech dominates. With the true noise of each frame, this is the oracle mask.

    Args:
        threshold_db: The local SNR above which a cell is reliable.
        softness_db: The width of a sigmoid around the threshold, or 0 for a mask of zeros and ones.
    """

    def __init__(self, threshold_db: float = 3.0, softness_db: float = 0.0) -> None:
        super().__init__()
        self.threshold_db = threshold_db
        self.softness_db = softness_db

    def forward(self, log_mel: Tensor, noise: NoiseEstimate) -> Tensor:
        excess = spectra.local_snr(log_mel, noise.log_power) * (10 / math.log(10)) - self.threshold_db
        return (excess / self.softness_db).sigmoid() if self.softness_db else (excess > 0).to(log_mel.dtype)


class MissingData(nn.Module):
    """Score only what a mask calls reliable. Deltas count as far as the frames that they span are reliable.

    Args:
        front_end: A ``LogMel``.
        bounded: Whether to use the fact that covered speech is weaker than what was observed.
    """

    def __init__(self, front_end: FrontEnd, *, bounded: bool = True) -> None:
        super().__init__()
        if front_end.subtract_mean or not front_end.is_log_mel:
            raise ValueError(
                "each feature must be one log mel channel, or noise in one spreads over many; "
                "train with front_end.kind log-mel and no mean subtraction, or use imputation"
            )
        self.front_end = front_end
        self.bounded = bounded

    def forward(self, mixtures: Mixtures, features: Tensor, lengths: Tensor, mask: Tensor) -> Evidence:
        density = self._bounded if self.bounded else missing.log_masked_density
        return DensityEvidence(mixtures, density, features, (self._with_deltas(mask, lengths),))

    def _with_deltas(self, mask: Tensor, lengths: Tensor) -> Tensor:
        masks = [torch.where(frame_mask(lengths, mask.shape[1])[..., None], mask, 1)]
        reach = self.front_end.delta_window
        for _ in range(self.front_end.deltas):
            masks.append(-max_pool1d(-masks[-1].mT, 2 * reach + 1, 1, reach).mT)
        return self.front_end.to_streams(torch.stack(masks, -2))

    def _bounded(self, *arguments: Tensor) -> Tensor:
        kinds = [self.front_end.to_kinds(argument) for argument in arguments]
        values, means, log_variances, mask = (kind[..., :1, :] for kind in kinds)
        static = missing.log_masked_density(
            values, means, log_variances, mask, values.new_full((), self.front_end.floor)
        )
        moving = missing.log_masked_density(*(kind[..., 1:, :] for kind in kinds))
        return self.front_end.to_streams(torch.cat([static, moving], -2))


class MaxModel(MissingData):
    """Each cell is the larger of the speech and the noise (Virtanen, Singh and Raj 2013, 12.5.1), as in the enhancer.

    The speech is logistic, with each Gaussian's mean and variance. The noise is Gaussian, with a rare part that is
    much broader, for what its estimate missed. Deltas count as far as the speech is likely to be on top.
    """

    rare = 0.01
    broader = 3.0

    def forward(self, mixtures: Mixtures, features: Tensor, lengths: Tensor, noise: NoiseEstimate) -> Evidence:  # type: ignore[override]
        values, variances = (self.front_end.to_kinds(part)[..., 0, :] for part in (features, noise.variance[:, None]))
        means = (
            noise.mean[:, None]
            + noise.log_power
            - masked_mean(noise.log_power.expand_as(values), frame_mask(lengths, values.shape[1]))
        )
        deviations = torch.stack([(variances + 0.05).sqrt() * factor for factor in (1, self.broader)])
        weights = torch.stack([values.new_full((1, 1, 1), share) for share in (1 - self.rare, self.rare)]).log()
        distances = (values - means) / deviations
        at = (log_normal(values, means, 2 * deviations.log()) + weights).logsumexp(0)
        total = at.logaddexp((torch.special.log_ndtr(distances) + weights).logsumexp(0))
        mask = self._with_deltas(SNRMask(2, 2)(values, noise), lengths)
        return DensityEvidence(mixtures, self._larger, features, (mask, (at - total).exp(), total))

    def _larger(self, *arguments: Tensor) -> Tensor:
        kinds = [self.front_end.to_kinds(part) for part in arguments[:4]]
        covered, total = arguments[4:]
        values, means, log_variances, _ = (kind[..., 0, :] for kind in kinds)
        static = log_max_density(values, covered, means, math.pi / math.sqrt(3) * (-log_variances / 2).exp()) + total
        moving = missing.log_masked_density(*(kind[..., 1:, :] for kind in kinds))
        return self.front_end.to_streams(torch.cat([static[..., None, :], moving], -2))


class Imputation(SpectralModel):
    """Cluster-based imputation: replace each covered cell by its expected clean value, given the rest of its frame.

    The clusters are the model's own classes, mapped back to the log mel domain, so nothing more is trained.
    """

    def forward(self, mixtures: Mixtures, log_mel: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """Return the restored spectrum, and the variance of each cell's estimate."""
        clusters = mixtures.collapsed()
        means, variances = (
            self.front_end.to_kinds(part)[..., 0, 0, :] for part in (clusters.means, clusters.log_variances.exp())
        )
        # The constant stands for the fine detail that the features leave out.
        means = means @ self.inverse.T
        log_variances = (variances @ self.inverse.square().T + 0.3).log()
        parts = [
            self._restore(values[:, :, None], reliable[:, :, None], means.unsqueeze(-3), log_variances.unsqueeze(-3))
            for values, reliable in zip(*(part.split(_IMPUTATION_FRAMES, 1) for part in (log_mel, mask)), strict=True)
        ]
        return torch.cat([mean for mean, _ in parts], 1), torch.cat([variance for _, variance in parts], 1)

    def _restore(self, values: Tensor, mask: Tensor, means: Tensor, log_variances: Tensor) -> tuple[Tensor, Tensor]:
        scores = missing.log_masked_density(values, means, log_variances, mask, values.clamp_max(0) - 20)
        posteriors = (scores.sum(-1, keepdim=True) / 2).softmax(-2)  # Neighbouring channels are far from independent.
        covered, spread = missing.truncated_moments(values, means, log_variances)
        drop = covered - values
        first, second = (((1 - mask) * posteriors * moment).sum(-2) for moment in (drop, spread + drop.square()))
        return values[:, :, 0] + first, (second - first.square()).clamp_min(0)


class ObservationUncertainty(nn.Module):
    """Widen every Gaussian, frame by frame, by the variance of an enhanced spectrum's error."""

    def __init__(self, front_end: FrontEnd) -> None:
        super().__init__()
        self.front_end = front_end

    def forward(self, mixtures: Mixtures, features: Tensor, lengths: Tensor, variances: Tensor) -> Evidence:
        """Take the features of the enhanced spectrum, and the ``variances`` of its cells."""
        front_end = self.front_end
        reach = self.front_end.delta_window
        mask = frame_mask(lengths, features.shape[1])
        kinds = [project(variances, front_end.transform.square().T)]
        for _ in range(front_end.deltas):  # As if the errors of neighbouring frames were independent.
            kinds.append(spectra.smooth(kinds[-1], mask, 2 * reach + 1) * 3 / (reach * (reach + 1) * (2 * reach + 1)))
        return DensityEvidence(mixtures, _widened, features, (front_end.to_streams(torch.stack(kinds, -2)),))


def _widened(values: Tensor, means: Tensor, log_variances: Tensor, uncertainty: Tensor) -> Tensor:
    return log_normal(values, means, (log_variances.exp() + uncertainty).log())
