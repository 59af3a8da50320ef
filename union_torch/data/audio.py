"""Reading audio, from files and arrays, as float32 at a chosen rate."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from union_torch._files import PathLike, replacing
from union_torch.data.formats import MAX_HOURS, opened

AUDIO_SUFFIXES = frozenset(
    {".aif", ".aifc", ".aiff", ".au", ".flac", ".m4a", ".mp3", ".oga", ".ogg", ".opus", ".shn", ".sph", ".wav"}
)
_SAMPLE_RATES, _MAX_CHANNELS = (1000, 768_000), 64
_BLOCK_SAMPLES = 1 << 22
_UNKNOWN_LENGTH = 2**62  # What libsndfile reports for a stream is larger.


def read_audio(
    path: PathLike,
    sample_rate: int | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """Read a file by its content, whatever its extension.

    Args:
        path: The file.
        sample_rate: The rate to resample to. The file's own if omitted.
        start: The first second to read.
        end: The second to stop at.
        channel: The channel to read, from 1. They are mixed if omitted.

    Returns:
        The samples, and their rate.
    """
    channels, rate = read_channels(path, sample_rate, start=start, end=end, channel=channel)
    return mix_channels(channels), rate


def read_channels(
    path: PathLike,
    sample_rate: int | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """As :func:`read_audio`, but with the channels kept apart: ``(channels, samples)``."""
    path = Path(path)
    try:
        with opened(path) as source, soundfile.SoundFile(source, closefd=False) as file:
            rate, first = file.samplerate, round((start or 0) * file.samplerate)
            if first and first >= file.frames:
                raise ValueError(f"{path} ends at {file.frames / rate:g} s, before the start at {start:g} s")
            if first:
                file.seek(first)
            wanted = max(0, (file.frames if end is None else min(file.frames, round(end * rate))) - first)
            _check_size(str(path), wanted if wanted < _UNKNOWN_LENGTH else 0, file.channels, rate)
            return _conform(_blocks(file, wanted), rate, sample_rate or rate, channel, str(path)), sample_rate or rate
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{path} cannot be read as audio: {error.error_string.rstrip('.').lower()}") from None


def as_channels(audio: Any, sample_rate: int, target_rate: int, channel: int | None = None) -> np.ndarray:
    """Bring floats or PCM integers, mono or with their channels on either axis, to ``(channels, samples)``."""
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu":
        raise ValueError(
            f"a waveform must be numbers shaped (samples,) or (channels, samples), not {samples.dtype} {samples.shape}"
        )
    samples = np.atleast_2d(samples)
    samples = samples.T if len(samples) < samples.shape[1] or len(samples) == 1 else samples
    _check_size("the waveform", len(samples), samples.shape[1], sample_rate)
    if samples.dtype.kind != "f" and samples.itemsize <= 2:
        samples = samples.astype(np.float32) / 2 ** (8 * samples.itemsize - 1) - (samples.dtype.kind == "u")
    elif samples.dtype.kind != "f" and np.abs(samples).max(initial=0) <= 2**15:
        samples = samples / 2**15  # A wider integer often holds 16 bits. If it holds more, its range tells how many.
    return _conform(iter([samples.astype(np.float32, copy=False)]), sample_rate, target_rate, channel, "the waveform")


def write_audio(path: PathLike, samples: np.ndarray, sample_rate: int) -> None:
    """Write 16-bit audio, turned down if it would clip."""
    with replacing(path) as temporary:
        soundfile.write(temporary, samples / max(1.0, np.abs(samples).max(initial=0) / 0.99), sample_rate, "PCM_16")


def find_audio(folder: PathLike) -> list[Path]:
    """The audio files anywhere under a folder, in order of their paths. Hidden files and folders are left out."""
    folder = Path(folder)
    return sorted(
        path
        for path in folder.rglob("*")
        if path.suffix.lower() in AUDIO_SUFFIXES
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
        and not path.is_dir()
    )


def _check_size(name: str, samples: int, channels: int, rate: int) -> None:
    if not _SAMPLE_RATES[0] <= rate <= _SAMPLE_RATES[1]:
        raise ValueError(
            f"{name} has a sample rate of {rate} Hz; it must be between {_SAMPLE_RATES[0]} and {_SAMPLE_RATES[1]}"
        )
    if channels > _MAX_CHANNELS:
        raise ValueError(f"{name} has {channels} channels; the limit is {_MAX_CHANNELS}")
    if samples * max(1, channels / 2) > MAX_HOURS * 3600 * rate:
        raise ValueError(f"{name} is longer than the limit, {MAX_HOURS} hours of stereo; cut it with start and end")


def _blocks(file: soundfile.SoundFile, wanted: int) -> Iterator[np.ndarray]:
    """A long file is resampled as it is read, so it is never held at its own rate."""
    while True:
        size = min(wanted, _BLOCK_SAMPLES // file.channels)
        yield (block := file.read(size, "float32", always_2d=True))
        wanted -= size
        if len(block) < size or not wanted:
            return


def _conform(blocks: Iterator[np.ndarray], rate: int, target_rate: int, channel: int | None, name: str) -> np.ndarray:
    parts, resampler, seen = [], None, 0
    for block in blocks:
        seen += len(block)
        _check_size(name, seen, block.shape[1], rate)
        if channel is not None:
            if not 1 <= channel <= block.shape[1]:
                raise ValueError(f"{name} has no channel {channel}: it has {block.shape[1]}, counted from 1")
            block = block[:, channel - 1 : channel]
        if not np.isfinite(block).all():
            raise ValueError(f"{name} holds NaN or infinite samples")
        if rate != target_rate and len(block):
            if resampler is None:
                resampler, offset = soxr.ResampleStream(rate, target_rate, block.shape[1]), block[0].copy()
            block = resampler.resample_chunk(block - offset) + offset  # A DC offset would ring at the start.
        parts.append(block)
    if resampler is not None:
        parts.append(resampler.resample_chunk(parts[0][:0], last=True) + offset)
    samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
    peak = max(samples.max(initial=0), -samples.min(initial=0))
    if peak > 64:  # Far past 1, these are PCM values of 16, 24 or more bits that were never scaled.
        samples = samples * np.float32(2.0 ** (1 - 8 * max(2, math.ceil((math.log2(peak) + 0.99) / 8))))
    return samples.T


def mix_channels(channels: np.ndarray) -> np.ndarray:
    """The mean of ``(channels, samples)``, or the loudest channel if the others are dead or would cancel it."""
    if len(channels) == 1 or not channels.shape[1]:
        return np.ascontiguousarray(channels[0])
    mean, levels = channels.mean(0), np.array([channel.std() for channel in channels])
    if np.sort(levels)[-2] < levels.max() / 100 or mean.std() < levels.max() / (2 * len(levels)):
        return np.ascontiguousarray(channels[levels.argmax()])
    return mean
