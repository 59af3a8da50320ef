"""Checking all of a manifest's audio before any long job starts on it."""

import hashlib
import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from union_torch import _distributed
from union_torch._files import PathLike, describe
from union_torch._progress import track
from union_torch.data import DataError, Utterance, read_manifest
from union_torch.systems.base import System
from union_torch.systems.pieces import Live

Manifest = PathLike | Sequence[Utterance]


class Recording(NamedTuple):
    """A row that is known to be readable, with its words or speaker, and the length and a hash of its sound."""

    utterance: Utterance
    truth: str
    samples: int
    digest: str


def read_rows(manifest: Manifest, column: str | None, problems: list[str]) -> list[Utterance]:
    """The good rows, each of which has the column. What is wrong with the others is added to ``problems``."""
    if isinstance(manifest, str | os.PathLike):
        return read_manifest(manifest, require=[column] if column else [], report=problems.append)
    if not manifest or (column and any(getattr(row, column) is None for row in manifest)):
        raise ValueError(f"one or more utterances are needed, each with its {column or 'audio'}")
    return list(manifest)


def survey(
    system: System, rows: Sequence[Utterance], problems: Sequence[str] = (), progress: bool = False
) -> list[Recording]:
    """Read every row, sharing them among the processes. Raise one error that lists these problems and all others."""

    def measure(row: Utterance) -> tuple[int, str] | str:
        try:
            sound = _sound(system, row)
        except (ValueError, OSError) as error:
            return f"{row.origin}: {describe(error)}" if row.origin else describe(error)
        return len(sound), _digest(sound)

    found = _distributed.unshard([measure(row) for row in track(_distributed.shard(rows), "Checking audio", progress)])
    if problems := [*problems, *(item for item in found if isinstance(item, str))]:
        raise DataError(*problems)
    return [
        Recording(row, getattr(row, system._column) or "", *item)
        for row, item in zip(rows, found, strict=True)
        if not isinstance(item, str)
    ]


def read_sound(system: System, recording: Recording) -> np.ndarray:
    """The samples without their dead air."""
    sound = _sound(system, recording.utterance)
    if _digest(sound) != recording.digest:
        raise ValueError(f"{recording.utterance} changed while it was in use")
    return sound


def _sound(system: System, row: Utterance) -> np.ndarray:
    waveform = system._waveform(row)
    return Live.find(waveform, system.sample_rate).cut(waveform)


def _digest(sound: np.ndarray) -> str:
    return hashlib.blake2b(sound.data, digest_size=16).hexdigest()
