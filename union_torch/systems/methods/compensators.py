"""Compensators: each changes the model, the spectrum or the evidence of an observation to allow for its noise."""

from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from union_torch import nn
from union_torch.functional.features import frame_mask, masked_mean, project
from union_torch.functional.spectra import subtract_spectrum
from union_torch.nn.union_layer import for_finite_input
from union_torch.systems.methods.observation import Observation
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.sound.speech_mask import FrontEndMask

_NARROW_SHARE = 0.4  # Of the channels.
_LEAST_SHARE = 0.05


class Compensator:
    """The base of the compensators, which itself changes nothing.

    Args:
        info: About the model. Raise a ``ValueError`` with the reason if it does not suit.
    """

    def __init__(self, info: ModelInfo) -> None:
        self.info = info

    def __call__(self, observation: Observation) -> Observation:
        """Return a copy of the observation with another ``model`` or ``log_mel``, or with evidence of its own."""
        return observation

    @property
    def values_a_gaussian(self) -> int:
        """About how many floats it holds for each Gaussian and recording, which the size of a batch allows for."""
        return 0


class ModelCompensator(Compensator):
    """One that gives each recording a model of its own, or works through every Gaussian with no fused kernel."""

    @property
    def values_a_gaussian(self) -> int:
        return 8 * sum(self.info.front_end.streams) + 4 * len(self.info.front_end.reference_levels)


class PMC(ModelCompensator):
    def __init__(self, info: ModelInfo, **settings: Any) -> None:
        super().__init__(info)
        self._pmc = nn.PMC(info.linear_front_end, **settings)

    def __call__(self, observation: Observation) -> Observation:
        model = self._pmc(observation.mixtures, observation.noise, gain=self.speech_gain(observation))
        return replace(observation, model=model)

    @property
    def values_a_gaussian(self) -> int:
        size, channels = self._pmc.front_end.transform.shape
        covariances = 4 * channels**2 if self._pmc.approximation == "log-normal" else 0
        return super().values_a_gaussian + self._pmc.variances * (3 * size**2 + covariances)

    def speech_gain(self, observation: Observation) -> Tensor | None:
        """Noise raises the peaks that set a recording's level, so its speech ends up quieter than the model's.

        This finds by how much, from the peaks that are left when the noise is subtracted. It is bounded, since a deep
        subtraction empties the channels that the level rests on.
        """
        front_end = self.info.front_end
        if not front_end.normalize_level:
            return None
        speech = subtract_spectrum(observation.log_mel, observation.noise.log_power, factor=2, floor=0.01)
        gain = front_end.level(speech + front_end.reference_levels, observation.lengths).flatten()
        return gain.clamp_min(-self.info.config.constants.level_correction)


class BroadPMC(PMC):
    """PMC takes a ring tone for a steady noise, and blurs its band in the frames between rings too. So this cuts the
    narrow peaks off the noise's spectrum, and leaves those to the union.
    """

    def __call__(self, observation: Observation) -> Observation:
        noise = observation.noise
        spectrum, reach = noise.mean[:, None], round(_NARROW_SHARE * noise.mean.shape[-1] / 2)
        broad = max_pool1d(-max_pool1d(-spectrum, 2 * reach + 1, 1, reach), 2 * reach + 1, 1, reach)
        noise = replace(noise, mean=broad[:, 0], log_power=noise.log_power + broad - spectrum)
        return super().__call__(replace(observation, estimate_noise=lambda _: noise))


class VTS(ModelCompensator):
    def __init__(self, info: ModelInfo, joint: bool = False) -> None:
        super().__init__(info)
        self._vts = (nn.JUD if joint else nn.VTS)(info.linear_front_end)

    def __call__(self, observation: Observation) -> Observation:
        model = self._vts(observation.mixtures, observation.noise, observation.features, observation.lengths)
        return replace(observation, model=model)

    @property
    def values_a_gaussian(self) -> int:
        slopes = 0 if isinstance(self._vts, nn.JUD) else 3 * len(self._vts.front_end.transform) ** 2
        return super().values_a_gaussian + slopes


class VTSFeatures(ModelCompensator):
    def __call__(self, observation: Observation) -> Observation:
        inputs = observation.mixtures, observation.noise, observation.features, observation.lengths, observation.log_mel
        return replace(observation, log_mel=nn.VTSEnhancement(self.info.linear_front_end)(*inputs))


class BPC(ModelCompensator):
    def __init__(self, info: ModelInfo, prior: Literal["gaussian", "uniform"] = "gaussian") -> None:
        super().__init__(info)
        self._bpc = nn.BPC(info.linear_front_end, prior)

    def __call__(self, observation: Observation) -> Observation:
        return observation.with_evidence(self._bpc(observation.mixtures, observation.features))

    @property
    def values_a_gaussian(self) -> int:
        return super().values_a_gaussian if self._bpc.prior == "uniform" else 0


