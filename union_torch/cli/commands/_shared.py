"""What several commands do alike."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import torch

from union_torch._files import describe
from union_torch._overwriting import note_input
from union_torch.data import DataError, Utterance, read_manifest
from union_torch.data.folders import find_audio
from union_torch.data.kaldi import is_kaldi
from union_torch.data.tables import Report
from union_torch.kernels.gpus import choose_device
from union_torch.systems import Options, load
from union_torch.systems.own_engines import EngineSystem

S = TypeVar("S", bound=torch.nn.Module)
_COMMANDS = {
    "words": "union-torch recognize, or to fit it to a voice, use union-torch adapt",
    "speakers": "union-torch identify, or to add a speaker, use union-torch enroll",
    "enhancement": "union-torch enhance",
}
_MANIFEST_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".json", ".ndjson")


def load_as(kind: type[S], arguments: Namespace, device: str | None = None) -> S:
    system = load(arguments.model, choose_device(device or getattr(arguments, "device", "cpu")))
    if isinstance(system, EngineSystem) and not isinstance(system, kind):
        raise ValueError(f"the engine {arguments.model} is not a model that this command takes")
    if not isinstance(system, kind):
        raise ValueError(f"{arguments.model} is a model of {system.config.task}; use {_COMMANDS[system.config.task]}")
    return system


def method_options(arguments: Namespace) -> dict[str, Any]:
    """The arguments that are fields of the options."""
    return {field.name: getattr(arguments, field.name) for field in fields(Options) if field.name in arguments}


def expand(inputs: Sequence[str], report: Report) -> Iterator[Utterance]:
    """The recordings in files, folders and manifests."""
    for row in _rows(inputs, report):
        note_input(row.audio)  # Now, and not after hours of work on those before it.
        yield row


def _rows(inputs: Sequence[str], report: Report) -> Iterator[Utterance]:
    for path in map(Path, inputs):
        try:
            if is_kaldi(path) or (path.suffix.lower() in _MANIFEST_SUFFIXES and not path.is_dir()):
                yield from read_manifest(path, report=report, keep_case=True)
            elif path.is_dir():
                if not (files := find_audio(path)):
                    raise ValueError(f"the folder {path} holds no audio files")
                yield from map(Utterance, files)
            else:
                yield Utterance(path)
        except (ValueError, OSError) as error:
            report(describe(error))


def expand_all(inputs: Sequence[str]) -> list[Utterance]:
    problems: list[str] = []
    rows = list(expand(inputs, problems.append))
    if problems:
        raise DataError(*problems)
    return rows
