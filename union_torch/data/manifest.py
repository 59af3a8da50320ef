"""Manifests: lists of recordings with their words or speakers."""

import math
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from union_torch._files import PathLike, as_csv, from_os, to_os
from union_torch._overwriting import GENERATED, claim
from union_torch._writing import check_writable, replacing
from union_torch.data.audio import read_audio, read_channels
from union_torch.data.kaldi import is_kaldi, read_kaldi
from union_torch.data.tables import COLUMNS, Record, Report, read_table
from union_torch.data.text import lower, normalize


class DataError(ValueError):
    """Everything that is wrong with some data, as one line for each of the ``problems``."""

    def __init__(self, *problems: str) -> None:
        self.problems = list(dict.fromkeys(problems))
        super().__init__("\n".join(self.problems))


@dataclass(frozen=True)
class Utterance:
    """One row of a manifest.

    Attributes:
        audio: The file.
        text: The words, separated by spaces.
        speaker: Who speaks.
        start: The second of the file at which the utterance begins.
        end: The second at which it ends.
        channel: The channel that it is on, from 1.
        extra: The manifest's further columns.
        origin: The manifest and line, for messages.
    """

    audio: Path
    text: str | None = None
    speaker: str | None = None
    start: float | None = None
    end: float | None = None
    channel: int | None = None
    extra: Mapping[str, str] = field(default_factory=dict)
    origin: str | None = field(default=None, compare=False, repr=False)

    def __str__(self) -> str:
        return from_os(self.audio) + ("" if self.start is None else f" at {self.start:g} s")

    def read(self, sample_rate: int, channel: int | None = None) -> np.ndarray:
        """The samples. ``channel`` applies if the row names none."""
        return read_audio(self.audio, sample_rate, start=self.start, end=self.end, channel=self.channel or channel)[0]

    def read_channels(self, sample_rate: int | None = None, channel: int | None = None) -> tuple[np.ndarray, int]:
        """The same as ``(channels, samples)``, and their rate."""
        return read_channels(self.audio, sample_rate, start=self.start, end=self.end, channel=self.channel or channel)

    def columns(self) -> dict[str, object]:
        """The row, without its absent values."""
        known = {name: getattr(self, name) for name in COLUMNS}
        return {name: value for name, value in known.items() if value is not None} | dict(self.extra)


def read_manifest(
    path: PathLike, *, require: Sequence[str] = (), report: Report | None = None, keep_case: bool = False
) -> list[Utterance]:
    """Read a CSV, TSV, JSON or JSON Lines file, or a Kaldi data folder.

    Args:
        path: The file or folder.
        require: The columns that it must have besides ``audio``.
        report: Is told of each bad row, which is then left out. If omitted, they raise one ``DataError``.
        keep_case: Whether to leave the text in the case that it was typed in, and not in lower case.
    """
    path, problems, utterances = Path(path), list[str](), []
    if not path.is_file() and not (path / "wav.scp").is_file():
        fault = "is a folder with no wav.scp" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"the manifest {path} {fault}")
    folder = path if path.is_dir() else path.parent
    records = list(read_kaldi(folder, problems.append) if is_kaldi(path) else read_table(path, problems.append))
    if not records and not problems:
        raise ValueError(f"{path} lists no recordings")
    for name in require:
        if records and not any(name in record.cells for record in records):
            raise ValueError(f"{path} has no {name!r} column; its columns are {list(records[0].cells)}")
    # Kaldi's paths are relative to where it is run, and Common Voice's to a folder beside its tables.
    folders = [Path(), folder] if is_kaldi(path) else [folder, folder / "clips"]
    for record in records:
        try:
            utterances.append(_parse(record, folder, folders, require, keep_case))
        except ValueError as error:
            problems.append(f"{record.origin}: {error}")
    if problems and report is None:
        raise DataError(*problems)
    for problem in dict.fromkeys(problems):
        assert report is not None
        report(problem)
    return utterances


def write_manifest(path: PathLike, utterances: Iterable[Utterance]) -> None:
    """Write a CSV manifest, with the audio paths relative to it."""
    with replacing(path) as temporary:
        temporary.write_bytes(_as_csv(path, utterances))


def claim_manifests(manifests: Mapping[Path, Sequence[Utterance]]) -> None:
    """Before any is written, fail if one could not be."""
    for path, utterances in manifests.items():
        check_writable(path)
        claim(path, GENERATED, partial(_as_csv, path, utterances))


def _as_csv(path: PathLike, utterances: Iterable[Utterance]) -> bytes:
    folder = Path(path).parent.resolve()
    rows = [
        utterance.columns() | {"audio": from_os(Path(os.path.relpath(utterance.audio.resolve(), folder)).as_posix())}
        for utterance in utterances
    ]
    return as_csv(list(dict.fromkeys(["audio", *(column for row in rows for column in row)])), rows)


def _parse(record: Record, home: Path, folders: Sequence[Path], require: Sequence[str], keep_case: bool) -> Utterance:
    row = record.cells
    for name in ("audio", *require):
        if name not in row or (not row[name] and name != "text"):  # A recording may hold no words.
            raise ValueError(f"its {name} is {'empty' if name in row else 'missing'}")
    start, end = _seconds(row, "start"), _seconds(row, "end")
    if start is not None and end is None and (duration := _seconds(row, "duration")):
        end = start + duration
    if end is not None and end <= (start or 0):
        raise ValueError(f"its end, {end:g}, is not after its start, {start or 0:g}")
    channel = {"a": "1", "b": "2"}.get(row.get("channel", "").lower(), row.get("channel"))
    if channel and not (channel.isdecimal() and len(channel) < 5 and int(channel)):
        raise ValueError(f"its channel must be A, B or a number from 1, not {channel!r}; or rename the column")
    return Utterance(
        _locate(row["audio"], folders) or home / to_os(row["audio"].replace("\\", "/")),
        (normalize if keep_case else lower)(row["text"]) if "text" in row else None,
        normalize(row.get("speaker", "")) or None,
        start,
        end,
        int(channel) if channel else None,
        {name: normalize(value) for name, value in row.items() if name not in COLUMNS},
        record.origin,
    )


def _locate(name: str, folders: Sequence[Path]) -> Path | None:
    """The file as it is named, or else with Windows' separators or the other form of its accents."""
    names = [name, name.replace("\\", "/")]
    names += [unicodedata.normalize(form, names[1]) for form in ("NFC", "NFD")]
    if "\0" in name:
        raise ValueError("its audio holds a null character")
    with suppress(OSError):
        for path in (folder / to_os(form) for form in names for folder in folders):
            if path.exists():
                return path
    return None


def _seconds(row: Mapping[str, str], name: str) -> float | None:
    if not row.get(name):
        return None
    with suppress(ValueError):
        if name == "end" and float(row[name]) == -1:  # As Kaldi writes "to the end".
            return None
        if 0 <= (seconds := float(row[name].replace(",", ".") if name == "duration" else row[name])) < math.inf:
            return seconds
    raise ValueError(f"its {name} must be a number of seconds, not {row[name]!r}")
