"""Finding the audio under a folder. Every audio file is given, or named in a warning that says why it is not."""

import os
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path

from union_torch._files import PathLike, describe, from_os
from union_torch.data.compressed import HEADERLESS
from union_torch.data.containers import looks_like_audio

_SUFFIXES = """
    3g2 3gp 3gpp aac ac3 adts aif aifc aiff amr ape asf au avi awb caf dss dts eac3 flac flv m2ts m4a m4b m4v mka mkv
    mov mp2 mp3 mp4 mpc mpeg mpg mts mxf nut oga ogg ogv opus qcp ra rf64 rm shn snd sph spx tak tta voc w64 wav wave
    weba webm wma wmv wv
"""
AUDIO_SUFFIXES = frozenset({*(f".{suffix}" for suffix in _SUFFIXES.split()), *HEADERLESS})
_OTHER_SUFFIXES = frozenset(
    {".ckpt", ".docx", ".gif", ".jpeg", ".jpg", ".npy", ".npz", ".pdf", ".png", ".pt", ".pyc", ".safetensors", ".xlsx"}
)


def find_audio(folder: PathLike) -> list[Path]:
    """The audio files anywhere under a folder, by their suffix or their content, in order of their paths.

    Links are followed, and a folder that several of them lead to is read once.
    """
    folder, found = Path(folder), []
    for path in _files(folder):
        hidden = any(part.startswith(".") for part in path.relative_to(folder).parts)
        try:
            if path.suffix.lower() in AUDIO_SUFFIXES:
                if not hidden and (path.is_file() or not path.exists()):  # Reading reports a link that leads nowhere.
                    found.append(path)
                else:
                    skip([path], "it is hidden" if hidden else "it is a pipe or a device")
            elif path.is_file():
                with path.open("rb") as file:
                    header = file.read(512)
                if looks_like_audio(header) or header[:377:188] == b"GGG":  # The last is an MPEG transport stream.
                    if hidden:
                        skip([path], "it is hidden")
                    else:
                        found.append(path)
                elif not hidden and _is_binary(header) and path.suffix.lower() not in _OTHER_SUFFIXES:
                    skip([path], "neither its suffix nor its start is that of audio; name it to have it tried")
            elif not hidden and not path.exists():
                skip([path], "it is a link that leads nowhere")
        except OSError as error:
            skip([path], describe(error))
    return sorted(found)


def skip(paths: Sequence[Path], reason: str) -> None:
    if paths:
        names = ", ".join(map(from_os, paths))
        warnings.warn(f"{names} {'is' if len(paths) == 1 else 'are'} skipped: {reason}", stacklevel=3)


def _files(folder: Path) -> Iterator[Path]:
    """Real folders come before linked ones, and hidden ones last, so each is known by its plainest name."""
    queues: list[deque[Path]] = [deque([folder]), deque(), deque()]
    visited: dict[Path, Path] = {}
    while queue := next(filter(None, queues), None):
        current = queue.popleft()
        try:
            if (first := visited.setdefault(current.resolve(), current)) != current:
                skip([current], f"it is the folder {from_os(first)} again")
                continue
            with os.scandir(current) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            skip([current], describe(error))
            continue
        for entry in entries:
            if os.path.isdir(entry):  # noqa: PTH112
                hidden = entry.name.startswith(".") or queue is queues[2]
                queues[2 if hidden else entry.is_symlink()].append(Path(entry))
            else:
                yield Path(entry)


def _is_binary(header: bytes) -> bool:
    return not header.startswith((b"\xff\xfe", b"\xfe\xff")) and any(byte < 9 for byte in header)
