"""Timing the operators on the hardware at hand, beside the same sums in plain torch."""

import math
import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from union_torch.evaluation.health import Case, cases
from union_torch.kernels import choices

_BATCH = {"cpu": 2}
_LARGE_BATCH = 16


def seconds(job: Callable[[], object], device: torch.device) -> float:
    """The median of a few warm runs."""
    times: list[float] = []
    while len(times) < 2 or (sum(times[1:]) < 0.2 and len(times) < 20):
        start = time.perf_counter()
        job()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def timed_cases(device: torch.device) -> dict[str, Case]:
    """At the shape of the 2006 paper's digit recogniser."""
    return cases(_BATCH.get(device.type, _LARGE_BATCH), 128, 113, 8, [3] * 10)


def time_case(case: Case, backend: str, device: torch.device, *, compiled: bool = False) -> float:
    """The seconds of a forward pass."""
    function = partial(case.function, backend)
    with torch.no_grad():
        return seconds(
            partial(torch.compile(function, dynamic=False) if compiled else function, *case.inputs(device)), device
        )


def tune(device: torch.device, deadline: float) -> Iterator[tuple[str, dict[Any, float]]]:
    """Choose and remember the fastest of each of ``kernels.choices``. Gives the seconds that each choice took."""
    timed = timed_cases(device)
    jobs = {choices.SEARCH: partial(_time_searches, device)}
    jobs |= {case.tiles: partial(_time_both_ways, case, "triton", device) for case in timed.values() if case.tiles}
    jobs |= {name: partial(_time_both_ways, timed[name], None, device) for name in choices.OPERATORS}
    for kind, job in jobs.items():
        yield kind, choices.tune(kind, job, device, deadline)


def _time_both_ways(case: Case, backend: str | None, device: torch.device) -> float:
    inputs = case.inputs(device)
    leaves = [tensor.requires_grad_() for tensor in inputs[: case.differentiable]]

    def job() -> object:
        found = case.function(backend, *inputs)
        return torch.autograd.grad(found.sum(), leaves) if leaves else found

    try:
        return seconds(job, device)
    except torch.OutOfMemoryError:
        return math.inf


def _time_searches(device: torch.device) -> float:
    """For a sequence, summed over batches of each size that may be the CPU's largest."""
    searches = {
        batch: cases(batch, 128, 113, 1, [1])["beam search"] for batch in choices.CHOICES[choices.SEARCH] if batch
    }
    return sum(_time_both_ways(case, None, device) / batch for batch, case in searches.items())
