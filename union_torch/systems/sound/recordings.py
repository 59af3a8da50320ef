"""Checking all of a manifest's audio before any long job starts on it."""

import hashlib
import os
from collections.abc import Container, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from union_torch import _distributed
from union_torch._files import PathLike, describe
from union_torch._progress import track
from union_torch._torch_state import standard_torch
from union_torch.data import DataError, Utterance, read_manifest
from union_torch.data.audio import mix_channels
from union_torch.data.folders import find_audio
from union_torch.data.kaldi import is_kaldi
from union_torch.data.rooms import Room
from union_torch.data.sources import is_pipe, kept_copy
from union_torch.data.text import Normalizer
from union_torch.functional.spatial import reverberate
from union_torch.systems.sound.chain import AudioModel, SignalChain
from union_torch.systems.sound.segments import Segments

Manifest = PathLike | Sequence[Utterance]


class Recording(NamedTuple):
    """A row that is known to be readable, with its words or speaker, and the length and a hash of its sound."""

    utterance: Utterance
    truth: str
    samples: int
    digest: str


def read_rows(manifest: Manifest, column: str | None, problems: list[str], keep_case: bool = False) -> list[Utterance]:
    """The good rows, each of which has the column. What is wrong with the others is added to ``problems``."""
    if isinstance(manifest, str | os.PathLike):
        if not column and Path(manifest).is_dir() and not is_kaldi(Path(manifest)):
            if not (files := find_audio(manifest)):
                raise ValueError(f"the folder {manifest} holds no audio files")
            return list(map(Utterance, files))
        return read_manifest(manifest, require=[column] if column else [], report=problems.append, keep_case=keep_case)
    if not manifest or (column and any(getattr(row, column) is None for row in manifest)):
        raise ValueError(f"one or more utterances are needed, each with its {column or 'audio'}")
    return list(manifest)


def in_own_labels(
    model: AudioModel, rows: Sequence[Utterance], normalize: bool, own: Container[str] = ()
) -> list[Utterance]:
    """The rows, with a recogniser's transcripts spelt as its labels are. ``own`` words stay as they are typed."""
    if model.config.task != "words":
        return list(rows)
    normalizer = Normalizer(model.labels, normalize)
    normalizer.report(row.text for row in rows if row.text is not None)
    return [row if row.text is None else replace(row, text=normalizer.as_labels(row.text, own)) for row in rows]


def check_recordings(
    chain: SignalChain, rows: Sequence[Utterance], problems: Sequence[str] = (), progress: bool = False
) -> list[Recording]:
    """Read every row, sharing them among the processes. Raise one error that lists these problems and all others."""

    rows = [replace(row, audio=kept_copy(row.audio)) if is_pipe(row.audio) else row for row in rows]

    def measure(row: Utterance) -> tuple[int, str] | str:
        try:
            sound = _sound(chain, row)
        except (ValueError, OSError) as error:
            return f"{row.origin}: {describe(error)}" if row.origin else describe(error)
        return sound.shape[1], _digest(sound)

    found = _distributed.unshard([measure(row) for row in track(_distributed.shard(rows), "Checking audio", progress)])
    if problems := [*problems, *(item for item in found if isinstance(item, str))]:
        raise DataError(*problems)
    return [
        Recording(row, getattr(row, chain.model.truth_column, None) or "", *item)
        for row, item in zip(rows, found, strict=True)
        if not isinstance(item, str)
    ]


def read_sound(chain: SignalChain, recording: Recording) -> np.ndarray:
    """``(channels, samples)`` without their digital silence, before any signal stage."""
    sound = _sound(chain, recording.utterance)
    if _digest(sound) != recording.digest:
        raise ValueError(f"{recording.utterance} changed while it was in use")
    return sound


def _sound(chain: SignalChain, row: Utterance) -> np.ndarray:
    channels = chain.read(row)
    return Segments.find(mix_channels(channels), chain.model.sample_rate).cut(channels)


def _digest(sound: np.ndarray) -> str:
    return hashlib.blake2b(np.ascontiguousarray(sound).data, digest_size=16).hexdigest()


@standard_torch(grad=False)
def in_room(channels: np.ndarray, room: Room, turn: int, rng: np.random.Generator) -> np.ndarray:
    """The mix of ``(channels, samples)``, as each of a room's microphones hears it."""
    responses = torch.tensor(room.draw(len(channels), turn, rng))
    return reverberate(torch.tensor(mix_channels(channels)), responses).numpy()
