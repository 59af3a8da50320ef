"""Compensators that adjust the model to the noise. Each gives every recording of a batch its own mixtures."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

import torch
from torch import Tensor, nn

from union_torch.functional import compensation
from union_torch.functional._checks import can_inspect
from union_torch.functional.features import frame_mask, without_autocast
from union_torch.functional.missing import log_interval_density
from union_torch.nn.evidence import Evidence
from union_torch.nn.front_ends import FrontEnd
from union_torch.nn.mixtures import DensityEvidence, Mixtures
from union_torch.nn.noise import NoiseEstimate

_DAMPING = 5.0


def _inverse(transform: Tensor) -> Tensor:
    if not can_inspect(transform):
        return torch.linalg.pinv(transform, rtol=1e-4)
    return _known_inverse(transform.numpy(force=True).tobytes(), transform.dtype, transform.shape).clone()


@lru_cache(16)
def _known_inverse(values: bytes, dtype: torch.dtype, shape: torch.Size) -> Tensor:
    return torch.linalg.pinv(torch.frombuffer(bytearray(values), dtype=dtype).view(shape), rtol=1e-4)


class SpectralModel(nn.Module):
    """The base of the modules that map a model's Gaussians back to the log mel domain."""

    inverse: Tensor

    def __init__(self, front_end: FrontEnd) -> None:
        super().__init__()
        if front_end.subtract_mean:
            raise ValueError("mean subtraction hides how loud the speech is beside the noise")
        if not front_end.keeps_level:
            raise ValueError("frequency-filtered features do not say how loud the speech is beside the noise")
        self.front_end = front_end
        self._invert()
        if front_end.transform.is_meta:  # No state_dict holds the inverse.
            self.register_load_state_dict_post_hook(SpectralModel._invert)

    def _invert(self, *_: Any) -> None:
        with without_autocast(self.front_end.transform.device):
            self.register_buffer("inverse", _inverse(self.front_end.transform), persistent=False)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        with without_autocast(self.inverse.device):  # Half precision would move a mean by much of its deviation.
            return super().__call__(*arguments, **keywords)

    def louder(self, mixtures: Mixtures, gain: Tensor) -> Mixtures:
        """The model of speech whose log power is higher by ``gain (batch,)``."""
        static = self.front_end.transform.sum(1)[None]
        direction = self.front_end.to_streams(nn.functional.pad(static, (0, 0, 0, self.front_end.deltas)))
        return replace(mixtures, means=mixtures.means + gain[:, None, None, None] * direction)


class PMC(SpectralModel):
    """Parallel model combination: predict each Gaussian's static and delta means in the noise.

    Args:
        front_end: That of the model.
        approximation: ``"log-add"`` ignores the variances' effect on the means, and ``"log-normal"`` includes it.
        variances: Whether to predict the variances too.
        floor: The share of its clean value below which no variance falls.
        differences: With log-add, whether delta means are differences of noisy frames, and not first-order.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        approximation: Literal["log-add", "log-normal"] = "log-add",
        *,
        variances: bool = False,
        floor: float = 0.5,
        differences: bool = False,
    ) -> None:
        super().__init__(front_end)
        if approximation not in ("log-add", "log-normal"):
            raise ValueError(f"approximation must be 'log-add' or 'log-normal', not {approximation!r}")
        if differences and approximation != "log-add":
            raise ValueError("differences belong to the log-add approximation")
        self.approximation = approximation
        self.variances = variances
        self.floor = floor
        self.differences = differences

    def forward(self, mixtures: Mixtures, noise: NoiseEstimate, *, gain: Tensor | None = None) -> Mixtures:
        """``gain (batch,)`` is the log of the speech's power over that in the model, if they differ."""
        if self.approximation == "log-add" and not (self.variances or self.differences):
            return self._log_add(mixtures, noise.mean, gain)
        mixtures = mixtures if gain is None else self.louder(mixtures, gain)
        clean, variances = map(self.front_end.to_kinds, (mixtures.means, mixtures.log_variances.exp()))
        log_mel = noise.mean[:, None, None]
        noise_variances = self.front_end.to_kinds(noise.variance)[:, None, None]
        maps = self.front_end.transform, self.inverse
        if self.approximation == "log-add":
            add = compensation.log_add_differences if self.differences else compensation.log_add_means
            means = add(clean, log_mel, *maps)
        else:
            means, share = compensation.log_normal_means(clean, variances, log_mel, noise_variances, *maps)
        mixtures = replace(mixtures, means=self.front_end.to_streams(means))
        if not self.variances:
            return mixtures
        at_means = compensation.speech_share(clean, log_mel, self.inverse)
        noisy = compensation.first_order_variances(variances, noise_variances, at_means, *maps)
        if self.approximation == "log-normal":
            static = compensation.log_normal_static_variances(variances, noise_variances, share, *maps)
            noisy = torch.cat([static[..., None, :], noisy[..., 1:, :]], -2)
        # Pauses understate how much a noise varies, and a Gaussian that is too narrow costs more than a wide one.
        return replace(mixtures, log_variances=self.front_end.to_streams(noisy.maximum(variances * self.floor)).log())

    def _log_add(self, mixtures: Mixtures, noise: Tensor, gain: Tensor | None) -> Mixtures:
        """Louder speech is the same speech in a quieter noise, so the batch can share the clean model's spectra."""
        transform = self.front_end.transform
        if gain is not None:
            noise = noise - gain[:, None] * (self.inverse @ transform.sum(1))
        clean = self.front_end.to_kinds(mixtures.means)
        noisy = compensation.log_add_means(clean, noise[:, None, None], transform, self.inverse)
        mixtures = replace(mixtures, means=self.front_end.to_streams(noisy))
        return mixtures if gain is None else self.louder(mixtures, gain)


