"""Reading text as people save it, and writing tables."""

import codecs
import csv
import io
import os
import re
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from union_torch._overwriting import PathLike, note_input
from union_torch._writing import NO_ROOM, replacing

# Western text has no run of four accents, and no pair that spells an accent in UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\xc2\xc3][\x80-\xbf]")


def from_os(name: PathLike) -> str:
    """A file name or an argument as text. Under an ASCII locale, Python leaves the bytes of its accents undecoded."""
    name = os.fspath(name)
    try:
        return name.encode(errors="surrogateescape").decode()
    except UnicodeError:
        return name


def to_os(name: str) -> str:
    """Text as a file name, in UTF-8 where the locale cannot spell it."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="backslashreplace"))
    return name


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{from_os(str(error.filename))}: {error.strerror.lower()}"
    if isinstance(error, OSError) and error.errno in NO_ROOM:
        cause, folder = os.strerror(error.errno).lower(), tempfile.gettempdir()
        return f"{cause}, for the output or for a temporary file in {folder} (TMPDIR moves those)"
    return str(error)


def read_text(path: Path, limit: int | None = None) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, or else Windows-1252."""
    return as_text(read_bytes(path, limit), path)


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    note_input(path)
    if limit is not None and path.stat().st_size > limit:
        raise ValueError(f"{path} is larger than the limit, {limit:,} bytes")
    return path.read_bytes()


def as_text(data: bytes, path: Path) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif 0 in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig"] if data.startswith(codecs.BOM_UTF8) else ["utf-8", "cp1252"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            text = data.decode(encoding)
            if encoding == "cp1252" and (foreign := _NOT_WESTERN.search(data)):
                line = data.count(b"\n", 0, foreign.start()) + 1
                raise ValueError(
                    f"{path}, line {line}: the file mixes encodings or has an unknown one; save it as UTF-8"
                )
            if "\0" not in text:
                return text
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8")


def as_csv(columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode(errors="backslashreplace")


def results_as_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    """A CSV for people to open, in which no label can run as a spreadsheet formula."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    safe = [{inert(column): inert(value) for column, value in row.items()} for row in rows]
    return as_csv(list(dict.fromkeys(column for row in safe for column in row)), safe)


def write_results(path: PathLike, rows: Sequence[Mapping[str, Any]]) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(results_as_csv(rows))
