"""The union as a filter on the waveform."""

import math
import warnings
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import standard_defaults, standard_torch
from union_torch.config import Config
from union_torch.data.audio import as_channels, read_channels
from union_torch.data.limits import check_audio
from union_torch.data.manifest import Utterance
from union_torch.data.sources import is_source
from union_torch.decoding.graphs import one_state
from union_torch.functional._checks import compute_dtype, resolve_lengths
from union_torch.functional.enhancement import CleanPrior, Tuning, bin_gains, expected_drops, spreading
from union_torch.functional.features import fft_size, log_filtered, masked_quantile, overlap_add, without_autocast
from union_torch.graph import Graph
from union_torch.systems.enhancement.streaming import EnhancerStream
from union_torch.systems.model.model import Model
from union_torch.systems.pipeline.cache import ModelCache, stamp
from union_torch.systems.sound.crossfade import in_windows
from union_torch.systems.sound.inputs import Audio, to_numpy

_LOGISTIC_SLOPE = math.pi / math.sqrt(3)  # Over its deviation.
_BLOCK_SECONDS, _LEAST_SECONDS = 15, 0.3
_EMPTY, _FAINT, _FLAT = 9.0, 3.5, 2.5  # Nats. A band is missing this far below the rest, or less far and without life.


class _Level(NamedTuple):
    gain: Tensor
    heard: Tensor


