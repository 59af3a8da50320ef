import math
import sys
import unicodedata
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from union_torch._files import from_os
from union_torch.cli.commands._ids import Ids, make_ids, token
from union_torch.cli.commands._inference import json_line, run_inference, text_line, warn_if_unanswered, writing
from union_torch.cli.commands._shared import expand_all, load_as, method_options
from union_torch.cli.output import printable
from union_torch.data import Utterance
from union_torch.systems import Engine, Pipeline, Recognition
from union_torch.systems.together.joining import Together
from union_torch.systems.words.subtitles import FORMATS, subtitles
from union_torch.systems.words.transcriber import Transcriber


def run(arguments: Namespace) -> int:
    check_answer(arguments)
    if arguments.format in FORMATS and not arguments.together and len(rows := expand_all(arguments.inputs)) > 1:
        raise ValueError(f"subtitles are of one recording, not {len(rows)}; run each alone, or give --together")
    system = load_as(Transcriber, arguments)
    if arguments.progress is None:
        arguments.progress = sys.stderr.isatty() and math.isfinite(getattr(system, "engine", Engine).part_seconds)
    pipeline = system.pipeline(**method_options(arguments))
    return (_run_together if arguments.together else run_inference)(pipeline, arguments, partial(_lines, arguments))


def _lines(arguments: Namespace, row: Utterance, ids: Ids, result: Recognition, **more: Any) -> list[str]:
    start, channel = row.start or 0, arguments.channel if isinstance(arguments.channel, int) else 1
    match arguments.format:
        case "text":
            return [text_line(row, shown_text(result, arguments))]
        case "json":
            return [json_line(row, **json_fields(result, start, arguments.n_best > 1), **more)]
        case "kaldi":
            return [f"{ids.utterance} {printable(shown_text(result, arguments))}".strip()]
        case "ctm":
            return ctm_lines(ids.recording, start, result, row.channel or channel)
    return list(map(without_control_codes, subtitles(result.later(start), arguments.format).splitlines()))


def without_control_codes(line: str) -> str:
    """Only control codes are escaped. Subtitles need the joiners that do not print."""
    return "".join(printable(own) if unicodedata.category(own) in ("Cc", "Cs") else own for own in line)


def _run_together(pipeline: Pipeline[Recognition], arguments: Namespace, lines: Callable[..., list[str]]) -> int:
    """The result stands under the first recording's name. Its times count from the start of the earliest."""
    _ = pipeline.decision
    with writing(arguments) as out:
        event = Together(rows := expand_all(arguments.inputs))
        (result,) = pipeline.run([event])  # type: ignore[list-item]
        warn_if_unanswered(event, result)
        devices = [
            {"audio": from_os(row.audio), "starts_at": round(start, 3), "fast_by_ppm": round(1e6 * (1 / pace - 1), 1)}
            for row, (start, pace) in zip(rows, event.clocks, strict=True)
        ]
        first = Utterance(rows[0].audio)
        out.writelines(f"{line}\n" for line in lines(first, make_ids([first])[0], result, devices=devices))
    return 0


def shown_text(result: Recognition, arguments: Namespace) -> str:
    return result.written if arguments.as_written else result.text


def check_answer(arguments: Namespace) -> None:
    if arguments.as_written and arguments.words is None and arguments.grammar is None:
        raise ValueError("--as-written needs --words, --phrases or --grammar")
    if arguments.as_written and arguments.format not in ("text", "kaldi", "json"):
        raise ValueError(f"--as-written has no time for each word, so it cannot go with --format {arguments.format}")
    if arguments.n_best > 1 and arguments.format != "json":
        raise ValueError("--n-best needs --json")


def json_fields(result: Recognition, offset: float, with_alternatives: bool) -> dict[str, Any]:
    words = [
        {
            "word": word.word,
            "start": round(offset + word.start, 4),
            "end": round(offset + word.end, 4),
            "confidence": word.confidence,
        }
        | ({"trust": word.trust} if word.trust else {})
        for word in result.words
    ]
    others = {"alternatives": [json_fields(other, offset, False) for other in result.alternatives]}
    notes = {name: getattr(result, name) for name in ("written", "tags", "rejected") if getattr(result, name)}
    if result.slots:
        names = "tag", "text", "written", "value", "start", "end", "confidence"
        notes["slots"] = [{name: getattr(slot, name) for name in names} for slot in result.later(offset).slots]
    score = result.score if result.has_path else None
    return (
        {"text": result.text, "score": score, "confidence": result.confidence, "words": words}
        | notes
        | (others if with_alternatives else {})
    )


def ctm_lines(recording: str, offset: float, result: Recognition, channel: int) -> list[str]:
    return [
        f"{recording} {channel} {offset + word.start:.3f} {word.end - word.start:.3f} {token(word.word)}"
        for word in result.words
    ]
