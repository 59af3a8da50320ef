from argparse import Namespace
from typing import Any

from union_torch.cli.commands._ids import token
from union_torch.cli.commands._inference import json_line, run_inference, text_line
from union_torch.cli.commands._shared import load_as, method_options
from union_torch.cli.output import printable
from union_torch.systems import Recognition, Recognizer


def run(arguments: Namespace) -> int:
    if arguments.n_best > 1 and arguments.format != "json":
        raise ValueError("--n-best needs --json")
    system = load_as(Recognizer, arguments)
    channel = arguments.channel if isinstance(arguments.channel, int) else 1
    formats = {
        "text": lambda row, ids, result: [text_line(row, result.text)],
        "json": lambda row, ids, result: [json_line(row, **_fields(result, row.start or 0, arguments.n_best > 1))],
        "kaldi": lambda row, ids, result: [f"{ids.utterance} {printable(result.text)}".strip()],
        "ctm": lambda row, ids, result: _ctm(ids.recording, row.start or 0, result, row.channel or channel),
    }
    return run_inference(system.pipeline(**method_options(arguments)), arguments, formats[arguments.format])


def _fields(result: Recognition, offset: float, with_alternatives: bool) -> dict[str, Any]:
    words = [
        {"word": word.word, "start": round(offset + word.start, 4), "end": round(offset + word.end, 4)}
        for word in result.words
    ]
    others = {"alternatives": [_fields(other, offset, False) for other in result.alternatives]}
    tags = {"tags": list(result.tags)} if result.tags else {}
    return {"text": result.text, "score": result.score, "words": words} | tags | (others if with_alternatives else {})


def _ctm(recording: str, offset: float, result: Recognition, channel: int) -> list[str]:
    return [
        f"{recording} {channel} {offset + word.start:.3f} {word.end - word.start:.3f} {token(word.word)}"
        for word in result.words
    ]
