"""Timing the operators on the hardware at hand, beside the same sums in plain torch."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial

import torch

from union_torch.evaluation.health import Case, cases
from union_torch.kernels import backends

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


def tune_tiles(device: torch.device, deadline: float) -> Iterator[tuple[str, dict[int, float]]]:
    """Choose and remember the fastest of each kind of Triton tile. Gives the seconds that each size took."""
    tiles = backends.implementation("triton", "tiles")
    for case in timed_cases(device).values():
        if case.tiles:
            yield case.tiles, tiles.tune(case.tiles, partial(time_case, case, "triton", device), device, deadline)
