"""What the benchmarks share: the papers' shapes, peak memory, and results as CSV with the hardware."""

import platform
import re
import sys
from collections.abc import Callable
from itertools import accumulate
from pathlib import Path

import torch

sys.path.append(str(Path(__file__).parents[1]))  # For a checkout that is not installed, as on a borrowed GPU.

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
