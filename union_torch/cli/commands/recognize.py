from argparse import Namespace
from typing import Any

from union_torch.cli.commands._ids import token
from union_torch.cli.commands._inference import json_line, run_inference, text_line
from union_torch.cli.commands._shared import load_as, method_options
from union_torch.cli.output import printable
from union_torch.systems import Recognition
from union_torch.systems.words.transcriber import Transcriber


def run(arguments: Namespace) -> int:
    check_n_best(arguments)
    system = load_as(Transcriber, arguments)
    channel = arguments.channel if isinstance(arguments.channel, int) else 1
    formats = {
        "text": lambda row, ids, result: [text_line(row, result.text)],
        "json": lambda row, ids, result: [json_line(row, **json_fields(result, row.start or 0, arguments.n_best > 1))],
        "kaldi": lambda row, ids, result: [f"{ids.utterance} {printable(result.text)}".strip()],
        "ctm": lambda row, ids, result: _ctm(ids.recording, row.start or 0, result, row.channel or channel),
    }
    return run_inference(system.pipeline(**method_options(arguments)), arguments, formats[arguments.format])


def check_n_best(arguments: Namespace) -> None:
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
        for word in result.words
    ]
    others = {"alternatives": [json_fields(other, offset, False) for other in result.alternatives]}
    notes = {name: getattr(result, name) for name in ("tags", "rejected") if getattr(result, name)}
    score = result.score if result.has_path else None
    return (
        {"text": result.text, "score": score, "confidence": result.confidence, "words": words}
        | notes
        | (others if with_alternatives else {})
    )


def _ctm(recording: str, offset: float, result: Recognition, channel: int) -> list[str]:
    return [
        f"{recording} {channel} {offset + word.start:.3f} {word.end - word.start:.3f} {token(word.word)}"
        for word in result.words
    ]
