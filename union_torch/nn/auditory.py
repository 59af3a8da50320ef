"""Front ends that are not linear in the log mel spectrum. Each treats its bands apart, so that a union can use them."""

import math
from typing import Any

import torch
from torch import Tensor

from union_torch.functional import envelopes
from union_torch.functional import features as spectral
from union_torch.nn._building import built_on_cpu
from union_torch.nn.extractor import FeatureExtractor
from union_torch.nn.front_ends import band_cepstra, check_deltas, divide

_POINTS = 4  # At which an envelope is found, for each channel.


class BandCepstra(FeatureExtractor):
    """A cepstrum for each band of whatever ``compress`` gives, and then their deltas as streams of their own.

    Args:
        channels: Filters.
        bands: 1 for the conventional, full-band features.
        coefficients: In each band, from c0.
        deltas: As in ``FrontEnd``, like the next three.
        settings: Those of ``FeatureExtractor``.
    """

    cepstra: Tensor

    @built_on_cpu
    def __init__(
        self,
        *,
        channels: int = 30,
        bands: int = 5,
        coefficients: int = 4,
        deltas: int = 1,
        delta_window: int = 2,
        subtract_mean: bool = False,
        normalize_variance: bool = False,
        learn_filters: bool = False,
        **settings: Any,
    ) -> None:
        check_deltas(deltas, delta_window)
        if learn_filters:
            raise ValueError(f"{type(self).__name__} has filters of its own, which cannot be learnt")
        super().__init__([coefficients] * bands * (deltas + 1), channels=channels, **settings)
        self.register_buffer("cepstra", band_cepstra(channels, bands, coefficients), persistent=False)
        self.band_sizes = divide(channels, bands)
        self.stream_bands = list(range(bands)) * (deltas + 1)
        self.deltas = deltas
        self.delta_window = delta_window
        self.subtract_mean = subtract_mean or normalize_variance
        self.normalize_variance = normalize_variance
        self.low_hz = settings.get("low_hz", 0.0)
        self.high_hz = settings.get("high_hz") or self.sample_rate / 2

    def compress(self, power: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """``(batch, frames, channels)``, from the power ``(batch, frames, bins)`` and log mel spectrum at one level."""
        raise NotImplementedError

    def extract(self, waveforms: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        present = spectral.frame_mask(lengths, log_mel.shape[-2])
        power = spectral.power_spectrum(waveforms.to(log_mel.dtype), self.window.to(log_mel.dtype), self.hop_length)
        power = power.where(present[..., None], 0) + 1e-20
        if self.normalize_level:
            level = self.level(spectral.project(power, self.filters).log(), lengths) + self.reference_levels.mean()
            power = power / level.exp() + math.exp(self.floor) / 4
        power, spectra = (part.reshape(-1, *part.shape[-2:]) for part in (power, log_mel))
        values = self.compress(power, spectra, lengths.reshape(-1)).view(log_mel.shape)
        static = spectral.project(values, self.cepstra.T)
        kinds = [spectral.standardize(static, present, self.normalize_variance) if self.subtract_mean else static]
        for _ in range(self.deltas):
            kinds.append(spectral.deltas(kinds[-1], lengths, self.delta_window))
        return torch.cat(kinds, -1).where(present[..., None], 0)

    @property
    def _bin_hz(self) -> Tensor:
        return torch.linspace(0, self.sample_rate / 2, len(self.filters))


class PNCC(BandCepstra):
    """Power-normalised cepstral coefficients (PNCC). Their gains are smoothed within a band only."""

    gammatones: Tensor
    neighbours: Tensor

    @built_on_cpu
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        filters = envelopes.gammatone_filters(sum(self.band_sizes), self._bin_hz, max(100, self.low_hz), self.high_hz)
        reach = max(1, round(filters.shape[1] / 10))
        near = torch.block_diag(*(torch.ones(size, size).triu(-reach).tril(reach) for size in self.band_sizes))
        self.register_buffer("gammatones", filters, persistent=False)
        self.register_buffer("neighbours", near / near.sum(0), persistent=False)

    def compress(self, power: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        power = spectral.project(power, self.gammatones)
        seconds = self.hop_length / self.sample_rate
        # The factor gives the slope that a logarithm has at the mean power.
        return 15 * (envelopes.power_normalize(power, lengths, seconds, self.neighbours) + 1e-12) ** (1 / 15)


class WarpedMVDR(BandCepstra):
    """Cepstra of the warped minimum variance distortionless response envelope (Virtanen, Singh and Raj 2013, 7.3).

    Each band is an equal part of the warped axis, and has an envelope of its own.

    Args:
        order: Over all the bands. Speakers want more than words do.
        settings: Those of ``BandCepstra``.
    """

    lags: Tensor

    @built_on_cpu
    def __init__(self, *, order: int = 40, **settings: Any) -> None:
        super().__init__(**settings)
        factor = 0.36 + 0.0995 * math.log2(self.sample_rate / 8000)
        bands = len(self.band_sizes)
        angles, low, high = (
            envelopes.warp(torch.as_tensor(hz).double() * 2 * math.pi / self.sample_rate, factor)
            for hz in (self._bin_hz, self.low_hz, self.high_hz)
        )
        places = (angles - low) / (high - low) * bands - torch.arange(bands)[:, None]
        weights = ((places >= 0) & (places <= 1)) * torch.gradient(angles)[0]
        if (weights.count_nonzero(1) <= order // bands // 2).any():
            raise ValueError(f"a band has too few bins for an envelope of order {order // bands}; use fewer bands")
        cosines = (math.pi * places[..., None] * torch.arange(order // bands + 1)).cos()
        self.register_buffer(
            "lags", ((weights / weights.sum(1, keepdim=True))[..., None] * cosines).float(), persistent=False
        )

    def compress(self, power: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        channels = []
        for lags, size in zip(self.lags, self.band_sizes, strict=True):
            angles = (torch.arange(size * _POINTS, device=power.device) + 0.5) * (math.pi / (size * _POINTS))
            envelope = envelopes.mvdr_envelope(_conditioned(spectral.project(power.double(), lags)), angles.double())
            channels.append(envelope.unflatten(-1, (size, _POINTS)).mean(-1))
        return torch.cat(channels, -1).log().to(power.dtype)


class RastaPLP(BandCepstra):
    """Perceptual linear prediction after the RASTA filter, on the mel channels.

    Each band has an all-pole envelope of its own, whose order is that of its last coefficient.
    """

    def compress(self, power: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        changes = envelopes.rasta_filter(log_mel, lengths, 0.98 ** (100 * self.hop_length / self.sample_rate))
        squares = (2 * math.pi * self.channel_hz).square()
        equal_loudness = (squares + 56.8e6) / (squares + 0.38e9) * (squares / (squares + 6.3e6)).square()
        loudness = (changes / 3).exp() * equal_loudness ** (1 / 3)
        channels = []
        for band in loudness.split(self.band_sizes, -1):
            size = band.shape[-1]
            angles = (torch.arange(size, device=band.device) + 0.5) * (math.pi / size)
            cosines = (angles[:, None] * torch.arange(self.streams[0], device=band.device)).cos() / size
            channels.append(envelopes.all_pole_envelope(_conditioned(spectral.project(band, cosines)), angles))
        return 3 * torch.cat(channels, -1).log()


def _conditioned(autocorrelations: Tensor) -> Tensor:
    """A trace of white noise keeps the recursion stable under a pure tone."""
    return torch.cat([autocorrelations[..., :1] * (1 + 1e-5), autocorrelations[..., 1:]], -1)