class JointBPC(PMC):
    def __call__(self, observation: Observation) -> Observation:
        return BPC(self.info)(super().__call__(observation))


class Subtraction(Compensator):
    def __call__(self, observation: Observation) -> Observation:
        return replace(observation, log_mel=nn.SpectralSubtraction()(observation.log_mel, observation.noise))


class Wiener(Compensator):
    def __call__(self, observation: Observation) -> Observation:
        return replace(observation, log_mel=nn.WienerFilter()(observation.log_mel, observation.noise))


class MissingData(ModelCompensator):
    def __init__(self, info: ModelInfo, bounded: bool = True, soft: bool = False) -> None:
        super().__init__(info)
        self._score, self._soft = nn.MissingData(info.linear_front_end, bounded=bounded), soft

    def __call__(self, observation: Observation) -> Observation:
        mask = _snr_mask(observation, soft=self._soft)
        return observation.with_evidence(
            self._score(observation.mixtures, observation.features, observation.lengths, mask)
        )


class MaxModel(ModelCompensator):
    def __call__(self, observation: Observation) -> Observation:
        inputs = observation.mixtures, observation.features, observation.lengths, observation.noise
        return observation.with_evidence(nn.MaxModel(self.info.linear_front_end)(*inputs))


class MaskPrior(Compensator):
    """The share of a stream's cells that the soft mask trusts is the prior probability that it is clean."""

    def __call__(self, observation: Observation) -> Observation:
        clean = _snr_mask(observation, soft=True) @ self.info.linear_front_end.stream_channels.T
        return observation.with_prior(clean.logit(_LEAST_SHARE))


class MaskedPMC(PMC):
    """PMC allows for the steady noise. What the learned mask finds beyond that is turned down, and distrusted."""

    def __init__(self, info: ModelInfo, **settings: Any) -> None:
        super().__init__(info, **settings)
        self._mask = FrontEndMask(info.front_end)

    def __call__(self, observation: Observation) -> Observation:
        steady, log_mel, constants = observation.noise, observation.log_mel, self.info.config.constants
        log_odds = self._mask(observation.waveforms, observation.lengths, observation.power)
        steady_share = (steady.log_power - log_mel).clamp_max(20).exp()
        noise_share = (-log_odds).sigmoid().where(self._mask.heard, steady_share)
        explained = (1 - (noise_share - constants.mask_margin * steady_share).relu()).clamp_min(_LEAST_SHARE)
        by_stream = project(explained, self.info.linear_front_end.stream_channels.T)
        quieter = log_mel + constants.mask_strength * explained.log()
        compensated = super().__call__(replace(observation, log_mel=quieter, estimate_noise=lambda _: steady))
        return compensated.with_prior(constants.mask_trust * by_stream.logit(_LEAST_SHARE))


class Imputation(ModelCompensator):
    def __init__(self, info: ModelInfo, uncertain: bool = False) -> None:
        super().__init__(info)
        self._impute = nn.Imputation(info.linear_front_end)
        self._widen = nn.ObservationUncertainty(info.linear_front_end) if uncertain else None

    def __call__(self, observation: Observation) -> Observation:
        log_mel, variances = self._impute(observation.mixtures, observation.log_mel, _snr_mask(observation, soft=False))
        restored = replace(observation, log_mel=log_mel)
        if self._widen is None:
            return restored
        return restored.with_evidence(self._widen(restored.mixtures, restored.features, restored.lengths, variances))


class EnvironmentChoice(ModelCompensator):
    """Gives each recording the model that fits it best under the union, so that a further noise cannot sway it."""

    def __call__(self, observation: Observation) -> Observation:
        models, features = [observation.mixtures, *observation.environments], observation.features
        frames = [
            for_finite_input(nn.MarginalUnion())(model.evidence(features), background=observation.background)
            for model in models
        ]
        fits = torch.stack([scores.logsumexp(-1) for scores in frames], -1)
        best = masked_mean(fits, frame_mask(observation.lengths, fits.shape[1]))[:, 0].argmax(-1)
        names = ("means", "log_variances", "log_weights")
        chosen: dict[str, Any] = {name: torch.stack([getattr(model, name) for model in models])[best] for name in names}
        return replace(observation, model=replace(observation.mixtures, **chosen))


def _snr_mask(observation: Observation, *, soft: bool) -> Tensor:
    return (nn.SNRMask(2, 2) if soft else nn.SNRMask())(observation.log_mel, observation.noise)
