"""Timing jobs on a device, and the device's own ceilings."""

import statistics
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import torch

Job = Callable[[], object]


def seconds(job: Job, device: torch.device) -> float:
    """Time one call. A GPU is timed by events, since its work outlasts the call."""
    if device.type != "cuda":
        began = time.perf_counter()
        job()
        return time.perf_counter() - began
    with torch.cuda.device(device):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        job()
        end.record()
        end.synchronize()
    return start.elapsed_time(end) / 1000


def race(jobs: Mapping[str, Job], device: torch.device, rounds: int = 3, turn_seconds: float = 0.3) -> dict[str, float]:
    """The median seconds of warm jobs. They take turns, so that a drift in the machine's speed affects them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(times[name]) > 4 * rounds * turn_seconds:  # One run is enough for the very slow.
                continue
            turn = [seconds(job, device)]
            while sum(turn) < turn_seconds and len(turn) < 50:
                turn.append(seconds(job, device))
            times[name] += turn
    return {name: statistics.median(samples) for name, samples in times.items()}


class Ceilings(NamedTuple):
    """In a second: the bytes that a copy reads and writes, and the multiply-adds of a matrix product in float32."""

    bytes: float
    multiply_adds: float


@cache
def ceilings(device: torch.device) -> Ceilings:
    source, target = torch.ones(2, 1 << 26, device=device)  # Several times any cache.
    size = 4096 if device.type == "cuda" else 1024
    matrix = torch.randn(size, size, device=device)
    jobs = {"copy": lambda: target.copy_(source), "product": lambda: matrix @ matrix}
    for job in jobs.values():
        job()
    times = race(jobs, device, turn_seconds=0.1)
    return Ceilings(2 * source.nbytes / times["copy"], size**3 / times["product"])
