"""What the benchmarks share: the papers' shapes, timing, and results as CSV with the hardware."""

import platform
import re
import statistics
import time
from collections.abc import Callable, Mapping
from itertools import accumulate
from pathlib import Path

import torch

from union_torch._files import write_results
from union_torch.cli.output import print_table

RESULTS = Path(__file__).parent / "results"
# Classes, Gaussians, stream sizes and highest order (Ming, Lin and Smith 2006, 4.1 and 4.2).
SHAPES = {"digits": (113, 8, [3] * 10, 5), "speakers": (45, 32, [2] * 12, 6)}


def hardware(device: torch.device | None = None) -> str:
    if device is not None and device.type == "cuda":
        return torch.cuda.get_device_name(device)
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return f"{name[1] if name else platform.processor()}, {torch.get_num_threads()} threads"


def seconds(job: Callable[[], object], device: torch.device) -> float:
    """Time one call. A GPU is timed by events, since its work outlasts the call."""
    if device.type != "cuda":
        start = time.perf_counter()
        job()
        return time.perf_counter() - start
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record()
    job()
    end.record()
    end.synchronize()
    return start.elapsed_time(end) / 1000


def race(jobs: Mapping[str, Callable[[], object]], device: torch.device, rounds: int = 3) -> dict[str, float]:
    """The median seconds of warm jobs. They take turns, so that a drift in the machine's speed affects them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            if sum(times[name]) > 4:  # One run is enough for the very slow.
                continue
            turn = [seconds(job, device)]
            while sum(turn) < 0.3 and len(turn) < 50:
                turn.append(seconds(job, device))
            times[name] += turn
    return {name: statistics.median(samples) for name, samples in times.items()}


def peak_bytes(job: Callable[[], object], device: torch.device) -> int:
    """The most memory that torch holds during a call, beyond what it held before."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True) as profile:
        job()
    events = [event for event in profile.profiler.kineto_results.events() if event.name() == "[memory]"]
    return max(accumulate((event.nbytes() for event in sorted(events, key=lambda event: event.start_ns())), initial=0))


def report(path: Path, rows: list[dict], device: torch.device | None = None, **versions: str) -> None:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    print_table(
        str(path), columns, ([str(row.get(column, "")) for column in columns] for row in rows), labels=len(columns)
    )
    write_results(path, [row | {"hardware": hardware(device), "torch": torch.__version__} | versions for row in rows])
