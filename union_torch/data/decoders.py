"""Choosing a decoder for a file, so that all of it is read, with the samples that ffmpeg gives.

Uncompressed audio, FLAC and short, whole MP3 and Ogg files go to libsndfile, which gives the same samples without
starting a program. The rest go to ffmpeg. Without it, libsndfile is used wherever it is known to read the whole file.
"""

import os
import shutil
import subprocess
import threading
import warnings
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile
from typing import IO, TYPE_CHECKING, Any, TypeVar

import numpy as np

from union_torch._lazy import LateImport
from union_torch.data import ffmpeg
from union_torch.data.containers import Piece, find_pieces, is_whole_mp3, looks_like_audio, ogg_fault
from union_torch.data.limits import check_audio
from union_torch.data.sources import Source, open_source, read_at, source_name

if TYPE_CHECKING:
    from soundfile import SoundFile

soundfile = LateImport("soundfile")

T = TypeVar("T")
Blocks = Iterator[tuple[int, np.ndarray]]
BLOCK_SAMPLES = 1 << 20
INSTALL = "install ffmpeg, as with 'apt install ffmpeg', 'brew install ffmpeg' or 'conda install -c conda-forge ffmpeg'"
_LOSSLESS = ("PCM_", "FLOAT", "DOUBLE", "ULAW", "ALAW")
_SHORT_BYTES = 1 << 20
_REMEMBERED, _REMEMBERED_BYTES = 128, 4 << 30
_remembered: OrderedDict[tuple, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()


def decode(
    source: Source, start: float | None = None, end: float | None = None, wanted_rate: int | None = None
) -> Blocks:
    """The rate, with each block of ``(samples, channels)`` from ``start`` to ``end`` seconds. There is at least one.

    ``wanted_rate`` is the one that they will be resampled to. Opus can be decoded at a rate nearer to it.
    """
    name = source_name(source)
    with open_source(source) as file:
        whole, on_disk = not start and end is None, isinstance(file.name, str)
        pieces = (
            _remember(file, "pieces", lambda: (find_pieces(file), 0)) if on_disk and not whole else find_pieces(file)
        )
        if len(pieces) == 1 and not pieces[0].patches and (sound := _plain(file, pieces[0])) is not None:
            with sound:
                yield from _read(sound, name, *_span(name, sound.frames, sound.samplerate, start, end))
            return
        if whole:
            yield from _whole(file, name, pieces, wanted_rate)
            return
        # A compressed stream gives its true samples only from its start, so it is decoded once and kept on disk.
        store = partial(_stored, _whole(file, name, pieces, wanted_rate))
        rate, samples = _remember(file, f"samples for {wanted_rate}", store) if on_disk else store()[0]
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


def _whole(file: IO[bytes], name: str, pieces: list[Piece], wanted_rate: int | None = None) -> Blocks:
    if len(pieces) > 1:
        warnings.warn(f"{name} is {len(pieces)} files joined; reading each in turn", stacklevel=2)
    form, samples = None, 0
    for piece in pieces:
        for rate, block in _piece(file, name, piece, wanted_rate, alone=len(pieces) == 1):
            if (form := form or (rate, block.shape[1])) != (rate, block.shape[1]):
                raise ValueError(f"{name} joins recordings of different rates or channels; keep them as separate files")
            samples += len(block)
            check_audio(name, samples, block.shape[1], rate)
            yield rate, block
        if piece.fault:
            warnings.warn(f"{name} {piece.fault}; reading those", stacklevel=2)


def _piece(file: IO[bytes], name: str, piece: Piece, wanted_rate: int | None, *, alone: bool) -> Blocks:
    with ExitStack() as stack:
        # libsndfile gives up on a FLAC frame that is cut short, and on a WAV file past 4 GiB.
        beyond = (piece.kind == "flac" and piece.patches) or (piece.kind == "wav" and piece.stop - piece.start >= 2**32)
        to_ffmpeg = bool(beyond and shutil.which("ffmpeg"))
        if piece.kind == "flac" and to_ffmpeg:
            piece = piece._replace(patches=())
        if piece.patches or not alone:
            file = stack.enter_context(_copy(file, piece))
        if not to_ffmpeg and (sound := _plain(file, piece)) is not None:
            stack.enter_context(sound)
            if beyond and piece.kind == "wav":
                raise ValueError(f"{name} is a WAV file of over 4 GiB; {INSTALL}")
            yield from _read(sound, name, 0, sound.frames)
        else:
            yield from _compressed(file, name, wanted_rate)


@contextmanager
def _copy(file: IO[bytes], piece: Piece) -> Iterator[IO[bytes]]:
    with TemporaryFile(buffering=0) as copy:
        for position in range(piece.start, piece.stop, 1 << 20):
            copy.write(read_at(file, position, min(1 << 20, piece.stop - position)))
        for position, data in piece.patches:
            copy.seek(position)
            copy.write(data)
        yield copy


def _plain(file: IO[bytes], piece: Piece) -> "SoundFile | None":
    """The file in libsndfile, if its samples are stored without loss. ffmpeg 5 reads RIFX's as noise."""
    if piece.kind in ("wav", "rifx", "flac", "aiff", "rf64", "w64", "caf", "au", "sphere"):
        with suppress(soundfile.LibsndfileError):
            if (sound := _open(file)).subtype.startswith(_LOSSLESS):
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


def _compressed(file: IO[bytes], name: str, wanted_rate: int | None) -> Blocks:
    header, program = read_at(file, 0, 1024), shutil.which("ffmpeg")
    if header.startswith(b"OggS") and (fault := ogg_fault(file)):
        warnings.warn(f"{name} {fault}; reading what is there", stacklevel=2)
    if program is None or _is_short_and_whole(file, header, wanted_rate):
        yield from _without_ffmpeg(file, name, header)
        return
    demuxer = ffmpeg.HEADERLESS.get(Path(name).suffix.lower()) if header[:4] not in (b"RIFF", b"OggS") else None
    try:
        yield from ffmpeg.decode(program, file, name, demuxer, BLOCK_SAMPLES)
    except ffmpeg.UnreadableError as error:
        if looks_like_audio(header) and not header.startswith(b"RIF"):
            raise
        try:  # libsndfile knows a few old formats that ffmpeg does not.
            yield from _without_ffmpeg(file, name, header)
        except ValueError:
            raise error from None


def _is_short_and_whole(file: IO[bytes], header: bytes, wanted_rate: int | None) -> bool:
    """Corpora are made of such files, and starting ffmpeg takes thirty times as long as decoding one."""
    if os.fstat(file.fileno()).st_size >= _SHORT_BYTES:
        return False
    if not header.startswith(b"OggS"):
        return is_whole_mp3(file)
    # ffmpeg gives Opus at 48 kHz, and libsndfile at the rate that it was made from.
    low_opus = (
        header[28:36] == b"OpusHead" and (wanted_rate or 48_000) <= int.from_bytes(header[40:44], "little") <= 24_000
    )
    return (low_opus or header[28:35] == b"\x01vorbis") and not ogg_fault(file) and not _is_chained(file)


def _without_ffmpeg(file: IO[bytes], name: str, header: bytes) -> Blocks:
    if header.startswith(b"NIST_1A") and b"embedded-shorten" in header:
        yield from _sph2pipe(file, name)
        return
    if header.startswith(b"OggS") and _is_chained(file):
        raise ValueError(f"{name} is several Ogg streams, and libsndfile reads only the first; {INSTALL}")
    whole_mp3 = is_whole_mp3(file)
    try:
        sound = _open(file)
    except soundfile.LibsndfileError:
        raise ValueError(f"{name} cannot be read as audio by libsndfile; if it is audio, {INSTALL}") from None
    with sound:
        if sound.format == "MP3" and not whole_mp3:
            yield from _mp3_stream(sound, file, name)
        else:
            yield from _read(sound, name, 0, sound.frames)


def _is_chained(file: IO[bytes]) -> bool:
    blocks = range(4, os.fstat(file.fileno()).st_size, 1 << 20)
    return any(b"OggS\x00\x02" + bytes(8) in read_at(file, block, (1 << 20) + 13) for block in blocks)


def _mp3_stream(sound: "SoundFile", file: IO[bytes], name: str) -> Blocks:
    """libsndfile stops at a length that it takes from the first header. That is right only if it reaches the end."""
    check_audio(name, sound.frames, sound.channels, sound.samplerate)
    samples = _samples(sound, sound.frames)
    if os.fstat(file.fileno()).st_size - file.tell() > 128:
        raise ValueError(f"{name} holds more than its header says, and libsndfile would stop early; {INSTALL}")
    yield sound.samplerate, samples


def _sph2pipe(file: IO[bytes], name: str) -> Blocks:
    if (program := shutil.which("sph2pipe")) is None:
        raise ValueError(f"{name} is shorten-compressed; install ffmpeg or sph2pipe")
    with NamedTemporaryFile() as copy, TemporaryFile(buffering=0) as decoded:
        file.seek(0)
        shutil.copyfileobj(file, copy)
        copy.flush()
        result = subprocess.run(
            [program, "-f", "wav", "-p", copy.name], stdout=decoded, stderr=subprocess.PIPE, check=False
        )
        if result.returncode:
            raise ValueError(
                f"{name} cannot be read by sph2pipe: {' '.join(result.stderr.decode(errors='replace').split())}"
            )
        yield from _whole(decoded, name, find_pieces(decoded))
