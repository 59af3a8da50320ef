"""Every form in which a caller may hand over audio."""

import os

import numpy as np
from torch import Tensor

from union_torch._files import PathLike
from union_torch.data.audio import as_channels, read_channels
from union_torch.data.manifest import Utterance

Audio = PathLike | Utterance | Tensor | np.ndarray


def audio_name(audio: Audio) -> str:
    return str(audio) if isinstance(audio, str | os.PathLike | Utterance) else "the waveform"


def to_channels(audio: Audio, sample_rate: int | None, target_rate: int, channel: int | None = None) -> np.ndarray:
    """Any kind of input as ``(channels, samples)`` at the target rate. ``sample_rate`` is that of bare samples."""
    if isinstance(audio, Utterance):
        span = {"start": audio.start, "end": audio.end}
        return read_channels(audio.audio, target_rate, channel=audio.channel or channel, **span)[0]
    if isinstance(audio, str | os.PathLike):
        return read_channels(audio, target_rate, channel=channel)[0]
    if sample_rate is None:
        raise ValueError(f"a waveform needs its sample_rate; the model itself works at {target_rate} Hz")
    if isinstance(audio, Tensor):
        audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
    return as_channels(audio, sample_rate, target_rate, channel)
