"""Checking what a file's headers say against what it holds. Decoders believe headers, and stop where those end."""

import os
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import IO, Literal, NamedTuple

from union_torch.data.sources import read_at

_SCAN_BYTES = 1 << 20
_MOST_CHUNKS = 10_000


class Piece(NamedTuple):
    """Bytes ``start:stop`` of a file, which are one recording with its own header.

    Attributes:
        kind: Its container, if it is one that is checked here.
        patches: The bytes to put at places within it, so that its header is true.
        fault: What was wrong with the header, if the user should hear of it.
    """

    start: int
    stop: int
    kind: str | None = None
    patches: tuple[tuple[int, bytes], ...] = ()
    fault: str | None = None


class _Chunks(NamedTuple):
    """A container that is a row of chunks, each an id, a size and a body."""

    first: int
    audio_id: bytes
    order: Literal["little", "big"]
    alignment: int = 2
    size_bytes: int = 4
    id_bytes: int = 4
    counts_itself: bool = False


# Each container in which a decoder would miss a second recording: text that it always has, where, and how it starts.
_SIGNATURES = {
    "wav": (b"WAVE", 8, rb"RIFF....WAVE[ -~]{4}"),
    "rifx": (b"WAVE", 8, rb"RIFX....WAVE[ -~]{4}"),
    "flac": (b"fLaC", 0, rb"fLaC[\x00\x80]\x00\x00\x22"),
    "rf64": (b"WAVEds64", 8, rb"RF64....WAVEds64"),
    "aiff": (b"AIF", 8, rb"FORM....AIF[FC][ -~]{4}"),
    "w64": (b"riff", 0, rb"riff\x2e\x91\xcf\x11"),
    "caf": (b"caff", 0, rb"caff\x00\x01\x00\x00"),
    "au": (b".snd", 0, rb"\.snd\x00\x00......\x00\x00\x00"),
    "sphere": (b"NIST_1A", 0, rb"NIST_1A\n"),
    "mp4": (b"ftyp", 4, rb"\x00\x00\x00[\x10-\x40]ftyp"),
    "avi": (b"AVI LIST", 8, rb"RIFF....AVI LIST"),
    "asf": (b"\x30\x26\xb2\x75", 0, rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11"),
    "flv": (b"FLV\x01", 0, rb"FLV\x01.\x00\x00\x00\x09"),
    "rm": (b".RMF", 0, rb"\.RMF\x00\x00\x00"),
    "tta": (b"TTA1", 0, rb"TTA1\x01\x00.\x00"),
    "voc": (b"Creative Voice", 0, rb"Creative Voice File"),
}
_CHUNKED = {
    "wav": _Chunks(12, b"data", "little"),
    "rifx": _Chunks(12, b"data", "big"),
    "rf64": _Chunks(12, b"data", "little"),
    "aiff": _Chunks(12, b"SSND", "big"),
    "w64": _Chunks(40, b"data", "little", 8, 8, 16, True),
    "caf": _Chunks(8, b"data", "big", 1, 8),
}
_STARTS = {kind: re.compile(pattern, re.DOTALL) for kind, (_, _, pattern) in _SIGNATURES.items()}
_OTHER_AUDIO = re.compile(
    rb"OggS|ID3[\x02-\x04]|\xff[\xe2\xe3\xf0-\xfb][^\xff]|\x1a\x45\xdf\xa3|#!AMR|ajkg|wvpk|MAC \x96|\x0b\x77"
)


def container(header: bytes) -> str | None:
    return next((kind for kind, start in _STARTS.items() if start.match(header)), None)


def looks_like_audio(header: bytes) -> bool:
    picture = header[4:11] in (b"ftyphei", b"ftypavi", b"ftypmif")
    return not picture and bool(container(header) or _OTHER_AUDIO.match(header))


def find_pieces(file: IO[bytes]) -> list[Piece]:
    """The recordings in a file: one, unless several files were joined end to end."""
    size, kind = os.fstat(file.fileno()).st_size, container(read_at(file, 0, 32))
    whole = _checked(file, Piece(0, size, kind))
    if kind is None or (kind in _CHUNKED and not whole.patches):
        return [whole]
    edges = [*_starts(file, kind, size), size]
    return [whole] if len(edges) == 2 else [_checked(file, Piece(start, stop, kind)) for start, stop in pairwise(edges)]


def _starts(file: IO[bytes], kind: str, size: int) -> Iterator[int]:
    yield 0
    text, offset, _ = _SIGNATURES[kind]
    for block in range(offset + 1, size, _SCAN_BYTES):
        data, found = read_at(file, block, _SCAN_BYTES + len(text) - 1), -1
        while (found := data.find(text, found + 1)) >= 0:
            if _STARTS[kind].match(read_at(file, block + found - offset, 32)):
                yield block + found - offset


def _checked(file: IO[bytes], piece: Piece) -> Piece:
    if piece.kind in _CHUNKED:
        return _checked_chunks(file, piece, _CHUNKED[piece.kind])
    if piece.kind == "au":
        header = read_at(file, piece.start, 12)
        declared, present = int.from_bytes(header[8:]), piece.stop - piece.start - int.from_bytes(header[4:8])
        return piece if declared in (present, 2**32 - 1) else _mended(piece, declared, present, (8, b"\xff" * 4))
    return piece


def _mended(piece: Piece, declared: int, present: int, *patches: tuple[int, bytes]) -> Piece:
    return piece._replace(patches=patches, fault=f"declares {declared} bytes of audio but holds {present}")


def _checked_chunks(file: IO[bytes], piece: Piece, chunks: _Chunks) -> Piece:
    """A recorder that streams, or is cut off, leaves the size of the audio at zero, too small or too large."""
    found = _walk(file, piece.start + chunks.first, piece.stop, chunks)
    audio = next(((body, size) for name, body, size in found if name == chunks.audio_id), None)
    if audio is None:
        return piece
    (body, declared), width = audio, chunks.size_bytes
    field, present = body - width - piece.start, piece.stop - body
    if piece.kind == "rf64":
        field, width, declared = 28, 8, int.from_bytes(read_at(file, piece.start + 28, 8), "little")
    if declared == present:
        return piece
    ends = {body + declared, body + declared + -declared % chunks.alignment}  # Some writers leave out the padding.
    if 0 <= declared <= present and any(_is_metadata(file, end, piece.stop, chunks) for end in ends):
        return piece
    size = present + chunks.counts_itself * (chunks.id_bytes + chunks.size_bytes)
    sizes = [(field, size), *([(4, piece.stop - piece.start - 8)] if width == 4 else [])]
    patches = ((place, min(value, 256**width - 1).to_bytes(width, chunks.order)) for place, value in sizes)
    return _mended(piece, declared, present, *patches)


def _walk(file: IO[bytes], position: int, stop: int, chunks: _Chunks) -> Iterator[tuple[bytes, int, int]]:
    """Each chunk's id, the place of its body, and the size that it declares."""
    header_bytes = chunks.id_bytes + chunks.size_bytes
    for _ in range(_MOST_CHUNKS):
        if position + header_bytes > stop:
            return
        header = read_at(file, position, header_bytes)
        size = int.from_bytes(header[chunks.id_bytes :], chunks.order) - chunks.counts_itself * header_bytes
        yield header[:4], position + header_bytes, size
        position += header_bytes + max(size, 0) + -size % chunks.alignment


def _is_metadata(file: IO[bytes], position: int, stop: int, chunks: _Chunks) -> bool:
    """Whether all that follows the audio is chunks, tags or a little padding."""
    for name, body, size in _walk(file, position, stop, chunks):
        if re.match(rb"ID3[\x02-\x04]", name) or (name.startswith(b"TAG") and stop - position == 128):
            return True
        is_another_file = name in (b"RIFF", b"RIFX", b"RF64", b"FORM", b"riff")
        if not re.fullmatch(rb"[\w ]{4}", name) or is_another_file or body + size > stop:
            return stop - position <= 512 and not any(read_at(file, position, stop - position))
        position = body + size
    return True


def ogg_fault(file: IO[bytes]) -> str | None:
    """A whole Ogg stream ends on a page that says so."""
    size = os.fstat(file.fileno()).st_size
    tail = read_at(file, max(0, size - 66_000), 66_000)
    page = tail[tail.rfind(b"OggS\x00") :]
    whole = len(page) > 27 and page[5] & 4 and len(page) >= 27 + page[26] + sum(page[27 : 27 + page[26]])
    return None if whole else "is cut short"
