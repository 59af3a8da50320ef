"""Rooms and arrays, on short-time spectra ``(..., microphones, bins, frames)``, which are zero in their padding."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._lazy import torchaudio_functional

_CHUNK_VALUES = {"cpu": 1 << 17}  # On a CPU, a few bins' stacked frames should fit the cache.
_LARGE_CHUNK_VALUES = 1 << 26
_STEPS = 8  # Delays are found to this fraction of a sample.


def reverberate(waveforms: Tensor, responses: Tensor) -> Tensor:
    """Convolve ``(..., samples)`` with impulse responses ``(..., taps)``, which broadcast, and keep the length."""
    samples = waveforms.shape[-1]
    responses = responses[..., :samples]
    dims = max(waveforms.dim(), responses.dim())
    signals = (signal[(None,) * (dims - signal.dim())] for signal in (waveforms, responses))
    return torchaudio_functional.fftconvolve(*signals)[..., :samples]


def wpe(
    spectra: Tensor,
    present: Tensor | None = None,
    *,
    taps: int = 10,
    delay: int = 3,
    iterations: int = 3,
    floor: float = 1e-10,
    loading: float = 1e-7,
) -> Tensor:
    """Take out late reverberation by weighted prediction error (WPE).

    Args:
        spectra: ``(..., microphones, bins, frames)``, complex.
        present: False in the padding, ``(..., frames)``.
        taps: The earlier frames that a frame's reverberation is predicted from.
        delay: How many frames before it the nearest of them lies.
        iterations: Of estimating the speech's power and the filter in turn.
        floor: The least power that a frame counts as having, as a share of its bin's most.
        loading: Added to the diagonal of the correlations, as a share of its mean.
    """
    if min(taps, delay, iterations) < 1:
        raise ValueError(f"taps, delay and iterations must be positive, not {taps}, {delay} and {iterations}")
    by_bin = spectra.transpose(-3, -2)
    microphones, bins, frames = spectra.shape[-3:]
    weights = spectra.real.new_ones(frames) if present is None else present.to(spectra.real.dtype)
    weights = weights[..., None, None, :].expand(*spectra.shape[:-3], bins, 1, frames).reshape(-1, 1, frames)
    step = _CHUNK_VALUES.get(spectra.device.type, _LARGE_CHUNK_VALUES) // (microphones * taps * frames) + 1
    cleaned = []
    for heard, mask in zip(by_bin.reshape(-1, microphones, frames).split(step), weights.split(step), strict=True):
        past = pad(heard, (delay + taps - 1, 0))[..., : frames + taps - 1].unfold(-1, frames, 1).flatten(1, 2)
        both = torch.cat([past, heard], 1).mH.resolve_conj()
        direct = heard
        for _ in range(iterations):
            power = squared(direct).mean(1, keepdim=True)
            share = power / power.amax(-1, keepdim=True).clamp_min(torch.finfo(power.dtype).tiny)
            products = (past * (mask / share.clamp_min(floor))) @ both
            correlations, targets = products.tensor_split([microphones * taps], -1)
            direct = (heard - _solve(correlations, targets, loading).mH @ past) * mask
        cleaned.append(direct)
    return torch.cat(cleaned).view(by_bin.shape).transpose(-3, -2)


def covariances(spectra: Tensor, weights: Tensor) -> Tensor:
    """The mean over the frames of each pair's product, ``(..., bins, microphones, microphones)``.

    ``weights`` broadcast to ``(..., bins, frames)``.
    """
    by_bin = spectra.transpose(-3, -2).contiguous()
    shares = (weights / (weights.sum(-1, keepdim=True) + 1e-10))[..., None, :].to(by_bin.dtype)
    return (by_bin * shares) @ by_bin.mH


def time_delays(cross_spectra: Tensor, max_delay: int) -> tuple[Tensor, Tensor]:
    """The delay in samples that best explains ``cross_spectra (..., bins)``, by the phase transform (GCC-PHAT).

    Returns:
        The delay of the first signal behind the second, and how many deviations its peak lies above chance.
    """
    size = 2 * (cross_spectra.shape[-1] - 1) * _STEPS
    correlations = torch.fft.irfft(cross_spectra.sgn(), size)
    reach = min(max_delay * _STEPS, size // 2 - 1)
    peaks, places = correlations.roll(reach, -1)[..., : 2 * reach + 1].max(-1)
    return (places - reach).to(peaks.dtype) / _STEPS, peaks / (correlations.std(-1) + 1e-20)


def delay_and_sum(spectra: Tensor, delays: Tensor, weights: Tensor) -> Tensor:
    """Bring the microphones in step and add them, ``(..., bins, frames)``. The last two are ``(..., microphones)``."""
    angles = torch.linspace(0, torch.pi, spectra.shape[-2], device=spectra.device, dtype=delays.dtype)
    return (spectra * torch.polar(weights[..., None], delays[..., None] * angles)[..., None]).sum(-3)


def mvdr(spectra: Tensor, speech: Tensor, noise: Tensor, reference: Tensor, loading: float = 1e-3) -> Tensor:
    """The minimum variance distortionless response, in Souden's form, which needs no geometry. ``(..., bins, frames)``.

    Args:
        spectra: ``(..., microphones, bins, frames)``.
        speech: Its covariance in each bin, ``(..., bins, microphones, microphones)``.
        noise: The same of the noise.
        reference: 1 for the microphone whose speech is to be given, and 0 for the others, ``(..., microphones)``.
        loading: Added to the diagonal of the noise's covariance, as a share of its mean.
    """
    scale = (speech + noise).diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
    noise = _loaded(noise / scale, loading, 1e-6)
    weights = torchaudio_functional.mvdr_weights_souden(speech / scale, noise, reference, diagonal_loading=False)
    return (weights.conj().resolve_conj()[..., None, :] @ spectra.transpose(-3, -2).contiguous())[..., 0, :]


def spatial_mask(spectra: Tensor, prior: Tensor, present: Tensor, iterations: int = 3) -> Tensor:
    """Sharpen a mask ``(..., bins, frames)`` by where each cell's sound comes from.

    The directions of speech and of noise are each a complex angular Gaussian, and the
    mask is their prior.
    """
    microphones = spectra.shape[-3]
    present = present[..., None, :]
    directions = (spectra * (squared(spectra).sum(-3, keepdim=True) + 1e-30).rsqrt()).transpose(-3, -2)
    priors = torch.stack([prior, 1 - prior]).clamp(0.01, 0.99)
    posteriors = priors
    distances = torch.ones_like(priors)
    for _ in range(iterations):
        shapes = _loaded(covariances(directions.transpose(-3, -2), posteriors * present / distances), 1e-3, 1e-6)
        distances = (directions.conj() * (torch.linalg.inv_ex(shapes).inverse @ directions)).real.sum(-2) + 1e-6
        scores = priors.log() - microphones * distances.log() - torch.linalg.slogdet(shapes).logabsdet[..., None]
        posteriors = scores.softmax(0)
    return posteriors[0]


def auxiva(spectra: Tensor, present: Tensor | None = None, iterations: int = 30) -> Tensor:
    """Separate as many sources as there are microphones, by independent vector analysis (AuxIVA).

    This is ICA in each bin, with the bins of a source tied by its loudness, so that they come out in one order.

    Returns:
        The unmixing matrices, ``(..., bins, sources, microphones)``.
    """
    by_bin = spectra.transpose(-3, -2)
    count = spectra.shape[-3]
    identity = torch.eye(count, dtype=spectra.dtype, device=spectra.device)
    rows = list(identity.expand(*by_bin.shape[:-1], count).unbind(-2))
    shares = spectra.real.new_ones(spectra.shape[-1]) if present is None else present.to(spectra.real.dtype)
    shares = (shares / shares.sum(-1, keepdim=True))[..., None, None, :]
    products = (by_bin[..., None, :] * by_bin.conj()[..., None, :, :]).flatten(-4, -2)
    for _ in range(iterations):
        loudness = squared(torch.stack(rows, -2) @ by_bin).sum(-3, keepdim=True).sqrt()
        weights = shares / (2 * loudness.maximum(1e-4 * loudness.amax(-1, keepdim=True)) + 1e-20)
        weighted = (products @ weights[..., 0, :, :].mT.to(products.dtype)).unflatten(-2, (-1, count, count))
        for source, covariance in enumerate(weighted.unbind(-1)):
            covariance = _loaded(covariance, 1e-6, 1e-20)
            column = torch.linalg.solve_ex(
                torch.stack(rows, -2) @ covariance, identity[:, source, None].expand_as(covariance[..., :1])
            )[0]
            rows[source] = (column * (column.mH @ covariance @ column).real.rsqrt())[..., 0].conj()
    return torch.stack(rows, -2)


def liveliness(powers: Tensor, present: Tensor) -> Tensor:
    """How far each microphone's loud frames lie above its mean in the log, which is near 0 for hiss or silence."""
    energy = (powers.sum(-2) + 1e-20).log()
    mean = (energy * present[..., None, :]).sum(-1, keepdim=True) / present.sum(-1)[..., None, None]
    return ((energy - mean).relu() * present[..., None, :]).sum(-1) / present.sum(-1, keepdim=True)


def squared(spectra: Tensor) -> Tensor:
    """The power, several times faster than through ``abs``."""
    return spectra.real.square() + spectra.imag.square()


def _loaded(matrices: Tensor, share: float, least: float) -> Tensor:
    load = share * matrices.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + least
    return matrices + load * torch.eye(matrices.shape[-1], dtype=load.dtype, device=load.device)


def _solve(matrices: Tensor, targets: Tensor, loading: float) -> Tensor:
    scale = matrices.diagonal(dim1=-2, dim2=-1).real.mean(-1)[..., None, None] + 1e-30
    return torch.linalg.solve_ex(_loaded(matrices / scale, loading, 1e-12), targets / scale)[0]
