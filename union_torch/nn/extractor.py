"""The base of all front ends: frames, a log mel spectrum, and the level of a recording."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from union_torch._lazy import torchaudio_functional
from union_torch._torch_state import plain_values
from union_torch.functional import features as spectral
from union_torch.functional._checks import can_inspect, compute_dtype, resolve_lengths
from union_torch.nn._building import built_on_cpu

_NATS_PER_DB = math.log(10) / 10
_QUIET = 0.25  # The share of a recording's range of energies, from the bottom, that counts as silence.
_stored_filters = ContextVar[Tensor | None]("stored_filters", default=None)


class FeatureExtractor(nn.Module):
    """A front end with features of any kind, which a subclass makes in ``extract``.

    It also keeps a log mel spectrum, from which a recording's level, its silence and its picture come. Features that
    are linear in that spectrum should be a ``FrontEnd``, which the compensators can work with.

    Args:
        streams: The sizes of the consecutive streams of the features.
        channels: Mel filters.
        sample_rate: In Hz.
        frame_length: In samples. Frames have a Hann window, which leaks little of a tone into other bands.
        hop_length: In samples.
        low_hz: The lower edge of the mel filter bank.
        high_hz: Its upper edge. Half the sample rate if omitted.
        normalize_level: Whether to take out one gain for each recording, in a way that corrupt bands do not sway.
        floor_db: With level normalisation, add a floor this far below the speech peaks of each channel.
        learn_filters: Whether the shapes of the mel filters are parameters. Each keeps within its own frequencies.

    Attributes:
        stream_bands: The band that each stream belongs to.
        reference_levels: The peaks of each channel in the training data.
        reference_noise: The noise that the training data already had, as a normalised log mel spectrum.
    """

    window: Tensor
    filters: Tensor
    reference_levels: Tensor
    reference_noise: Tensor

    @built_on_cpu
    def __init__(
        self,
        streams: Sequence[int],
        *,
        channels: int = 24,
        sample_rate: int = 8000,
        frame_length: int = 256,
        hop_length: int = 128,
        low_hz: float = 0.0,
        high_hz: float | None = None,
        normalize_level: bool = True,
        floor_db: float = 60.0,
        learn_filters: bool = False,
    ) -> None:
        super().__init__()
        high_hz = sample_rate / 2 if high_hz is None else high_hz
        if min(sample_rate, frame_length, hop_length) < 1:
            raise ValueError("sample_rate, frame_length and hop_length must be positive")
        if not 0 <= low_hz < high_hz <= sample_rate / 2:
            raise ValueError(
                f"the filter bank, {low_hz:g} to {high_hz:g} Hz, must rise within 0 to {sample_rate / 2:g} Hz"
            )
        self.streams = list(streams)
        self.stream_bands = list(range(len(streams)))
        self.sample_rate = sample_rate
        self.frame_length = frame_length
        self.hop_length = hop_length
        self.normalize_level = normalize_level
        self.floor_db = floor_db
        self.register_buffer("window", torch.hann_window(frame_length), persistent=False)
        self.register_buffer("filters", mel_filters(channels, frame_length, sample_rate, low_hz, high_hz))
        self.register_buffer("reference_levels", torch.zeros(channels))
        self.register_buffer("reference_noise", torch.full((channels,), 2 * math.log(spectral.TINY_POWER)))
        self.log_filter_gains = nn.Parameter(torch.zeros_like(self.filters)) if learn_filters else None

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Turn ``(..., samples)`` into features ``(..., frames, D)``, zero in the padding, and their lengths."""
        log_mel, lengths = self.log_mel(waveforms, lengths)
        return self.extract(waveforms, self.normalize(log_mel, self.level(log_mel, lengths)), lengths), lengths

    def extract(self, waveforms: Tensor, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """The features ``(..., frames, D)``, with a frame for each of the spectrum's.

        Args:
            waveforms: ``(..., samples)``.
            log_mel: Their normalised spectrum, ``(..., frames, channels)``.
            lengths: Frames in each, ``(...)``.
        """
        raise NotImplementedError

    def log_mel(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The log power in each mel channel, ``(..., frames, channels)``, and the lengths in frames."""
        power, lengths = self._power(waveforms, lengths)
        return self._in_channels(power), lengths

    def _power(self, waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        dtype = compute_dtype(waveforms=waveforms, filters=self.filters)
        samples = waveforms.shape[-1] if waveforms.dim() else 0
        if samples < self.frame_length:
            raise ValueError(
                f"waveforms of shape {tuple(waveforms.shape)} are shorter than one frame, {self.frame_length} samples"
            )
        lengths = resolve_lengths(lengths, waveforms.shape[:-1], samples, waveforms.device)
        if not (can_inspect(lengths) and plain_values() and lengths.numel() == 1 and lengths.item() == samples):
            waveforms = torch.where(spectral.frame_mask(lengths, samples), waveforms, 0)
        power = spectral.power_spectrum(waveforms.to(dtype), self.window.to(dtype), self.hop_length)
        return power, spectral.frame_count(lengths, self.frame_length, self.hop_length)

    def _in_channels(self, power: Tensor) -> Tensor:
        filters = self.filters if self.log_filter_gains is None else self.filters * self.log_filter_gains.exp()
        return spectral.log_filtered(power, filters)

    def peak_levels(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """How loud each channel gets, ``(..., 1, channels)``. Training averages these into ``reference_levels``.

        The quietest frames are left out, so that the result does not depend on how much silence there is.
        """
        mask = spectral.frame_mask(lengths, log_mel.shape[-2])
        energy = log_mel.detach().mean(-1)
        highest = torch.where(mask, energy, -math.inf).amax(-1, keepdim=True)
        lowest = torch.where(mask, energy, math.inf).amin(-1, keepdim=True).maximum(highest - 60 * _NATS_PER_DB)
        loud = energy >= lowest + _QUIET * (highest - lowest)
        return spectral.masked_quantile(log_mel, mask & loud, 0.93)

    def level(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """Each recording's log gain over the training data, ``(..., 1, 1)``.

        Noise only raises a channel's peaks, so the lower quartile over the channels ignores the corrupt ones.
        """
        return spectral.quantile(self.peak_levels(log_mel, lengths) - self.reference_levels, 0.25)

    def normalize(self, log_mel: Tensor, level: Tensor) -> Tensor:
        """Take out the level, so that speech peaks near zero in each channel, and add the floor."""
        if not self.normalize_level:
            return log_mel
        relative = log_mel - level - self.reference_levels
        return relative.logaddexp(relative.new_full((), self.floor))

    @property
    def floor(self) -> float:
        """The lowest value of a normalised log mel spectrum."""
        return -self.floor_db * _NATS_PER_DB if self.normalize_level else math.log(spectral.TINY_POWER)

    def frame_start(self, frame: int) -> float:
        """The sample at which a frame takes over: halfway between its centre and that of the one before."""
        return spectral.frame_start(frame, self.frame_length, self.hop_length)

    @property
    def channel_hz(self) -> Tensor:
        """The centre of each mel channel."""
        bins = torch.linspace(0, self.sample_rate / 2, len(self.filters), device=self.filters.device)
        return spectral.project(bins.to(self.filters), self.filters / self.filters.sum(0))

    @property
    def stream_names(self) -> list[str]:
        """What to call each stream in a picture."""
        return [f"stream {number}" for number in range(1, len(self.streams) + 1)]

    def extra_repr(self) -> str:
        return f"sample_rate={self.sample_rate}, streams={self.streams}"


def spectra_of(
    front_end: FeatureExtractor, waveforms: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """What ``log_mel`` gives, and then the power spectrum behind that, unless a subclass has a way of its own."""
    if getattr(front_end.log_mel, "__func__", None) is not FeatureExtractor.log_mel:
        return *front_end.log_mel(waveforms, lengths), None
    power, lengths = front_end._power(waveforms, lengths)  # noqa: SLF001
    return front_end._in_channels(power), lengths, power  # noqa: SLF001


@contextmanager
def stored_filters(filters: Tensor | None) -> Iterator[None]:
    """Front ends that are made inside take these mel filters, if they fit. So opening a model needs no torchaudio."""
    token = _stored_filters.set(filters)
    try:
        yield
    finally:
        _stored_filters.reset(token)


def mel_filters(channels: int, frame_length: int, sample_rate: int, low_hz: float, high_hz: float) -> Tensor:
    """Triangles ``(bins, channels)`` that are evenly spaced on the mel scale of HTK, and peak at 1."""
    size = spectral.fft_size(frame_length)
    stored = _stored_filters.get()
    if stored is not None and stored.shape == (size // 2 + 1, channels):
        return stored.to(torch.get_default_dtype(), copy=True)
    with warnings.catch_warnings(action="ignore"):  # It warns of an empty filter.
        filters = torchaudio_functional.melscale_fbanks(size // 2 + 1, low_hz, high_hz, channels, sample_rate)
    empty = (filters.sum(0) == 0).nonzero().flatten().tolist()
    if empty:
        raise ValueError(
            f"mel filter {empty[0]} of {channels} is empty: it falls between the bins of a {size}-point FFT at "
            f"{sample_rate} Hz; use fewer channels or longer frames"
        )
    return filters
