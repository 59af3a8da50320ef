"""Every form in which a caller may hand over audio."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from union_torch.data.audio import as_channels, checked, read_channels, resampled
from union_torch.data.decoders import BLOCK_SAMPLES, decode
from union_torch.data.manifest import Utterance
from union_torch.data.sources import Source, is_source, source_name

Audio = Source | Utterance | Tensor | np.ndarray


def audio_name(audio: Audio) -> str:
    if isinstance(audio, Utterance):
        return str(audio)
    return source_name(audio) if is_source(audio) else "the waveform"


def to_channels(audio: Audio, sample_rate: int | None, target_rate: int, channel: int | None = None) -> np.ndarray:
    """Any kind of input as ``(channels, samples)`` at the target rate. ``sample_rate`` is that of bare samples."""
    return _read(audio, sample_rate, target_rate, channel)[0]


def with_own_rate(audio: Audio, sample_rate: int | None, channel: int | None = None) -> tuple[np.ndarray, int]:
    """The same without resampling, and its rate."""
    return _read(audio, sample_rate, None, channel)


def in_blocks(audio: Audio, sample_rate: int | None, rate: int, channel: int | None = None) -> Iterator[np.ndarray]:
    """As ``to_channels``, a block at a time. A file's floats are given as they are, however large."""
    if isinstance(audio, Utterance):
        blocks, channel = decode(audio.audio, audio.start, audio.end), audio.channel or channel
    elif is_source(audio):
        blocks = decode(audio)
    else:
        channels = to_channels(audio, sample_rate, rate, channel)
        yield from (channels[:, at : at + BLOCK_SAMPLES] for at in range(0, max(1, channels.shape[1]), BLOCK_SAMPLES))
        return
    yield from (block.T for _, block in resampled(checked(blocks, channel, audio_name(audio)), rate))


def to_numpy(samples: Any) -> Any:
    """A tensor as an array. Anything else is left alone."""
    if isinstance(samples, Tensor):
        return (samples.float() if samples.is_floating_point() else samples).numpy(force=True)
    return samples


def _read(audio: Audio, rate: int | None, target_rate: int | None, channel: int | None) -> tuple[np.ndarray, int]:
    if isinstance(audio, Utterance):
        return audio.read_channels(target_rate, channel)
    if is_source(audio):
        return read_channels(audio, target_rate, channel=channel)
    if rate is None:
        advice = f"; the model itself works at {target_rate} Hz" if target_rate else ""
        raise ValueError(f"a waveform needs its sample_rate{advice}")
    return as_channels(to_numpy(audio), rate, target_rate or rate, channel), target_rate or rate
