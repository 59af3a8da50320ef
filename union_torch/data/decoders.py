"""Choosing a decoder for a file, so that all of it is read.

Uncompressed audio goes to libsndfile, which can read any part of it. The rest goes to PyAV.
"""

import os
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from tempfile import TemporaryFile
from typing import IO, TYPE_CHECKING, Any, TypeVar

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data import compressed
from union_torch.data.containers import Piece, find_pieces, looks_like_audio, ogg_fault
from union_torch.data.limits import check_audio
from union_torch.data.sources import Source, open_source, read_at, source_name

if TYPE_CHECKING:
    from soundfile import SoundFile

soundfile = LateImport("soundfile")

T = TypeVar("T")
Blocks = Iterator[tuple[int, np.ndarray]]
BLOCK_SAMPLES = 1 << 20
_PLAIN = ("wav", "rifx", "rf64", "w64", "aiff", "caf", "au", "sphere", "flac")
_LOSSLESS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_REMEMBERED, _REMEMBERED_BYTES = 128, 4 << 30
_remembered: OrderedDict[tuple, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


def decode(source: Source, start: float | None = None, end: float | None = None) -> Blocks:
    """The rate, with each block of ``(samples, channels)`` from ``start`` to ``end`` seconds. There is at least one."""
    name = source_name(source)
    with open_source(source) as file:
        if not start and end is None:
            yield from _whole(file, name, find_pieces(file))
            return
        pieces = _remember(file, "pieces", lambda: (find_pieces(file), 0))
        sound = _plain(file, pieces[0], end) if len(pieces) == 1 and not pieces[0].patches else None
        if sound is not None:
            with sound:
                yield from _read(sound, name, *_span(name, sound.frames, sound.samplerate, start, end))
            return
        # A compressed stream gives its true samples only from its start, so it is decoded once and kept on disk.
        rate, samples = _remember(file, "samples", partial(_stored, _whole(file, name, pieces)))
    first, stop = _span(name, len(samples), rate, start, end)
    step = BLOCK_SAMPLES // samples.shape[1]
    for position in range(first, max(stop, first + 1), step):
        yield rate, np.array(samples[position : min(stop, position + step)])


def _span(name: str, samples: int, rate: int, start: float | None, end: float | None) -> tuple[int, int]:
    first = round(min((start or 0) * rate, 2**62))
    if first < 0 or (first and first >= samples):
        raise ValueError(f"{name} ends at {samples / rate:g} s, before the start at {start:g} s")
    return first, samples if end is None else max(first, round(min(samples, end * rate)))


def _remember(file: IO[bytes], what: str, make: Callable[[], tuple[T, int]]) -> T:
    """Keep what was made of the last files, up to a total size, for as long as they are unchanged."""
    if not isinstance(file.name, str):  # It is a copy of a pipe or of an object.
        return make()[0]
    status = os.fstat(file.fileno())
    key = what, status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    with _lock:
        entry = _remembered.pop(key, None)
    entry = entry or make()
    with _lock:
        while _remembered and (
            len(_remembered) >= _REMEMBERED
            or entry[1] + sum(size for _, size in _remembered.values()) > _REMEMBERED_BYTES
        ):
            _remembered.popitem(last=False)
        _remembered[key] = entry
    return entry[0]


def _stored(blocks: Blocks) -> tuple[tuple[int, np.ndarray], int]:
    with TemporaryFile() as store:
        for rate, block in blocks:  # noqa: B007
            store.write(block.tobytes())
        store.flush()
        samples = np.memmap(store, np.float32, "r").reshape(-1, block.shape[1]) if store.tell() else block
    return (rate, samples), samples.nbytes


def _whole(file: IO[bytes], name: str, pieces: list[Piece]) -> Blocks:
    if len(pieces) > 1:
        warnings.warn(f"{name} is {len(pieces)} files joined; reading each in turn", stacklevel=2)
    form, samples = None, 0
    for piece in pieces:
        for rate, block in _piece(file, name, piece, alone=len(pieces) == 1):
            if (form := form or (rate, block.shape[1])) != (rate, block.shape[1]):
                raise ValueError(f"{name} joins recordings of different rates or channels; keep them as separate files")
            samples += len(block)
            check_audio(name, samples, block.shape[1], rate)
            yield rate, block
        if piece.fault:
            warnings.warn(f"{name} {piece.fault}; reading those", stacklevel=2)


def _piece(file: IO[bytes], name: str, piece: Piece, *, alone: bool) -> Blocks:
    with ExitStack() as stack:
        if piece.patches or not alone:
            file = stack.enter_context(_copy(file, piece))
        sound = _plain(file, piece)
        if sound is None:
            yield from _compressed(file, name)
        else:
            yield from _read(stack.enter_context(sound), name, 0, sound.frames)


@contextmanager
def _copy(file: IO[bytes], piece: Piece) -> Iterator[IO[bytes]]:
    with TemporaryFile(buffering=0) as copy:
        for position in range(piece.start, piece.stop, 1 << 20):
            copy.write(read_at(file, position, min(1 << 20, piece.stop - position)))
        for position, data in piece.patches:
            copy.seek(position)
            copy.write(data)
        yield copy


def _plain(file: IO[bytes], piece: Piece, end: float | None = None) -> "SoundFile | None":
    """The file in libsndfile, if that reads it rightly up to ``end`` seconds.

    It stops at the length that a FLAC file declares, which may be too short, and at 4 GiB in a WAV file.
    """
    is_huge = piece.kind == "wav" and piece.stop - piece.start >= 2**32
    if piece.kind in _PLAIN and not is_huge and (piece.kind != "flac" or end is not None):
        with suppress(soundfile.LibsndfileError):
            sound = _open(file)
            is_declared = piece.kind != "flac" or (end or 0) * sound.samplerate <= sound.frames < 2**36
            if is_declared and sound.subtype.startswith(_LOSSLESS):
                return sound
            sound.close()
    return None


def _open(file: IO[bytes]) -> "SoundFile":
    """It shares the file's position, so nothing else may read the file until it is closed."""
    file.seek(0)
    sound = soundfile.SoundFile(os.dup(file.fileno()))  # It closes what it cannot open, whatever closefd says.
    # Otherwise soundfile seeks after each read, which is slow in FLAC and not exact in MP3 or Ogg.
    sound.seekable = lambda: False
    return sound


def _samples(sound: "SoundFile", count: int) -> np.ndarray:
    if sound.subtype == "PCM_16":  # NumPy converts several times faster than libsndfile.
        samples = sound.read(count, "int16", always_2d=True).astype(np.float32)
        samples *= np.float32(2**-15)
        return samples
    return sound.read(count, "float32", always_2d=True)


def _read(sound: "SoundFile", name: str, first: int, stop: int) -> Blocks:
    check_audio(name, stop - first, sound.channels, sound.samplerate)
    step = BLOCK_SAMPLES // sound.channels
    try:
        if first:
            sound.seek(first)
        for position in range(first, max(stop, first + 1), step):
            wanted = min(step, stop - position)
            yield sound.samplerate, (samples := _samples(sound, wanted))
            if len(samples) < wanted:
                found, declared = (position + len(samples)) / sound.samplerate, sound.frames / sound.samplerate
                warnings.warn(f"{name} declares {declared:.2f} s but holds {found:.2f} s; reading those", stacklevel=2)
                return
    except soundfile.LibsndfileError as error:
        raise ValueError(f"{name} is damaged: {error.error_string.rstrip('.').lower()}") from None


def _compressed(file: IO[bytes], name: str) -> Blocks:
    header = read_at(file, 0, 32)
    if header.startswith(b"OggS") and (fault := ogg_fault(file)):
        warnings.warn(f"{name} {fault}; reading what is there", stacklevel=2)
    try:
        yield from compressed.decode(file, name, BLOCK_SAMPLES, by_suffix=header[:4] not in (b"RIFF", b"OggS"))
    except compressed.UnreadableError as error:
        if looks_like_audio(header) and not header.startswith(b"RIF"):
            raise
        try:  # libsndfile knows a few old formats that FFmpeg does not.
            sound = _open(file)
        except soundfile.LibsndfileError:
            raise error from None
        with sound:
            yield from _read(sound, name, 0, sound.frames)
