"""What several commands do alike."""

import json
import math
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from union_torch.cli.output import complain, describe, printable
from union_torch.data import Utterance, read_manifest
from union_torch.data.audio import find_audio
from union_torch.systems import load
from union_torch.systems.base import System

_MANIFEST_SUFFIXES = (".csv", ".tsv")
_COMMANDS = {"words": "recognize", "speakers": "identify"}
_CHUNK_SAMPLES = 1 << 23  # Results are printed each time this much audio has been read.


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, colon, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not index.isdecimal())):
        raise ValueError(f"unknown device {name!r}; choose auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no device {name}: torch sees {torch.cuda.device_count()} GPUs")
    return torch.device(name)


def run_inference(arguments: Namespace, task: str, details: Callable[[Any, float], dict[str, Any]]) -> int:
    """Print a line for each recording, in input order. A bad one is reported, and the rest are still done.

    Args:
        arguments: The parsed arguments.
        task: The task that the model must have.
        details: Gives the further JSON fields of a result, whose recording starts at some second of its file.
    """
    system = load(arguments.model, choose_device(arguments.device))
    if system.config.task != task:
        raise ValueError(
            f"{arguments.model} is a model of {system.config.task}; use union-torch {_COMMANDS[system.config.task]}"
        )
    scorer = system._scorer(arguments.scoring, arguments.order)
    failures: list[Exception] = []

    def report(error: Exception) -> None:
        failures.append(error)
        complain(f"error: {describe(error)}")

    for chunk in _read(system, _expand(arguments.inputs, report), report):
        results: list[Any] = system._run([waveform for _, waveform in chunk], scorer)
        for (utterance, _), result in zip(chunk, results, strict=True):
            answer, score = getattr(result, system._column), result.score
            if not math.isfinite(score):
                complain(f"warning: {utterance} has no path through the model: it is too short")
            if arguments.json:
                span = {
                    name: getattr(utterance, name) for name in ("start", "end") if getattr(utterance, name) is not None
                }
                fields = {system._column: answer, "score": score if math.isfinite(score) else None}
                print(
                    json.dumps(
                        {"audio": str(utterance.audio), **span, **fields, **details(result, utterance.start or 0)}
                    )
                )
            else:
                print(f"{printable(str(utterance))}\t{printable(answer)}")
    return 1 if failures else 0


def _expand(inputs: Sequence[str], report: Callable[[Exception], None]) -> Iterator[Utterance]:
    for path in map(Path, inputs):
        try:
            if path.is_dir():
                if not (files := find_audio(path)):
                    raise ValueError(f"the folder {path} holds no audio files")
                yield from map(Utterance, files)
            elif path.suffix.lower() in _MANIFEST_SUFFIXES:
                yield from read_manifest(path)
            else:
                yield Utterance(path)
        except (ValueError, OSError) as error:
            report(error)


def _read(
    system: System, utterances: Iterator[Utterance], report: Callable[[Exception], None]
) -> Iterator[list[tuple[Utterance, np.ndarray]]]:
    chunk, samples = [], 0
    for utterance in utterances:
        try:
            chunk.append((utterance, system._waveform(utterance)))
        except (ValueError, OSError) as error:
            report(error)
            continue
        samples += len(chunk[-1][1])
        if samples >= _CHUNK_SAMPLES:
            yield chunk
            chunk, samples = [], 0
    yield chunk
