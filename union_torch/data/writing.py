"""Writing audio of any length in flat memory, in the format that a name asks for, without ever clipping."""

import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np

from union_torch._files import PathLike, from_os
from union_torch._lazy import LateImport
from union_torch._writing import NO_ROOM, replacing
from union_torch.data.decoders import BLOCK_SAMPLES
from union_torch.data.folders import AUDIO_SUFFIXES

av = LateImport("av")
soundfile = LateImport("soundfile")

_LOSSLESS = {
    ".wav": "WAV",
    ".flac": "FLAC",
    ".aif": "AIFF",
    ".aiff": "AIFF",
    ".au": "AU",
    ".caf": "CAF",
    ".w64": "W64",
    ".sph": "NIST",
}
_VORBIS = (".ogg", ".oga")  # PyAV has no good encoder for it.
MARK = "enhanced by union-torch"  # A comment in the file, by which it is told from a recording.
_LOSSLESS_PEAK, _LOSSY_PEAK = 0.999, 0.8  # A lossy codec overshoots.


def check_audio_name(path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in AUDIO_SUFFIXES:
        raise ValueError(f"{from_os(path)} does not end in the suffix of an audio format, such as .wav or .flac")


def write_blocks(path: PathLike, blocks: Iterable[np.ndarray], sample_rate: int, bits: Callable[[], int]) -> None:
    """Write blocks of ``(samples, channels)``, all turned down alike if any would clip.

    ``bits`` is asked for the depth of a lossless file once the last block has come.
    """
    suffix, peak, channels = Path(path).suffix.lower(), 0.0, 1
    with replacing(path) as temporary, TemporaryFile() as store:
        for block in blocks:
            peak, channels = max(peak, np.abs(block).max(initial=0)), block.shape[1]
            store.write(block.astype(np.float32).tobytes())
        gain = min(1.0, (_LOSSLESS_PEAK if suffix in _LOSSLESS else _LOSSY_PEAK) / max(peak, 1e-9))
        if gain < 0.99:
            warnings.warn(
                f"{from_os(path)} is turned down {-20 * np.log10(gain):.1f} dB, so that it does not clip", stacklevel=2
            )
        kind = "RF64" if suffix == ".wav" and store.tell() >= 2**32 else _LOSSLESS.get(suffix)
        scaled = _read_back(store, channels, gain)
        try:
            if kind is not None:
                _write_plain(scaled, temporary, sample_rate, channels, kind, f"PCM_{bits()}")
            elif suffix in _VORBIS:
                _write_plain(scaled, temporary, sample_rate, channels, "OGG", "VORBIS")
            else:
                _encode(scaled, temporary, suffix, sample_rate, channels)
        except (soundfile.LibsndfileError, ValueError):
            raise ValueError(
                f"{from_os(path)} cannot be written: that format refuses {channels} channels at {sample_rate} Hz, "
                "or has no encoder here; name a .wav file"
            ) from None


def _read_back(store: IO[bytes], channels: int, gain: float) -> Iterator[np.ndarray]:
    store.seek(0)
    while data := store.read(BLOCK_SAMPLES // 16 * channels * 4):
        yield np.frombuffer(data, np.float32).reshape(-1, channels) * np.float32(gain)


def _write_plain(blocks: Iterable[np.ndarray], path: Path, rate: int, channels: int, kind: str, subtype: str) -> None:
    with soundfile.SoundFile(os.fsencode(path), "w", rate, channels, subtype, format=kind) as sound:
        with suppress(soundfile.LibsndfileError):  # Some formats have no place for it.
            sound.comment = MARK
        for block in blocks:
            sound.write(block)


def _encode(blocks: Iterable[np.ndarray], path: Path, suffix: str, rate: int, channels: int) -> None:
    """In the usual codec of the suffix, at the nearest rate that this has. What it refuses is a ``ValueError``."""
    layout = f"{channels}c"
    try:
        with path.open("wb") as file:
            file.raw.name = f"audio{suffix}"  # type: ignore[attr-defined]  # PyAV takes the format from it.
            with av.open(file, "w") as container:
                container.metadata["comment"] = MARK
                codec = av.Codec(container.default_audio_codec, "w")
                nearest = min(codec.audio_rates or [rate], key=lambda known: (known < rate, abs(known - rate)))
                stream = container.add_stream(codec.name, nearest, layout=layout)
                stream.bit_rate = stream.bit_rate or 64_000 * channels  # Some codecs have no default.
                for block in blocks:
                    frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "flt", layout)
                    frame.sample_rate = rate
                    container.mux(stream.encode(frame))
                container.mux(stream.encode())
    except av.FFmpegError as error:
        if error.errno in NO_ROOM:
            raise
        raise ValueError(error) from None
