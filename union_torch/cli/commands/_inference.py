"""The loop of ``recognize`` and ``identify``: lines for each recording, in input order."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from union_torch._files import describe, from_os, replacing
from union_torch.cli.commands._ids import Ids, make_ids
from union_torch.cli.commands._shared import expand
from union_torch.cli.output import complain, printable
from union_torch.data import Utterance
from union_torch.data.tables import Report
from union_torch.systems import Pipeline

_CHUNK_SAMPLES = 1 << 23  # Results are written each time this much audio has been read.


def run_inference(
    pipeline: Pipeline, arguments: Namespace, lines: Callable[[Utterance, Ids, Any], Iterable[str]]
) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    _ = pipeline.decision  # A bad grammar is one error, and not one for each recording.
    failures = []

    def report(problem: str) -> None:
        failures.append(problem)
        complain(f"error: {problem}")

    with ExitStack() as stack:
        out = sys.stdout
        if arguments.out is not None:
            out = stack.enter_context(stack.enter_context(replacing(arguments.out)).open("w", encoding="utf-8"))
        rows = list(expand(arguments.inputs, report))
        ids = make_ids(rows)
        for chunk in _read(pipeline, rows, report):
            results = pipeline.decide([channels for _, channels in chunk])
            for (index, _), result in zip(chunk, results, strict=True):
                if not math.isfinite(result.score):
                    complain(f"warning: {rows[index]} has no answer: it holds no speech, or is too short")
                out.writelines(f"{line}\n" for line in lines(rows[index], ids[index], result))
            out.flush()
    return 1 if failures else 0


def text_line(utterance: Utterance, *cells: str) -> str:
    return "\t".join(map(printable, (str(utterance), *cells)))


def json_line(utterance: Utterance, score: float | None, **fields: Any) -> str:
    place = {name: value for name, value in utterance.columns().items() if name in ("start", "end", "channel")}
    return json.dumps(
        {
            "audio": from_os(utterance.audio),
            **place,
            "score": None if score is None or not math.isfinite(score) else score,
            **fields,
        }
    )


def _read(pipeline: Pipeline, utterances: list[Utterance], report: Report) -> Iterator[list[tuple[int, np.ndarray]]]:
    chunk, samples = [], 0
    for index, utterance in enumerate(utterances):
        where = f"{utterance.origin}: " if utterance.origin else ""
        try:
            channels = pipeline.read(utterance)
            where += f"{utterance}: "
            pipeline.engine.windows(channels.shape[1])
        except (ValueError, OSError) as error:
            report(where + describe(error))
            continue
        chunk.append((index, channels))
        samples += channels.size
        if samples >= _CHUNK_SAMPLES:
            yield chunk
            chunk, samples = [], 0
    yield chunk
