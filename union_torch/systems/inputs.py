"""Every form in which a caller may hand over audio."""

import numpy as np
from torch import Tensor

from union_torch.data.audio import as_channels, read_channels
from union_torch.data.manifest import Utterance
from union_torch.data.sources import Source, is_source, source_name

Audio = Source | Utterance | Tensor | np.ndarray


def audio_name(audio: Audio) -> str:
    if isinstance(audio, Utterance):
        return str(audio)
    return source_name(audio) if is_source(audio) else "the waveform"


def to_channels(audio: Audio, sample_rate: int | None, target_rate: int, channel: int | None = None) -> np.ndarray:
    """Any kind of input as ``(channels, samples)`` at the target rate. ``sample_rate`` is that of bare samples."""
    if isinstance(audio, Utterance):
        span = {"start": audio.start, "end": audio.end}
        return read_channels(audio.audio, target_rate, channel=audio.channel or channel, **span)[0]
    if is_source(audio):
        return read_channels(audio, target_rate, channel=channel)[0]
    if sample_rate is None:
        raise ValueError(f"a waveform needs its sample_rate; the model itself works at {target_rate} Hz")
    if isinstance(audio, Tensor):
        audio = (audio.float() if audio.is_floating_point() else audio).numpy(force=True)
    return as_channels(audio, sample_rate, target_rate, channel)
