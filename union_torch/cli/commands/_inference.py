"""The loop of ``recognize`` and ``identify``: lines for each recording, in input order."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from union_torch._files import describe, replacing
from union_torch.cli.commands._shared import expand
from union_torch.cli.output import complain, printable
from union_torch.data import Utterance
from union_torch.data.tables import Report
from union_torch.systems import Pipeline

_CHUNK_SAMPLES = 1 << 23  # Results are written each time this much audio has been read.


def run_inference(pipeline: Pipeline, arguments: Namespace, lines: Callable[[Utterance, Any], Iterable[str]]) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    failures = []

    def report(problem: str) -> None:
        failures.append(problem)
        complain(f"error: {problem}")

    with ExitStack() as stack:
        out = sys.stdout
        if arguments.out is not None:
            out = stack.enter_context(stack.enter_context(replacing(arguments.out)).open("w", encoding="utf-8"))
        for chunk in _read(pipeline, expand(arguments.inputs, report), report):
            results = pipeline.decide([channels for _, channels in chunk])
            for (utterance, _), result in zip(chunk, results, strict=True):
                if not math.isfinite(result.score):
                    complain(f"warning: {utterance} has no answer: it is silent or too short")
                out.writelines(f"{line}\n" for line in lines(utterance, result))
            out.flush()
    return 1 if failures else 0


def text_line(utterance: Utterance, *cells: str) -> str:
    return "\t".join(map(printable, (str(utterance), *cells)))


def json_line(utterance: Utterance, score: float, **fields: Any) -> str:
    place = {name: value for name, value in utterance.columns().items() if name in ("start", "end", "channel")}
    return json.dumps(
        {"audio": str(utterance.audio), **place, "score": score if math.isfinite(score) else None, **fields}
    )


def token(text: str) -> str:
    """A name as one field of a line whose fields are separated by spaces."""
    return printable("_".join(text.split()))


def utterance_id(utterance: Utterance) -> str:
    place = "".join(f"-{value:g}" for value in (utterance.channel, utterance.start) if value is not None)
    return token(utterance.extra.get("id") or utterance.audio.stem + place)


def _read(
    pipeline: Pipeline, utterances: Iterator[Utterance], report: Report
) -> Iterator[list[tuple[Utterance, np.ndarray]]]:
    chunk, samples = [], 0
    for utterance in utterances:
        where = f"{utterance.origin}: " if utterance.origin else ""
        try:
            channels = pipeline.read(utterance)
            where += f"{utterance}: "
            pipeline.decision.windows(channels.shape[1])
        except (ValueError, OSError) as error:
            report(where + describe(error))
            continue
        chunk.append((utterance, channels))
        samples += channels.size
        if samples >= _CHUNK_SAMPLES:
            yield chunk
            chunk, samples = [], 0
    yield chunk
