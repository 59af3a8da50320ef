from argparse import Namespace
from dataclasses import asdict
from typing import Any

from union_torch.cli.commands._shared import run_inference
from union_torch.systems import Identification

_RUNNERS_UP = 4


def run(arguments: Namespace) -> int:
    return run_inference(arguments, "speakers", _runners_up)


def _runners_up(result: Identification, offset: float) -> dict[str, Any]:
    return {"runners_up": [asdict(candidate) for candidate in result.ranking[1 : 1 + _RUNNERS_UP]]}
