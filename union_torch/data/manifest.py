"""Manifests: tables that list recordings with their words or speakers."""

import csv
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from union_torch._files import PathLike, write_table
from union_torch.data.audio import read_audio

_KNOWN_COLUMNS = ("audio", "text", "speaker", "start", "end")


@dataclass(frozen=True)
class Utterance:
    """One row of a manifest.

    Attributes:
        audio: The file.
        text: The words, separated by spaces.
        speaker: Who speaks.
        start: The second of the file at which the utterance begins.
        end: The second at which it ends.
        extra: The manifest's further columns.
    """

    audio: Path
    text: str | None = None
    speaker: str | None = None
    start: float | None = None
    end: float | None = None
    extra: Mapping[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"{self.audio}" + ("" if self.start is None else f" at {self.start:g} s")

    def read(self, sample_rate: int) -> np.ndarray:
        return read_audio(self.audio, sample_rate, start=self.start, end=self.end)[0]

    def columns(self) -> dict[str, object]:
        """The row, without its absent values."""
        known = {name: getattr(self, name) for name in _KNOWN_COLUMNS}
        return {name: value for name, value in known.items() if value is not None} | dict(self.extra)


def read_manifest(path: PathLike, *, require: Sequence[str] = ()) -> list[Utterance]:
    """Read a CSV or TSV manifest, which must have the columns in ``require`` besides ``audio``."""
    path = Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"the manifest {path} {'is not a file' if path.exists() else 'does not exist'}")
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            reader = csv.reader(file, delimiter="\t" if path.suffix.lower() == ".tsv" else ",")
            rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if "".join(row).strip()]
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"{path} cannot be read as a UTF-8 table: {error}") from None
    header = [name.lower() if name.lower() in _KNOWN_COLUMNS else name for name in rows[0][1]] if rows else []
    for name in ("audio", *require):
        if name not in header:
            raise ValueError(f"{path} has no {name!r} column; its columns are {header}")
    if len(set(header)) != len(header):
        raise ValueError(f"{path} names a column twice: {header}")
    if len(rows) == 1:
        raise ValueError(f"{path} lists no recordings")
    utterances = []
    for line, cells in rows[1:]:
        try:
            if len(cells) != len(header):
                raise ValueError(f"it has {len(cells)} cells, but the header has {len(header)}")
            utterances.append(_parse_row(dict(zip(header, cells, strict=True)), path.parent, require))
        except ValueError as error:
            raise ValueError(f"{path}, line {line}: {error}") from None
    return utterances


def write_manifest(path: PathLike, utterances: Iterable[Utterance]) -> None:
    """Write a CSV manifest, with the audio paths relative to it."""
    folder = Path(path).parent.resolve()
    rows = [
        utterance.columns() | {"audio": Path(os.path.relpath(utterance.audio.resolve(), folder)).as_posix()}
        for utterance in utterances
    ]
    write_table(path, list(dict.fromkeys(["audio", *(column for row in rows for column in row)])), rows)


def _parse_row(row: dict[str, str], folder: Path, require: Sequence[str]) -> Utterance:
    for name in ("audio", *require):
        if not row[name] and name != "text":  # A recording may hold no words.
            raise ValueError(f"its {name} is empty")
    start, end = _seconds(row, "start"), _seconds(row, "end")
    if end is not None and end <= (start or 0):
        raise ValueError(f"its end, {end:g}, is not after its start, {start or 0:g}")
    text = " ".join(row["text"].split()) if "text" in row else None
    extra = {name: value for name, value in row.items() if name not in _KNOWN_COLUMNS}
    return Utterance(folder / row["audio"], text, row.get("speaker") or None, start, end, extra)


def _seconds(row: dict[str, str], name: str) -> float | None:
    if not row.get(name):
        return None
    try:
        if 0 <= (seconds := float(row[name])) < math.inf:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"its {name} must be a number of seconds, not {row[name]!r}")
