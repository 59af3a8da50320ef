"""Front ends: from padded waveforms to streams of features."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from union_torch.functional import features as spectral
from union_torch.functional._checks import compute_dtype, resolve_lengths

_NATS_PER_DB = math.log(10) / 10
_QUIET = 0.25  # The share of a recording's range of energies, from the bottom, that counts as silence.
_TINY_POWER = 1e-20  # Far below 24-bit audio, so that it matters only in digital silence.


class FrontEnd(nn.Module):
    """Features that are a linear map of the log mel spectrum, in bands, followed by their deltas.

    Args:
        transform: The map, ``(static features, mel channels)``.
        band_sizes: How many consecutive static features each band has.
        sample_rate: In Hz.
        frame_length: In samples. Frames have a Hann window, which leaks little of a tone into other bands.
        hop_length: In samples.
        low_hz: The lower edge of the mel filter bank.
        high_hz: Its upper edge. Half the sample rate if omitted.
        deltas: 0 for static features alone, 1 to add deltas, 2 to add delta-deltas too.
        delta_window: Frames each way for the deltas.
        separate_deltas: Whether deltas are streams of their own, or share the stream of their band.
        normalize_level: Whether to take out one gain for each recording, in a way that corrupt bands do not sway.
        floor_db: With level normalisation, add a floor this far below the speech peaks of each channel.
        subtract_mean: Whether to subtract each recording's mean from its static features.
        learn_filters: Whether the shapes of the mel filters are parameters. Each keeps within its own frequencies.

    Attributes:
        streams: The size of each stream of the features.
        stream_bands: The band that each stream belongs to.
        stream_channels: The share that each mel channel has in each stream, ``(streams, channels)``.
        reference_levels: The peaks of each channel in the training data.
        reference_noise: The noise that the training data already had, as a normalised log mel spectrum.
    """

    window: Tensor
    filters: Tensor
    transform: Tensor
    reference_levels: Tensor
    reference_noise: Tensor
    layout: Tensor | None
    stream_channels: Tensor

    def __init__(
        self,
        transform: Tensor,
        band_sizes: Sequence[int],
        *,
        sample_rate: int = 8000,
        frame_length: int = 256,
        hop_length: int = 128,
        low_hz: float = 0.0,
        high_hz: float | None = None,
        deltas: int = 1,
        delta_window: int = 2,
        separate_deltas: bool = True,
        normalize_level: bool = True,
        floor_db: float = 60.0,
        subtract_mean: bool = False,
        learn_filters: bool = False,
    ) -> None:
        super().__init__()
        high_hz = sample_rate / 2 if high_hz is None else high_hz
        if min(sample_rate, frame_length, hop_length, delta_window) < 1:
            raise ValueError("sample_rate, frame_length, hop_length and delta_window must be positive")
        if not 0 <= low_hz < high_hz <= sample_rate / 2:
            raise ValueError(
                f"the filter bank, {low_hz:g} to {high_hz:g} Hz, must rise within 0 to {sample_rate / 2:g} Hz"
            )
        if deltas not in (0, 1, 2):
            raise ValueError(f"deltas must be 0, 1 or 2, not {deltas!r}")
        self.sample_rate, self.frame_length, self.hop_length = sample_rate, frame_length, hop_length
        self.deltas, self.delta_window = deltas, delta_window
        self.normalize_level, self.floor_db, self.subtract_mean = normalize_level, floor_db, subtract_mean

        kinds = torch.arange((deltas + 1) * len(transform)).view(deltas + 1, -1)
        if separate_deltas:
            streams = [band for kind in kinds for band in kind.split(list(band_sizes))]
        else:
            streams = [band.flatten() for band in kinds.split(list(band_sizes), 1)]
        self.streams = [len(stream) for stream in streams]
        self.stream_bands = [stream % len(band_sizes) for stream in range(len(streams))]
        self.register_buffer("layout", None if separate_deltas else torch.cat(streams), persistent=False)
        self.register_buffer("window", torch.hann_window(frame_length), persistent=False)
        self.register_buffer("filters", _mel_filters(transform.shape[1], frame_length, sample_rate, low_hz, high_hz))
        self.register_buffer("transform", transform)
        self.register_buffer("reference_levels", torch.zeros(transform.shape[1]))
        self.register_buffer("reference_noise", torch.full((transform.shape[1],), 2 * math.log(_TINY_POWER)))
        # What the compensators ask of the transform is worked out here, so that they never wait on a device.
        self._keeps_level = bool(transform.sum(1).abs().max() > 1e-3)
        self._is_spectral = torch.equal(transform, torch.eye(len(transform)))
        self._sign_changes = [int(row[row.abs() > 1e-6].sign().diff().count_nonzero()) for row in transform]
        reach = torch.stack([transform[stream % len(transform)].any(0) for stream in streams])
        self.register_buffer("stream_channels", reach / reach.sum(1, keepdim=True), persistent=False)
        self.log_filter_gains = nn.Parameter(torch.zeros_like(self.filters)) if learn_filters else None

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Turn ``(..., samples)`` into features ``(..., frames, D)``, zero in the padding, and their lengths."""
        log_mel, lengths = self.log_mel(waveforms, lengths)
        return self.features(self.normalize(log_mel, self.level(log_mel, lengths)), lengths), lengths

    def log_mel(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log power in each mel channel, ``(..., frames, channels)``, and the lengths in frames."""
        dtype = compute_dtype(waveforms=waveforms, filters=self.filters)
        samples = waveforms.shape[-1] if waveforms.dim() else 0
        if samples < self.frame_length:
            raise ValueError(
                f"waveforms of shape {tuple(waveforms.shape)} are shorter than one frame, {self.frame_length} samples"
            )
        lengths = resolve_lengths(lengths, waveforms.shape[:-1], samples, waveforms.device)
        waveforms = torch.where(spectral.frame_mask(lengths, samples), waveforms.to(dtype), 0)
        power = spectral.power_spectrum(waveforms, self.window.to(dtype), self.hop_length)
        filters = self.filters if self.log_filter_gains is None else self.filters * self.log_filter_gains.exp()
        log_mel = (spectral.project(power, filters) + _TINY_POWER).log()
        return log_mel, spectral.frame_count(lengths, self.frame_length, self.hop_length)

    def peak_levels(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """How loud each channel gets, ``(..., 1, channels)``. Training averages these into ``reference_levels``.

        The quietest frames are left out, so that the result does not depend on how much silence there is.
        """
        mask = spectral.frame_mask(lengths, log_mel.shape[-2])
        energy = log_mel.detach().mean(-1)
        highest = torch.where(mask, energy, -math.inf).amax(-1, keepdim=True)
        lowest = torch.where(mask, energy, math.inf).amin(-1, keepdim=True).maximum(highest - 60 * _NATS_PER_DB)
        return spectral.masked_quantile(log_mel, mask & (energy >= lowest + _QUIET * (highest - lowest)), 0.93)

    def level(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """Each recording's log gain over the training data, ``(..., 1, 1)``.

        Noise only raises a channel's peaks, so the lower quartile over the channels ignores the corrupt ones.
        """
        return (self.peak_levels(log_mel, lengths) - self.reference_levels).quantile(0.25, dim=-1, keepdim=True)

    def normalize(self, log_mel: Tensor, level: Tensor) -> Tensor:
        """Take out the level, so that speech peaks near zero in each channel, and add the floor."""
        if not self.normalize_level:
            return log_mel
        relative = log_mel - level - self.reference_levels
        return relative.logaddexp(relative.new_full((), self.floor))

    @property
    def floor(self) -> float:
        """The lowest value of a normalised log mel spectrum."""
        return -self.floor_db * _NATS_PER_DB if self.normalize_level else math.log(_TINY_POWER)

    def features(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """Turn a normalised log mel spectrum into the streams."""
        mask = spectral.frame_mask(lengths, log_mel.shape[-2])
        parts = [spectral.project(log_mel, self.transform.T)]
        if self.subtract_mean:
            parts[0] = parts[0] - spectral.masked_mean(parts[0], mask)
        for _ in range(self.deltas):
            parts.append(spectral.deltas(parts[-1], lengths, self.delta_window))
        return torch.where(mask[..., None], self.to_streams(torch.stack(parts, -2)), 0)

    def to_streams(self, kinds: Tensor) -> Tensor:
        """Lay out ``(..., 1 + deltas, static features)`` as features ``(..., D)``."""
        return kinds.flatten(-2) if self.layout is None else kinds.flatten(-2)[..., self.layout]

    def to_kinds(self, features: Tensor) -> Tensor:
        """The inverse of :meth:`to_streams`."""
        kinds = features if self.layout is None else features[..., self.layout.argsort()]
        return kinds.unflatten(-1, (self.deltas + 1, -1))

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, streams={self.streams}"


class SubbandMFCC(FrontEnd):
    """A separate cepstrum for each group of mel channels, so that noise stays in its band (Ming, Lin and Smith 2006).

    Args:
        channels: Mel filters.
        bands: Groups that the channels are divided into, as evenly as possible.
        coefficients: Cepstral coefficients in each band, from c0.
        settings: Those of :class:`FrontEnd`.
    """

    def __init__(self, *, channels: int = 30, bands: int = 5, coefficients: int = 3, **settings: Any) -> None:
        super().__init__(_cepstra(channels, bands, coefficients), [coefficients] * bands, **settings)


class FullbandMFCC(FrontEnd):
    """The conventional cepstrum over all channels: :class:`SubbandMFCC` with one band."""

    def __init__(self, *, channels: int = 20, coefficients: int = 10, **settings: Any) -> None:
        super().__init__(_cepstra(channels, 1, coefficients), [coefficients], **settings)


class FrequencyFiltered(FrontEnd):
    """Differences between neighbouring log mel channels, grouped into ``bands`` (Ming, Lin and Smith 2006, 4.2)."""

    def __init__(self, *, channels: int = 13, bands: int = 6, **settings: Any) -> None:
        sizes = _divide(channels - 1, bands)
        super().__init__(torch.eye(channels).diff(dim=0), sizes, **settings)


class SubbandMFCCAndFiltered(FrontEnd):
    """The streams of :class:`SubbandMFCC`, then those of :class:`FrequencyFiltered` (Ming and Smith 2003, 4)."""

    def __init__(self, *, channels: int = 30, bands: int = 5, coefficients: int = 3, **settings: Any) -> None:
        transform = torch.cat([_cepstra(channels, bands, coefficients), torch.eye(channels).diff(dim=0)])
        super().__init__(transform, [coefficients] * bands + _divide(channels - 1, bands), **settings)


class LogMel(FrontEnd):
    """The log mel channels themselves, grouped into ``bands``, as missing-data scoring needs them."""

    def __init__(self, *, channels: int = 24, bands: int = 6, **settings: Any) -> None:
        super().__init__(torch.eye(channels), _divide(channels, bands), **settings)


def _divide(size: int, bands: int) -> list[int]:
    if not 1 <= bands <= size:
        raise ValueError(f"bands must be between 1 and {size}, not {bands}; or use more channels")
    return [size // bands + (band < size % bands) for band in range(bands)]


def _cepstra(channels: int, bands: int, coefficients: int) -> Tensor:
    sizes = _divide(channels, bands)
    if not 1 <= coefficients <= min(sizes):
        raise ValueError(f"coefficients must be between 1 and a band's {min(sizes)} channels, not {coefficients}")
    return torch.block_diag(*(spectral.dct_matrix(coefficients, size) for size in sizes))


def _mel_filters(channels: int, frame_length: int, sample_rate: int, low_hz: float, high_hz: float) -> Tensor:
    try:
        from torchaudio.functional import melscale_fbanks
    except (ImportError, OSError) as error:
        raise ImportError(
            f"the front ends need torchaudio, which failed to load ({error}); install the build that matches your "
            "torch, from the same index: pip install --force-reinstall torch torchaudio"
        ) from error
    size = spectral.fft_size(frame_length)
    with warnings.catch_warnings(action="ignore"):  # It warns of empty filters, which are refused below.
        filters = melscale_fbanks(size // 2 + 1, low_hz, high_hz, channels, sample_rate)
    if empty := (filters.sum(0) == 0).nonzero().flatten().tolist():
        raise ValueError(
            f"mel filter {empty[0]} of {channels} is empty: it falls between the bins of a {size}-point FFT at "
            f"{sample_rate} Hz; use fewer channels or longer frames"
        )
    return filters
