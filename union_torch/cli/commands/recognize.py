from argparse import Namespace
from typing import Any

from union_torch.cli.commands._shared import run_inference
from union_torch.systems import Recognition


def run(arguments: Namespace) -> int:
    return run_inference(arguments, "words", _word_times)


def _word_times(result: Recognition, offset: float) -> dict[str, Any]:
    words = [
        {"word": word.word, "start": round(offset + word.start, 4), "end": round(offset + word.end, 4)}
        for word in result.words
    ]
    return {"words": words}
