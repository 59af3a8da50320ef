"""Running the stages within a time, each in processes of its own, so that one failure loses nothing else."""

import os
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import NamedTuple

from union_torch.doctor.lines import FAILED, NOT_RUN, Line
from union_torch.doctor.worker import Setting, Worker

_MARGIN_SECONDS = 1.5  # For Python to start, and for the processes to end.
_MOST_CORES = 16  # Each process on a GPU holds half a gigabyte of it.


class Stage(NamedTuple):
    """A module of this package.

    Attributes:
        name: Also the module's.
        until: The share of the whole time after which it is stopped.
        cores: The share of the cores that get a process of it. There is at least one.
        reported: If not, it only fills the compilers' caches, on the cores that nothing else wants.
    """

    name: str
    until: float
    cores: float = 0
    reported: bool = True


# The stages of a group run side by side. Those that measure time have the machine to themselves.
QUICK = [[Stage("machine", 0.3)], [Stage("operators", 1, 0.5)]]
FULL = [
    [Stage("machine", 0.3)],
    [
        Stage("operators", 0.85, 0.25),
        Stage("layers", 0.8, 0.4),
        Stage("training", 0.85),
        Stage("warm_up", 0.6, 0.25, reported=False),
    ],
    [Stage("timings", 1)],
]


class Examination:
    """One run of some stages.

    Args:
        setting: For its processes.
        began: The ``time.monotonic`` at which the command began.
        seconds: For the whole run.
        notify: Is given each line as it comes, by one thread at a time.
    """

    def __init__(self, setting: Setting, began: float, seconds: float, notify: Callable[[Line], None]) -> None:
        self._setting = setting
        self._notify = notify
        self._start = began
        self._seconds = seconds - _MARGIN_SECONDS
        self._lines: dict[str, dict[str, Line]] = {}
        self._waiting: dict[str, deque[str]] = {}
        self._workers: list[Worker] = []
        self._lock = Lock()
        self._stopped = False

    @property
    def lines(self) -> list[Line]:
        """Those of every check that is known so far, in order. One that has no outcome yet counts as not run."""
        return [line for stage in self._lines.values() for line in stage.values()]

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    def run(self, groups: Sequence[Sequence[Stage]]) -> None:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        for stage in (stage for group in groups for stage in group if stage.reported):
            self._lines[stage.name] = {"all": Line(stage.name, "all", NOT_RUN, "")}
        for group in groups:
            copies = [stage for stage in group for _ in range(max(1, int(stage.cores * min(cores, _MOST_CORES))))]
            threads = 0 if len(copies) == 1 else max(1, cores // len(copies))
            with ThreadPoolExecutor(len(copies)) as pool:
                try:
                    list(pool.map(self._work, copies, [threads] * len(copies)))
                except BaseException:
                    self._stop()
                    raise

    def _stop(self) -> None:
        with self._lock:
            self._stopped = True
            for worker in self._workers:
                worker.stop()

    def _work(self, stage: Stage, threads: int) -> None:
        """One process after another, until the stage's checks or its time are used up."""
        deadline = self._start + stage.until * self._seconds
        going = True
        while going and time.monotonic() < deadline:
            with self._lock:
                if self._stopped:
                    return
                worker = Worker(stage.name, self._setting, threads, not stage.reported)
                self._workers.append(worker)
            try:
                going = self._begin(worker, stage, deadline) and self._check(worker, stage, deadline)
            finally:
                with self._lock:
                    self._workers.remove(worker)
                worker.close()

    def _begin(self, worker: Worker, stage: Stage, deadline: float) -> bool:
        """Learn the stage's checks, or why there are none."""
        names = worker.answer(deadline)
        if not isinstance(names, list):
            if names is not None:
                self._record(stage, "all", names)
            return False
        with self._lock:
            if stage.name not in self._waiting:
                self._waiting[stage.name] = deque(names)
                if stage.reported:
                    self._lines[stage.name] = {name: Line(stage.name, name, NOT_RUN, "") for name in names}
        return True

    def _check(self, worker: Worker, stage: Stage, deadline: float) -> bool:
        """Hand out checks. Returns whether some are left for another process."""
        waiting = self._waiting[stage.name]
        # A check that hangs must leave time for the others.
        longest = (deadline - time.monotonic()) / 2
        while (began := time.monotonic()) < deadline:
            with self._lock:
                if not waiting:
                    return False
                name = waiting.popleft()
            worker.ask(name)
            outcome = worker.answer(min(deadline, began + longest) if waiting and stage.reported else deadline)
            late = NOT_RUN, f"stopped after {time.monotonic() - began:.0f} s", ""
            self._record(stage, name, outcome or late)
            # After an error, a GPU may refuse all else that the same process asks of it.
            if outcome is None or outcome[0] == FAILED:
                return bool(waiting)
        return False

    def _record(self, stage: Stage, name: str, outcome: tuple[str, str, str]) -> None:
        with self._lock:
            if stage.reported and not self._stopped:
                self._lines[stage.name][name] = line = Line(stage.name, name, *outcome)
                self._notify(line)
