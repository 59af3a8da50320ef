"""Write the tables that come from the code or the benchmarks, between their marks in the docs.

Run it with ``make docs``. A test fails while the docs differ from what it would write.
"""

import csv
import re
import tomllib
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, get_args, get_origin

from union_torch import registry
from union_torch.config import settings

FOLDER = Path(__file__).parent
RESULTS = FOLDER.parent / "benchmarks" / "results"
MACHINE = ("hardware", "torch", "triton", "billion_multiply_adds", "gigabytes")
GAINS = (
    "rooms",
    "arrays",
    "front_ends",
    "models",
    "scorers",
    "compensations",
    "masks",
    "training",
    "adaptation",
    "english",
)
HEADINGS = tomllib.loads((FOLDER / "headings.toml").read_text("utf-8"))
METHODS = {f"{methods.kind}s": methods for methods in registry.ALL}


def pages() -> dict[Path, str]:
    """What each page should hold."""
    marked = re.compile(r"(<!-- ([a-z_ ]+) -->\n).*?(<!-- end -->)", re.DOTALL)
    return {
        path: marked.sub(
            lambda match: f"{match[1]}\n{_marked_table(match[2]).strip()}\n\n{match[3]}", path.read_text("utf-8")
        )
        for path in [*FOLDER.glob("*/*.md"), *RESULTS.glob("*.md")]
    }


def _marked_table(name: str) -> str:
    if name.startswith("table "):
        return _measured(*name.split()[1:])
    if name in (joined := {"gains": _gains, "english": _english, "digits": _digits, "speakers": _speakers}):
        return joined[name]()
    if name == "settings":
        return _table(["Setting", "Default", "Meaning"], [_setting(*item) for item in settings()])
    return _methods(METHODS[name])


def _methods(methods: registry.Registry) -> str:
    """The recommended ones, and then the others, folded away."""
    text = ""
    for standing in registry.Standing:
        entries = [entry for entry in methods.entries(everything=True) if entry.standing is standing]
        rows = [(f"`{entry.name}`", entry.help, entry.needs_in_words) for entry in entries]
        columns = 3 if any(entry.needs for entry in entries) else 2
        table = _table(
            [standing.value.capitalize(), "What it does", "Needs"][:columns], [row[:columns] for row in rows]
        )
        if standing is registry.Standing.RECOMMENDED:
            text += table
        elif entries:
            summary = f"{standing.value.capitalize()}: {', '.join(entry.name for entry in entries)}"
            text += f'\n<details markdown="1">\n<summary>{summary}</summary>\n\n{table}\n</details>\n'
    return text


def _results(name: str) -> list[dict[str, str]]:
    with (RESULTS / f"{name}.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def _measured(name: str, turned: str = "") -> str:
    """A benchmark's results, without the columns that describe the machine or whose heading is empty."""
    rows = _results(name)
    plain = HEADINGS["all"] | HEADINGS.get(name, {})
    columns = [column for column in rows[0] if column not in MACHINE and plain.get(column) != ""]
    cells = [[plain.get(own, (own[0].upper() + own[1:]).replace("_", " ")) for own in columns]]
    cells += [[plain.get(row[column], row[column].lstrip("'")) for column in columns] for row in rows]
    header, *body = zip(*cells, strict=True) if turned else cells
    return _table(header, body)


def _pivot(rows: list[dict], keys: Sequence[str], across: Callable, cell: Callable) -> str:
    """A line for each value of the keys, and a column for each of ``across``."""
    lines = defaultdict(dict)
    for row in rows:
        cells = lines[tuple(row[key] for key in keys)]
        if "clean" in row:
            cells["Clean"] = row["clean"]
        cells[across(row)] = cell(row)
    columns = list(dict.fromkeys(column for cells in lines.values() for column in cells))
    body = [[*(f"`{name}`" for name in line), *(cells[one] for one in columns)] for line, cells in lines.items()]
    return _table([*(key.capitalize() for key in keys), *columns], body)


def _mean_and_worst(row: dict) -> str:
    return f"{row['mean']} ({row['worst']})"


def _english() -> str:
    kinds = {"rings": "Rings, 0 dB", "noises": "City and café, 3 dB", "rooms": "Rooms"}
    rows = [row | {"kind": kind} for name, kind in kinds.items() for row in _results(f"unheard_{name}")]
    return _pivot(rows, ["task", "recogniser"], lambda row: row["kind"], _mean_and_worst)


def _digits() -> str:
    kinds = {"rings 10 dB": "Rings, 10 dB", "rings 0 dB": "Rings, 0 dB", "noises": "City and café, 10 dB"}
    rows = _results("unheard_digits")
    return _pivot(rows, ["model", "compensation"], lambda row: kinds.get(row["condition"], "Rooms"), _mean_and_worst)


def _speakers() -> str:
    def condition(row: dict) -> str:
        return HEADINGS["all"][f"{row['noise']} {float(row['snr_db']):g} dB" if row["snr_db"] else "clean"]

    def cell(row: dict) -> str:
        return f"{float(row['accuracy']):.1f} ({float(row['equal_error_rate']):.1f})"

    rows = [row for row in _results("an4") if row["model"].startswith("speakers")]
    return _pivot(rows, ["model", "scoring", "compensation"], condition, cell)


def _gains() -> str:
    lines = []
    for row in (row for group in GAINS for row in _results(f"gains_{group}")):
        first = row["method"] == row["baseline"]
        change = ["", ""] if first else [row["errors_removed"].lstrip("'") or "It adds errors", row["cost"]]
        lines.append([row["condition"] * first, row["method"], row["word_errors"], *change])
    return _table(["Condition", "Method", "Word errors, %", "Errors removed, %", "Time, over the baseline's"], lines)


def _setting(name: str, field) -> tuple[str, str, str]:
    choices = get_args(field.type) if get_origin(field.type) is Literal else ()
    meaning = field.metadata["description"] + (f": {', '.join(f'`{choice}`' for choice in choices)}" if choices else "")
    return (
        f"`{name}`",
        "null" if field.default is None else str(field.default).lower(),
        meaning[0].upper() + meaning[1:],
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
