"""Opening the audio files that libsndfile would refuse or misread."""

import os
import shutil
import subprocess
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

MAX_HOURS = 12
_HEADER_BYTES = 4096


@contextmanager
def opened(path: Path) -> Iterator[int]:
    """A descriptor of the file, or of a mended or decoded copy. It has no name from which to guess a format."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    with path.open("rb", buffering=0) as file:
        header = file.read(_HEADER_BYTES)
        if not header:
            raise ValueError(f"{path} is empty")
        file.seek(0)
        compressed, size_at = _compression(header), _wrong_wav_size(path, header)
        if compressed is None and size_at is None:
            yield file.fileno()
            return
        with TemporaryFile(buffering=0) as copy:
            if compressed is not None:
                _decode(path, *compressed, copy)
            elif size_at is not None:
                shutil.copyfileobj(file, copy)
                for position in (4, size_at):
                    copy.seek(position)
                    copy.write(min(file.tell() - position - 4, 2**32 - 1).to_bytes(4, "little"))
            copy.seek(0)
            yield copy.fileno()


def _compression(header: bytes) -> tuple[str, str] | None:
    """What the file is, and ffmpeg's name for it, if it needs another program."""
    if header.startswith(b"NIST_1A") and b"embedded-shorten" in header[:1024]:
        return "shorten-compressed", "nistsphere"
    if header.startswith(b"ajkg"):
        return "shorten-compressed", "shn"
    return ("an MP4 or M4A file", "mov") if header[4:8] == b"ftyp" else None


def _wrong_wav_size(path: Path, header: bytes) -> int | None:
    """A recorder that streams, or is cut off, leaves the size of the data at zero or too large. Find that size."""
    position = 12
    while header.startswith(b"RIFF") and header[8:12] == b"WAVE" and position + 8 <= len(header):
        size, body = int.from_bytes(header[position + 4 : position + 8], "little"), position + 8
        if header[position : position + 4] == b"data":
            present = path.stat().st_size - body
            if size <= present and (size or not present):
                break
            warnings.warn(f"{path} declares {size} bytes of audio but holds {present}; reading those", stacklevel=5)
            return position + 4
        position = body + size + size % 2
    return None


def _decode(path: Path, kind: str, container: str, out: IO[bytes]) -> None:
    source, seconds = os.fspath(path.absolute()), str(MAX_HOURS * 3600 + 1)
    # Naming the container keeps ffmpeg from following a playlist. Sun AU is a format whose length may be left open.
    commands = {
        "ffmpeg": [
            *("-v", "error", "-nostdin", "-f", container, "-i", f"file:{source}"),
            *("-t", seconds, "-vn", "-c:a", "pcm_f32be", "-f", "au", "-"),
        ]
    }
    if container == "nistsphere":
        commands["sph2pipe"] = ["-f", "wav", "-p", source]
    for name, arguments in commands.items():
        if program := shutil.which(name):
            result = subprocess.run([program, *arguments], stdout=out, stderr=subprocess.PIPE, check=False)
            if result.returncode:
                reason = (result.stderr.decode(errors="replace").strip().splitlines() or ["no reason given"])[-1]
                raise ValueError(f"{path} is {kind}, and {name} could not decode it: {reason}")
            return
    raise ValueError(f"{path} is {kind}; install {' or '.join(commands)}")
