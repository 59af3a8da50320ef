"""Reading audio, from files and arrays, as mono float32 at a chosen rate."""

import io
import os
import shutil
import subprocess
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import soxr

from union_torch._files import PathLike, replacing

AUDIO_SUFFIXES = frozenset({".aif", ".aiff", ".flac", ".m4a", ".mp3", ".oga", ".ogg", ".opus", ".sph", ".wav"})
_SAMPLE_RATES = (1000, 768_000)
_HEADER_BYTES = 4096


def read_audio(
    path: PathLike, sample_rate: int | None = None, *, start: float | None = None, end: float | None = None
) -> tuple[np.ndarray, int]:
    """Read a file by its content, whatever its extension.

    Args:
        path: The file.
        sample_rate: The rate to resample to. The file's own if omitted.
        start: The first second to read.
        end: The second to stop at.

    Returns:
        The samples, with the channels averaged, and their rate.
    """
    path = Path(path)
    try:
        with soundfile.SoundFile(_readable(path)) as file:
            rate, first = file.samplerate, round((start or 0) * file.samplerate)
            if first and first >= file.frames:
                raise ValueError(f"{path} ends at {file.frames / rate:g} s, before the start at {start:g} s")
            if first:
                file.seek(first)
            samples = file.read(-1 if end is None else max(0, round(end * rate) - first), "float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{path} cannot be read as audio: {error.error_string.rstrip('.').lower()}") from None
    return _conform(samples, rate, sample_rate or rate, str(path)), sample_rate or rate


def as_waveform(audio: Any, sample_rate: int, target_rate: int) -> np.ndarray:
    """Bring floats or PCM integers, mono or with their channels on either axis, to mono at the target rate."""
    samples = np.asarray(audio)
    if samples.ndim not in (1, 2) or samples.dtype.kind not in "fiu":
        raise ValueError(
            f"a waveform must be numbers shaped (samples,) or (channels, samples), not {samples.dtype} {samples.shape}"
        )
    if samples.dtype.kind != "f":
        half = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / half - (samples.dtype.kind == "u")
    samples = np.atleast_2d(samples).astype(np.float32, copy=False)
    return _conform(
        samples.T if len(samples) < samples.shape[1] or len(samples) == 1 else samples,
        sample_rate,
        target_rate,
        "the waveform",
    )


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


def _conform(samples: np.ndarray, rate: int, target_rate: int, name: str) -> np.ndarray:
    if not _SAMPLE_RATES[0] <= rate <= _SAMPLE_RATES[1]:
        raise ValueError(
            f"{name} has a sample rate of {rate} Hz; it must be between {_SAMPLE_RATES[0]} and {_SAMPLE_RATES[1]}"
        )
    if not np.isfinite(samples).all():
        raise ValueError(f"{name} holds NaN or infinite samples")
    mono = np.ascontiguousarray(samples[:, 0]) if samples.shape[1] == 1 else samples.mean(1)
    return mono if rate == target_rate else soxr.resample(mono, rate, target_rate)


def _readable(path: Path) -> Path | io.BytesIO:
    """The file itself, or a mended or decoded copy where libsndfile would misread it."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if not header:
        raise ValueError(f"{path} is empty")
    if header.startswith(b"NIST_1A") and b"embedded-shorten" in header[:1024]:
        return _decode(path, "shorten-compressed", ("ffmpeg", "sph2pipe"))
    if header[4:8] == b"ftyp":
        return _decode(path, "an MP4 or M4A file", ("ffmpeg",))
    if header.startswith(b"RIFF") and header[8:12] == b"WAVE":
        return _mend_wav(path, header)
    return path


def _mend_wav(path: Path, header: bytes) -> Path | io.BytesIO:
    """A recorder that streams, or is cut off, leaves the size of the data at zero or too large."""
    position = 12
    while position + 8 <= len(header):
        size, body = int.from_bytes(header[position + 4 : position + 8], "little"), position + 8
        if header[position : position + 4] == b"data":
            present = path.stat().st_size - body
            if size > present or (size == 0 and present):
                warnings.warn(f"{path} declares {size} bytes of audio but holds {present}; reading those", stacklevel=4)
                mended = bytearray(path.read_bytes())
                mended[4:8] = min(len(mended) - 8, 2**32 - 1).to_bytes(4, "little")
                mended[position + 4 : body] = min(present, 2**32 - 1).to_bytes(4, "little")
                return io.BytesIO(mended)
            break
        position = body + size + size % 2
    return path


def _decode(path: Path, kind: str, programs: tuple[str, ...]) -> io.BytesIO:
    source = os.fspath(path.absolute())
    # Sun AU is the output format whose header may leave the length open, as a pipe must.
    arguments = {
        "ffmpeg": ["-v", "error", "-nostdin", "-i", f"file:{source}", "-vn", "-c:a", "pcm_f32be", "-f", "au", "-"],
        "sph2pipe": ["-f", "wav", "-p", source],
    }
    for name in programs:
        if program := shutil.which(name):
            result = subprocess.run([program, *arguments[name]], capture_output=True, check=False)
            if result.returncode:
                reason = (result.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"])[-1]
                raise ValueError(f"{path} is {kind}, and {name} could not decode it: {reason}")
            return io.BytesIO(result.stdout)
    raise ValueError(f"{path} is {kind}; install {' or '.join(programs)}")