class Enhancer(Model):
    """Turns down whatever does not fit its prior of clean sound. It has never heard a noise.

    Get one from ``load("speech-enhancer")``, or train the ``enhancer`` preset on clean sound of your own.
    """

    truth_column = ""

    @standard_torch(grad=False)
    def __init__(self, config: Config, labels: Sequence[str] = (), environments: Sequence[str] = ()) -> None:
        super().__init__(config, labels, 1, environments)
        front_end = self.front_end
        if not self.provides >= {"gaussians", "log-mel"} or config.front_end.deltas or not front_end.normalize_level:
            raise ValueError("an enhancer needs Gaussians on log-mel features, with normalize_level and no deltas")
        if 2 * front_end.hop_length > front_end.frame_length or config.model.mixtures != "shared":
            raise ValueError("an enhancer needs shared mixtures, and a hop_length of at most half the frame_length")

    @standard_torch(grad=False)
    def enhance(self, audio: Audio, sample_rate: int | None = None) -> Any:
        """Enhance one recording, each of its channels alone. Sound that was within -1 to 1 stays so.

        Args:
            audio: Samples at any rate, mono or with the channels on either axis. Or a file.
            sample_rate: That of the samples.

        Returns:
            Float samples of the same shape and rate: a tensor for a tensor, and else an array. PCM integers come back
            scaled to -1 to 1, and a file with several channels as ``(channels, samples)``.
        """
        if isinstance(audio, Utterance):
            channels, sample_rate = read_channels(audio.audio, start=audio.start, end=audio.end, channel=audio.channel)
        elif is_source(audio):
            channels, sample_rate = read_channels(audio)
        elif sample_rate is None:
            raise ValueError("a waveform needs its sample_rate")
        elif isinstance(audio, Tensor):
            return torch.from_numpy(self.enhance(to_numpy(audio), sample_rate)).to(
                audio.device, audio.dtype if audio.is_floating_point() else None
            )
        else:
            samples = np.asarray(audio)
            channels = as_channels(samples, sample_rate, sample_rate)
            result = self._enhance(channels, sample_rate)
            if samples.dtype.kind == "f" and channels.any():  # Unscaled PCM values were brought within 1.
                result = (result * (np.abs(samples).max() / np.abs(channels).max())).astype(samples.dtype)
            return result[0] if samples.ndim == 1 else result if result.shape == samples.shape else result.T
        result = self._enhance(channels, sample_rate)
        return result[0] if len(result) == 1 else result

    def _enhance(self, channels: np.ndarray, sample_rate: int) -> np.ndarray:
        if 0 < channels.shape[1] < _LEAST_SECONDS * sample_rate:
            warnings.warn(
                f"the enhancer learns the noise from the sound itself, and can do little in under {_LEAST_SECONDS} s; "
                "for sound that comes in chunks, use enhancer.stream(sample_rate)",
                stacklevel=4,
            )
        result, done = np.empty(channels.shape, np.float32), 0
        step = _BLOCK_SECONDS * sample_rate
        blocks = (
            torch.tensor(channels[:, at : at + step], device=self.device) for at in range(0, channels.shape[1], step)
        )

        for part in in_windows(blocks, sample_rate, partial(self._quickly, rate=sample_rate), concurrent=True):
            result[:, done : (done := done + part.shape[1])] = part.numpy(force=True)
        peak, allowed = (max(1.0, samples.max(initial=0), -samples.min(initial=0)) for samples in (result, channels))
        return (
            result if peak <= allowed else np.divide(result, peak / allowed, out=result).clip(-allowed, allowed, result)
        )

    def stream(self, sample_rate: int | None = None, *, delay: float = 0.25) -> EnhancerStream:
        """Start to enhance sound that arrives in chunks, at the enhancer's rate if no other is given.

        ``delay`` is the most seconds that a sample waits, from 0.05 to 2. Halving it doubles the work.
        """
        rate = self.sample_rate if sample_rate is None else sample_rate

        @standard_torch(grad=False)
        def treat(channels: np.ndarray) -> np.ndarray:
            return self._quickly(torch.tensor(channels, device=self.device), rate).numpy(force=True)

        return EnhancerStream(treat, rate, delay)

    def _quickly(self, waveforms: Tensor, rate: int) -> Tensor:
        with torch.inference_mode():
            return self._filter(waveforms, rate)

    @standard_defaults()
    def forward(self, waveforms: Tensor, lengths: Tensor | None = None, *, sample_rate: int | None = None) -> Tensor:
        """Enhance a batch, differentiably. The result has the same shape, and is zero in the padding.

        Args:
            waveforms: ``(batch, ..., samples)``, or ``(samples,)``.
            lengths: Samples in each item, ``(batch,)``.
            sample_rate: Theirs. The enhancer's own if omitted.
        """
        rate, dtype = sample_rate or self.sample_rate, compute_dtype(waveforms=waveforms, model=self.gmm.means)
        check_audio("the waveform", 0, 1, rate)
        if not waveforms.numel():
            return waveforms.clone()
        samples = waveforms.shape[-1]
        if lengths is not None:
            lengths = resolve_lengths(lengths, waveforms.shape[:-1][:1], samples, waveforms.device)
            if bool((lengths < samples).any()):
                items = zip(waveforms if lengths.dim() else [waveforms], lengths.flatten().tolist(), strict=True)
                parts = [
                    pad(self(item[..., :length], sample_rate=rate), (0, samples - length)) for item, length in items
                ]
                return torch.stack(parts).view(waveforms.shape)
        parts = list(
            in_windows([waveforms.reshape(-1, samples).to(dtype)], rate, lambda part: self._filter(part, rate))
        )
        return torch.cat(parts, -1).view(waveforms.shape).to(waveforms.dtype)

    def _filter(self, waveforms: Tensor, rate: int) -> Tensor:
        """Frames last as long at any rate, so the bins keep their frequencies and nothing is resampled."""
        front_end, filters = self.front_end, self.front_end.filters.to(waveforms.dtype)
        tuning = Tuning(**vars(self.config.filter))
        size, length, hop = (
            max(2, 2 * round(samples * rate / self.sample_rate / 2))
            for samples in (fft_size(front_end.frame_length), front_end.frame_length, front_end.hop_length)
        )
        window = torch.hann_window(length, dtype=waveforms.dtype, device=waveforms.device)
        with without_autocast(waveforms.device):
            # The last samples need a frame on each side of them too.
            spectrum = torch.stft(
                pad(waveforms, (0, hop)), size, hop, length, window, pad_mode="constant", return_complex=True
            ).mT
            known = spectrum[..., : len(filters)]
            power = pad(known.real.square() + known.imag.square(), (0, len(filters) - known.shape[-1]))
            log_mel = log_filtered(power, filters)
            hz, spread = self._channels(filters)
            gain, heard = self._level(log_mel, hz < 0.48 * rate + (rate >= self.sample_rate) * rate)
            drops = expected_drops(
                front_end.normalize(log_mel, gain), heard, self._prior(waveforms.dtype), tuning, self.gmm.backend
            )
            gains = bin_gains(drops, log_mel, power, filters, spread, tuning)
            if spectrum.shape[-1] != len(filters):
                gains = pad(gains, (0, spectrum.shape[-1] - len(filters)), "replicate")
            return _resynthesize(spectrum * gains, window, size, hop, waveforms.shape[-1])

    def _channels(self, filters: Tensor) -> tuple[Tensor, Tensor]:
        """Each channel's centre, and its share in each bin. Inference keeps them for as long as the filters stay."""

        def make() -> tuple[Tensor, Tensor]:
            return self.front_end.channel_hz, spreading(filters)

        inferring = not torch.compiler.is_compiling() and torch.is_inference_mode_enabled()
        return self._cache.get(stamp(filters), make) if inferring and filters is self.front_end.filters else make()

    @cached_property
    def _cache(self) -> ModelCache:
        return ModelCache()

    def _level(self, log_mel: Tensor, carried: Tensor) -> _Level:
        """The recording's gain over the prior, from the channels that it has. A telephone's lacks the highest."""
        peaks = self.front_end.peak_levels(
            log_mel, torch.full(log_mel.shape[:1], log_mel.shape[1], device=log_mel.device)
        )
        offsets = peaks - self.front_end.reference_levels
        behind = masked_quantile(offsets.mT, carried.expand(len(peaks), -1), 0.5) - offsets
        lifeless = peaks - log_mel.detach().mean(1, keepdim=True) < _FLAT
        heard = carried & (behind < torch.where(lifeless, _FAINT, _EMPTY))
        top = torch.arange(heard.shape[-1], device=heard.device) > 0.75 * heard.shape[-1]
        # If much of the top is missing, what the rest of it holds is not the voice.
        heard = heard & ~(top & (4 * (top & ~heard).sum(-1, keepdim=True) > top.sum()) & carried.all())
        heard = heard | ~heard.any(-1, keepdim=True)
        return _Level(masked_quantile(offsets.mT, heard[:, 0], 0.25), heard)

    def _prior(self, dtype: torch.dtype) -> CleanPrior:
        """Logistic densities with the Gaussians' moments. Their longer tails forgive a new voice or microphone."""
        mixtures = self.gmm.mixtures()
        log_weights = mixtures.log_weights[0, :, 0].clamp_min(-1e4)
        slopes = _LOGISTIC_SLOPE / self.config.filter.widening * (mixtures.log_variances[0] / -2).exp()
        return CleanPrior(*(part.to(dtype) for part in (mixtures.means[0], slopes, log_weights)))

    @staticmethod
    def labels_in(truth: str) -> list[str]:
        return []

    def truth_graph(self, truth: str) -> Graph:
        return one_state(0)


def _resynthesize(spectrum: Tensor, window: Tensor, size: int, hop: int, samples: int) -> Tensor:
    """What ``torch.istft`` gives for ``(batch, frames, bins)``, without its wait for the device and its slow sums."""
    window, kept = pad(window, [(size - len(window)) // 2] * 2), slice(size // 2, size // 2 + samples)
    weights = overlap_add(window.square().expand(spectrum.shape[1], -1), hop)
    return overlap_add(torch.fft.irfft(spectrum, size) * window, hop)[:, kept] / weights[kept]
