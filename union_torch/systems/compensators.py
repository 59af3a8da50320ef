"""The compensations and noise estimates that a system can be asked for by name. A new one is a line in a table."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from union_torch import nn
from union_torch.functional.features import frame_mask, masked_mean
from union_torch.functional.spectra import subtract_spectrum
from union_torch.nn import FrontEnd, NoiseEstimate
from union_torch.nn.evidence import EvidenceWithPrior
from union_torch.systems.observation import Observation

Step = Callable[[Observation], Observation]
NONE = "none"
_LEAST_GAIN = -0.7  # 3 dB. Beyond that, the subtraction has emptied the channels that the level rests on.


@dataclass(frozen=True)
class Compensation:
    """An entry of the table.

    Attributes:
        build: Makes the step for a front end, or raises a ValueError that says why it does not suit.
        needs_gaussians: Whether it is of no use to a network.
        needs_union: Whether it changes only which streams are dropped.
        needs_environments: Whether the system must have models of noisy speech.
    """

    build: Callable[[FrontEnd], Step]
    needs_gaussians: bool = True
    needs_union: bool = False
    needs_environments: bool = False


def _pmc(front_end: FrontEnd, approximation: str = "log-add", variances: bool = False) -> Step:
    pmc = nn.PMC(front_end, approximation, variances=variances)  # type: ignore[arg-type]
    return lambda seen: replace(seen, model=pmc(seen.mixtures, seen.noise, gain=_speech_gain(seen)))


def _speech_gain(seen: Observation) -> Tensor | None:
    """Noise raises the peaks that set a recording's level, so its speech ends up quieter than the model's.

    This finds by how much, from the peaks that are left when the noise is subtracted.
    """
    if not seen.front_end.normalize_level:
        return None
    speech = subtract_spectrum(seen.log_mel, seen.noise.log_power, factor=2, floor=0.01)
    return seen.front_end.level(speech + seen.front_end.reference_levels, seen.lengths).flatten().clamp_min(_LEAST_GAIN)


def _vts(front_end: FrontEnd) -> Step:
    vts = nn.VTS(front_end)
    return lambda seen: replace(seen, model=vts(seen.mixtures, seen.noise, seen.features, seen.lengths))


def _bpc(front_end: FrontEnd, prior: str = "gaussian") -> Step:
    bpc = nn.BPC(front_end, prior)  # type: ignore[arg-type]
    return lambda seen: seen.with_evidence(bpc(seen.mixtures, seen.features))


def _bpc_pmc(front_end: FrontEnd, approximation: str = "log-add") -> Step:
    pmc, bpc = _pmc(front_end, approximation), _bpc(front_end)
    return lambda seen: bpc(pmc(seen))


def _enhancement(kind: Callable[[], torch.nn.Module], _: FrontEnd) -> Step:
    enhance = kind()
    return lambda seen: replace(seen, log_mel=enhance(seen.log_mel, seen.noise))


def _mask(seen: Observation, soft: bool) -> Tensor:
    return (nn.SNRMask(2, 2) if soft else nn.SNRMask())(seen.log_mel, seen.noise)


def _missing(front_end: FrontEnd, bounded: bool, soft: bool) -> Step:
    score = nn.MissingData(front_end, bounded=bounded)
    return lambda seen: seen.with_evidence(score(seen.mixtures, seen.features, seen.lengths, _mask(seen, soft)))


def _mask_weights(front_end: FrontEnd) -> Step:
    """The share of a stream's cells that the soft mask trusts is the prior probability that it is clean."""
    return lambda seen: seen.with_evidence(
        EvidenceWithPrior(seen.evidence, (_mask(seen, True) @ front_end.stream_channels.T).logit(0.05))
    )


def _imputation(front_end: FrontEnd, uncertain: bool) -> Step:
    impute, widen = nn.Imputation(front_end), nn.ObservationUncertainty(front_end)

    def step(seen: Observation) -> Observation:
        log_mel, variances = impute(seen.mixtures, seen.log_mel, _mask(seen, False))
        seen = replace(seen, log_mel=log_mel)
        return seen.with_evidence(widen(seen.mixtures, seen.features, seen.lengths, variances)) if uncertain else seen

    return step


def _environment(seen: Observation) -> Observation:
    """Give each recording the model that fits it best under the union, so that a further noise cannot sway it."""
    models, mask = [seen.mixtures, *seen.environments], frame_mask(seen.lengths, seen.log_mel.shape[1])
    frames = [nn.MarginalUnion()(model.evidence(seen.features), background=seen.background) for model in models]
    best = masked_mean(torch.stack([scores.logsumexp(-1) for scores in frames], -1), mask)[:, 0].argmax(-1)
    names = ("means", "log_variances", "log_weights")
    chosen: dict[str, Any] = {name: torch.stack([getattr(model, name) for model in models])[best] for name in names}
    return replace(seen, model=replace(seen.mixtures, **chosen))


COMPENSATIONS = {
    NONE: Compensation(lambda _: lambda seen: seen, needs_gaussians=False),
    "pmc": Compensation(_pmc),
    "pmc-v": Compensation(partial(_pmc, variances=True)),
    "pmc-lognormal": Compensation(partial(_pmc, approximation="log-normal")),
    "pmc-lognormal-v": Compensation(partial(_pmc, approximation="log-normal", variances=True)),
    "bpc": Compensation(_bpc),
    "bpc-uniform": Compensation(partial(_bpc, prior="uniform")),
    "bpc-pmc": Compensation(_bpc_pmc),
    "bpc-pmc-lognormal": Compensation(partial(_bpc_pmc, approximation="log-normal")),
    "vts": Compensation(_vts),
    "subtraction": Compensation(partial(_enhancement, nn.SpectralSubtraction), needs_gaussians=False),
    "wiener": Compensation(partial(_enhancement, nn.WienerFilter), needs_gaussians=False),
    "missing": Compensation(partial(_missing, bounded=False, soft=False)),
    "missing-bounded": Compensation(partial(_missing, bounded=True, soft=False)),
    "missing-soft": Compensation(partial(_missing, bounded=True, soft=True)),
    "mask-weights": Compensation(_mask_weights, needs_gaussians=False, needs_union=True),
    "imputation": Compensation(partial(_imputation, uncertain=False)),
    "uncertainty": Compensation(partial(_imputation, uncertain=True)),
    "environment": Compensation(lambda _: _environment, needs_environments=True),
}


def true_noise(seen: Observation) -> NoiseEstimate:
    if seen.added is None:
        raise ValueError("an oracle must know the noise that was added, so it works only in evaluate")
    log_mel = seen.spectrum_of(seen.added)
    return replace(NoiseEstimate.from_frames(seen.front_end, log_mel, seen.lengths), log_power=log_mel)


def recorded_noise(waveform: Tensor, seen: Observation) -> NoiseEstimate:
    """From a recording of the noise alone, made at the same gain as the speech."""
    log_mel = seen.spectrum_of(waveform.to(seen.log_mel.device)[None]).expand(len(seen.lengths), -1, -1)
    return NoiseEstimate.from_frames(seen.front_end, log_mel, torch.full_like(seen.lengths, log_mel.shape[1]))


NOISE_ESTIMATES: dict[str, Callable[[Observation], NoiseEstimate]] = {
    "track": lambda seen: NoiseEstimate.track(seen.front_end, seen.log_mel, seen.lengths),
    "first": lambda seen: NoiseEstimate.from_start(seen.front_end, seen.log_mel, seen.lengths),
    "oracle": true_noise,
}
