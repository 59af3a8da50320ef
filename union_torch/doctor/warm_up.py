"""A stage with no lines. It compiles what ``timings`` will run, on several cores, into the caches on disk."""

from functools import partial

import torch

from union_torch.doctor import timings
from union_torch.doctor.lines import Checks


def checks(device: torch.device) -> Checks:
    names = [name for name, case in timings.timed_cases(1).items() if case.rival]
    return {f"{name}, {size}": partial(_compile, name, size, device) for name in names for size in timings.SIZES}


def _compile(name: str, size: str, device: torch.device) -> str:
    timings.compile_rival(name, size, device)
    torch.cuda.empty_cache()
    return ""
