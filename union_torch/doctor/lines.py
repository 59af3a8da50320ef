"""The lines of a report, and the table that they make."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

OK, FAILED, SKIPPED, NOT_RUN = "ok", "FAILED", "skipped", "not run"
Checks = dict[str, Callable[[], str]]
_LONGEST_DETAIL = 300


class WrongResultError(Exception):
    """A check ran to its end, and found a fault."""


class InapplicableError(Exception):
    """A check cannot be made on this machine."""


class Line(NamedTuple):
    stage: str
    check: str
    result: str
    detail: str
    traceback: str = ""

    def cells(self) -> tuple[str, ...]:
        detail = " ".join("".join(one if one.isprintable() else " " for one in self.detail).split())
        return self.stage, self.check, self.result, detail[:_LONGEST_DETAIL]


def tally(lines: Sequence[Line]) -> str:
    return ", ".join(f"{count} {result.lower()}" for result, count in Counter(line.result for line in lines).items())


def table(lines: Sequence[Line]) -> str:
    rows = [("Stage", "Check", "Result", "Detail"), *(line.cells() for line in lines)]
    widths = [*(max(len(row[column]) for row in rows) for column in range(3)), 6]
    rows.insert(1, tuple("-" * width for width in widths))
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in rows)
