"""Reading text as people save it, and writing tables."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from union_torch._overwriting import PathLike, note_input
from union_torch._writing import NO_ROOM, replacing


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
    """Decode UTF-8, or the UTF-16 or UTF-32 that its first bytes declare. A code page is refused, and never guessed."""
    return as_text(read_bytes(path, limit), path)


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    note_input(path)
    if limit is not None and path.stat().st_size > limit:
        raise ValueError(f"{path} is larger than the limit, {limit:,} bytes")
    return path.read_bytes()


def as_text(data: bytes, path: Path) -> str:
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: the file is not in UTF-8; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not text; save it as UTF-8")
    return text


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
