"""Writing audio of any length in flat memory, in the format that a name asks for, without ever clipping."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO

import numpy as np

from union_torch._files import PathLike, from_os
from union_torch._lazy import LateImport
from union_torch._writing import replacing
from union_torch.data.decoders import BLOCK_SAMPLES, INSTALL
from union_torch.data.folders import AUDIO_SUFFIXES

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
_WITHOUT_FFMPEG = {".mp3": ("MP3", "MPEG_LAYER_III"), ".ogg": ("OGG", "VORBIS"), ".opus": ("OGG", "OPUS")}
MARK = "enhanced by union-torch"  # A comment in the file, by which it is told from a recording.
_LOSSLESS_PEAK, _LOSSY_PEAK = 0.999, 0.8  # A lossy codec overshoots.


def check_audio_name(path: PathLike) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in AUDIO_SUFFIXES:
        raise ValueError(f"{from_os(path)} does not end in the suffix of an audio format, such as .wav or .flac")
    if suffix not in _LOSSLESS | _WITHOUT_FFMPEG and not shutil.which("ffmpeg"):
        raise ValueError(f"to write {from_os(path)}, {INSTALL}; or name a .wav or .flac file")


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
        try:
            if suffix in _LOSSLESS:
                kind = "RF64" if suffix == ".wav" and store.tell() >= 2**32 else _LOSSLESS[suffix]
                _copy(store, gain, temporary, sample_rate, channels, kind, f"PCM_{bits()}")
            elif (program := shutil.which("ffmpeg")) is None:
                _copy(store, gain, temporary, sample_rate, channels, *_WITHOUT_FFMPEG[suffix])
            else:
                _encode(program, store, gain, temporary, suffix, sample_rate, channels)
        except (soundfile.LibsndfileError, subprocess.CalledProcessError):
            raise ValueError(
                f"{from_os(path)} cannot be written: that format refuses {channels} channels at {sample_rate} Hz, "
                "or has no encoder here; name a .wav file"
            ) from None


def _copy(store: IO[bytes], gain: float, path: Path, rate: int, channels: int, kind: str, subtype: str) -> None:
    store.seek(0)
    with soundfile.SoundFile(os.fsencode(path), "w", rate, channels, subtype, format=kind) as sound:
        with suppress(soundfile.LibsndfileError):  # Some formats have no place for it.
            sound.comment = MARK
        while data := store.read(BLOCK_SAMPLES // 16 * channels * 4):
            sound.write(np.frombuffer(data, np.float32).reshape(-1, channels) * gain)


def _encode(program: str, store: IO[bytes], gain: float, path: Path, suffix: str, rate: int, channels: int) -> None:
    """ffmpeg is given a name of our own, with a suffix from our own list."""
    store.seek(0)
    store.flush()
    source = ["-f", "f32le", "-ar", str(rate), "-ac", str(channels), "-i", "pipe:0"]
    with TemporaryDirectory(prefix="union-torch-") as folder:
        target = ["-af", f"volume={gain:.9f}", "-metadata", f"comment={MARK}", f"audio{suffix}"]
        command = [program, "-v", "error", *source, *target]
        subprocess.run(command, stdin=store, cwd=folder, capture_output=True, check=True)
        shutil.copyfile(Path(folder, f"audio{suffix}"), path)
