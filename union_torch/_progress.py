"""Progress bars, on standard error."""

import sys
import time
from collections.abc import Iterable, Sequence
from typing import TypeVar

from rich.console import Console
from rich.progress import Progress

from union_torch._distributed import rank

T = TypeVar("T")


def progress_bars(enabled: bool) -> Progress:
    return Progress(console=Console(stderr=True), disable=not enabled or rank() > 0, redirect_stdout=False)


def track(items: Sequence[T], description: str, enabled: bool) -> Iterable[T]:
    if not enabled:
        yield from items
        return
    with progress_bars(enabled) as bars:
        yield from bars.track(items, description=description)


class MinuteCounter:
    """Tells how much sound has been heard, where the end is not known. Its lines can lie between those of results."""

    def __init__(self, enabled: bool) -> None:
        self._enabled, self._seconds, self._start = enabled, 0.0, time.monotonic()

    def add(self, seconds: float) -> None:
        self._seconds += seconds
        if self._enabled:
            spent = time.monotonic() - self._start
            print(f"Heard {self._seconds / 60:.1f} minutes of sound in {spent:.0f} s", file=sys.stderr, flush=True)
