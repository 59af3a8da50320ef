"""Printing: results to standard output, and everything else to standard error."""

import sys
from collections.abc import Iterable, Sequence

from union_torch._files import from_os


def complain(message: str) -> None:
    print(f"union-torch: {printable(message)}", file=sys.stderr)


def printable(text: str) -> str:
    """Escape line breaks and control codes, so that a name can neither split a line nor drive the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in from_os(text))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, labels: int = 1) -> None:
    """Print a table whose first ``labels`` columns are text, and the rest numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(f"{cell:.1f}" if isinstance(cell, float) else printable(str(cell))) for cell in row))
    print(title)
    Console(width=None if sys.stdout.isatty() else 1000).print(table)
