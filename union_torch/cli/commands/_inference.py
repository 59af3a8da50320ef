"""The loop of ``recognize`` and ``identify``: lines for each recording, in input order."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from union_torch._files import describe, from_os
from union_torch._writing import check_writable, replacing
from union_torch.cli.commands import _kinds
from union_torch.cli.commands._ids import Ids, make_ids
from union_torch.cli.commands._shared import expand
from union_torch.cli.output import complain, printable
from union_torch.data import Utterance
from union_torch.systems import Pipeline


class NothingDoneError(Exception):
    """It leaves the old results in place."""


def run_inference(
    pipeline: Pipeline, arguments: Namespace, lines: Callable[[Utterance, Ids, Any], Iterable[str]]
) -> int:
    """A bad recording is reported, the rest are still done, and the exit status says so."""
    _ = pipeline.decision  # A bad grammar is one error, and not one for each recording.
    failures, answered = [], False

    def report(problem: str) -> None:
        failures.append(problem)
        complain(f"error: {problem}")

    def refuse(index: int, error: Exception) -> None:
        report(f"{rows[index].origin}: {describe(error)}" if rows[index].origin else describe(error))

    rows = list(expand(arguments.inputs, report))
    with suppress(NothingDoneError), writing(arguments) as out:
        ids = make_ids(rows)
        for chunk in pipeline.results(rows, refuse=refuse):
            for index, result in chunk:
                warn_if_unanswered(rows[index], result)
                out.writelines(f"{line}\n" for line in lines(rows[index], ids[index], result))
                answered = True
            out.flush()
        if failures and not answered:
            raise NothingDoneError
    return 1 if failures else 0


@contextmanager
def writing(arguments: Namespace) -> Iterator[TextIO]:
    if arguments.out is None:
        yield sys.stdout
        return
    check_writable(arguments.out, _kinds.results(arguments.format))
    with replacing(arguments.out) as temporary, temporary.open("w", encoding="utf-8") as out:
        yield out


def warn_if_unanswered(audio: object, result: Any) -> None:
    if not math.isfinite(result.score):
        complain(f"warning: {audio} has no answer: it holds no speech, or is too short")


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