class VTS(PMC):
    """First-order vector Taylor series, with the noise and the speech's gain re-estimated by EM on each recording.

    Args:
        front_end: That of the model.
        iterations: Of EM, which runs on one Gaussian for each class.
        floor: As in ``PMC``.
    """

    def __init__(self, front_end: FrontEnd, iterations: int = 2, *, floor: float = 1.0) -> None:
        super().__init__(front_end, variances=True, floor=floor)
        self.iterations = iterations

    def forward(self, mixtures: Mixtures, noise: NoiseEstimate, features: Tensor, lengths: Tensor) -> Mixtures:  # type: ignore[override]
        noise, gain = self.estimate(mixtures.collapsed(), noise, features, lengths)
        return super().forward(mixtures, noise, gain=gain)

    def estimate(
        self, classes: Mixtures, noise: NoiseEstimate, features: Tensor, lengths: Tensor
    ) -> tuple[NoiseEstimate, Tensor]:
        """The noise, and the speech's log gain ``(batch,)``, under mixtures of one Gaussian each."""
        gain = features.new_zeros(len(features))
        for _ in range(self.iterations):
            step, growth = self._improve(self.louder(classes, gain), noise, features, lengths)
            rise = step[:, :-1]
            gain = gain + step[:, -1]
            noise = NoiseEstimate(noise.mean + rise, noise.variance * growth, noise.log_power + rise[:, None])
        return noise, gain

    def _improve(
        self, clean: Mixtures, noise: NoiseEstimate, features: Tensor, lengths: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One iteration. Gives the change in the noise's mean and then in the gain, and the factor on its variance."""
        to_kinds = self.front_end.to_kinds
        transform = self.front_end.transform
        noisy = super().forward(clean, noise)
        posteriors = (
            noisy.evidence(features).union(0)[..., 0].softmax(-1) * frame_mask(lengths, features.shape[1])[..., None]
        )
        counts = posteriors.sum(1)[..., None]
        means = noisy.means[:, :, 0]
        precisions = (-noisy.log_variances[:, :, 0]).exp()
        residuals = posteriors.mT @ features - counts * means
        squares = posteriors.mT @ features.square() - (2 * residuals + counts * means) * means

        # A Gauss-Newton step, damped since channels that the speech always covers say nothing of the noise.
        share = compensation.speech_share(to_kinds(clean.means[:, :, 0]), noise.mean[:, None], self.inverse)
        by_noise = transform * (1 - share[:, :, None])
        slopes = torch.cat([by_noise, (share @ transform.T)[..., None]], -1)
        weights, pulls = (to_kinds(part * precisions)[:, :, 0, :, None] for part in (counts, residuals))
        curvature = (slopes * weights).flatten(1, 2).mT @ slopes.flatten(1, 2)
        damping = _DAMPING * torch.eye(slopes.shape[-1], dtype=slopes.dtype, device=slopes.device)
        # Damped, it is never singular, so there is no error to wait for.
        step = torch.linalg.solve_ex(curvature + damping, (slopes * pulls).sum((1, 2)))[0].clamp(-2, 2)

        # The mean over the frames of the noise's posterior second moment.
        surprise = to_kinds((squares * precisions - counts) * precisions) @ (by_noise @ self.inverse).square()
        surprise = self.front_end.to_streams(surprise).sum(1) / counts.sum(1).clamp_min(1)
        return step, (1 + noise.variance * surprise).clamp(0.25, 4)


class BPC(nn.Module):
    """Bayesian predictive classification: score with each mean uncertain (Pettersen, Johnsen and Myrvoll, 3.2 and 3.3).

    The mean of cepstral coefficient d is uncertain by ``scale * decay ** d / d`` either way, with c0 treated like c1.
    Deltas are uncertain by ``delta_share`` of that. After ``PMC``, this is the paper's joint method.

    Args:
        front_end: That of the model.
        prior: ``"uniform"`` over that range, or ``"gaussian"`` with the same variance, which is much faster.
    """

    half_widths: Tensor

    def __init__(
        self,
        front_end: FrontEnd,
        prior: Literal["gaussian", "uniform"] = "gaussian",
        *,
        scale: float = 2.0,
        decay: float = 0.8,
        delta_share: float = 0.2,
    ) -> None:
        super().__init__()
        if prior not in ("gaussian", "uniform"):
            raise ValueError(f"prior must be 'gaussian' or 'uniform', not {prior!r}")
        self.prior = prior
        indices = torch.tensor(front_end.cepstral_indices, device=front_end.transform.device).clamp_min(1)
        kinds = delta_share ** torch.arange(front_end.deltas + 1, device=indices.device)[:, None]
        half_widths = front_end.to_streams(kinds * scale * decay**indices / indices)
        self.register_buffer("half_widths", half_widths, persistent=False)

    def forward(self, mixtures: Mixtures, features: Tensor) -> Evidence:
        if self.prior == "uniform":
            return DensityEvidence(mixtures, self._uniform, features)
        widened = mixtures.log_variances.exp() + self.half_widths.square() / 3
        return replace(mixtures, log_variances=widened.log()).evidence(features)

    def _uniform(self, values: Tensor, means: Tensor, log_variances: Tensor) -> Tensor:
        return log_interval_density(values - self.half_widths, values + self.half_widths, means, log_variances)
