"""Progress bars, on standard error."""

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
