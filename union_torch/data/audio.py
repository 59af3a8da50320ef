"""Reading audio, from files and arrays, as float32 at a chosen rate."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from union_torch._files import PathLike
from union_torch._lazy import LateImport
from union_torch._writing import replacing
from union_torch.data.decoders import decode
from union_torch.data.limits import check_audio
from union_torch.data.sources import Source, source_name

soundfile = LateImport("soundfile")
soxr = LateImport("soxr")


def read_audio(
    path: Source,
    sample_rate: int | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """Read all of a file by its content, whatever its extension. A damaged one gives what is there, with a warning.

    Args:
        path: The file, a pipe, ``"-"`` for standard input, an open binary file, or the bytes of one.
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
    path: Source,
    sample_rate: int | None = None,
    *,
    start: float | None = None,
    end: float | None = None,
    channel: int | None = None,
) -> tuple[np.ndarray, int]:
    """As ``read_audio``, but with the channels kept apart: ``(channels, samples)``."""
    return _conform(decode(path, start, end), sample_rate, channel, source_name(path))


def as_channels(audio: Any, sample_rate: int, target_rate: int, channel: int | None = None) -> np.ndarray:
    """Bring floats or PCM integers, mono or with their channels on either axis, to ``(channels, samples)``."""
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu":
        raise ValueError(
            f"a waveform must be numbers shaped (samples,) or (channels, samples), not {samples.dtype} {samples.shape}"
        )
    samples = np.atleast_2d(samples)
    samples = samples.T if len(samples) < samples.shape[1] or len(samples) == 1 else samples
    check_audio("the waveform", len(samples), samples.shape[1], sample_rate)
    if samples.dtype.kind != "f" and samples.itemsize <= 2:
        samples = samples.astype(np.float32) / 2 ** (8 * samples.itemsize - 1) - (samples.dtype.kind == "u")
    elif samples.dtype.kind != "f" and np.abs(samples).max(initial=0) <= 2**15:
        samples = samples / 2**15  # A wider integer often holds 16 bits. If it holds more, its range tells how many.
    return _conform([(sample_rate, samples.astype(np.float32, copy=False))], target_rate, channel, "the waveform")[0]


def write_audio(path: PathLike, samples: np.ndarray, sample_rate: int) -> None:
    """Write 16-bit audio, turned down if it would clip."""
    with replacing(path) as temporary, temporary.open("wb") as file:
        soundfile.write(file, samples / max(1.0, np.abs(samples).max(initial=0) / 0.99), sample_rate, "PCM_16")


def resampled(blocks: Iterable[tuple[int, np.ndarray]], target_rate: int | None) -> Iterator[tuple[int, np.ndarray]]:
    """Resample blocks of ``(samples, channels)`` as they come, so that a long file is never held at its own rate."""
    resampler = None
    for rate, block in blocks:
        target_rate = target_rate or rate
        if rate != target_rate and len(block):
            if resampler is None:
                resampler, offset = soxr.ResampleStream(rate, target_rate, block.shape[1]), block[0].copy()
            block = resampler.resample_chunk(block - offset) + offset  # A DC offset would ring at the start.
        yield target_rate, block
    if resampler is not None and target_rate is not None:
        yield target_rate, resampler.resample_chunk(block[:0], last=True) + offset


def checked(
    blocks: Iterable[tuple[int, np.ndarray]], channel: int | None, name: str
) -> Iterator[tuple[int, np.ndarray]]:
    """Refuse samples that are not finite, and keep one channel if one is named."""
    for rate, block in blocks:
        if channel is not None:
            block = block[:, pick_channel(channel, block.shape[1], name)]
        if not np.isfinite(block).all():
            raise ValueError(f"{name} holds NaN or infinite samples")
        yield rate, block


def _conform(
    blocks: Iterable[tuple[int, np.ndarray]], target_rate: int | None, channel: int | None, name: str
) -> tuple[np.ndarray, int]:
    rates, parts = zip(*resampled(checked(blocks, channel, name), target_rate), strict=True)
    samples = parts[0] if len(parts) == 1 else np.concatenate(parts)
    return within_one(samples).T, rates[0]


def within_one(samples: np.ndarray) -> np.ndarray:
    scale = pcm_scale(max(samples.max(initial=0), -samples.min(initial=0)))
    return samples if scale == 1 else samples * scale


def pcm_scale(peak: float) -> np.float32:
    """The factor for samples with that peak. Far past 1, they are PCM values of 16, 24 or more bits, never scaled."""
    return np.float32(2.0 ** (1 - 8 * max(2, math.ceil((math.log2(peak) + 0.99) / 8))) if peak > 64 else 1)


def mix_channels(channels: np.ndarray) -> np.ndarray:
    """The mean of ``(channels, samples)``, or the loudest channel if the others are dead or would cancel it."""
    alone = lone_channel(channels)
    return channels.mean(0) if alone is None else np.ascontiguousarray(channels[alone])


def lone_channel(channels: np.ndarray) -> int | None:
    """The channel that stands for all in ``mix_channels``, or ``None`` if their mean does."""
    if len(channels) == 1 or not channels.shape[1]:
        return 0
    levels = np.array([channel.std() for channel in channels])
    others_dead = np.sort(levels)[-2] < levels.max() / 100
    if others_dead or channels.mean(0).std() < levels.max() / (2 * len(levels)):
        return int(levels.argmax())
    return None


def pick_channel(channel: int, count: int, name: str) -> slice:
    """Where a channel, counted from 1, lies among so many."""
    if not 1 <= channel <= count:
        raise ValueError(f"{name} has no channel {channel}: it has {count}, counted from 1")
    return slice(channel - 1, channel)
