"""The files that an evaluation leaves: tables, and one self-contained page."""

import base64
import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from union_torch._files import PathLike, from_os, results_as_csv
from union_torch._writing import replacing
from union_torch.evaluation.metrics import confusions, summarize
from union_torch.evaluation.sweep import CLEAN, Trial
from union_torch.registry import roles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT_FILES = "results.csv", "trials.csv", "groups.csv", "report.html"
_MOST_GROUPS, _MOST_CONFUSIONS = 12, 10


def write_report(
    trials: Sequence[Trial], out: PathLike, *, words: bool, title: str = "Evaluation", by: Sequence[str] | None = None
) -> list[Path]:
    """Write ``results.csv``, ``trials.csv``, ``groups.csv`` and ``report.html`` into a folder, and return their paths.

    Args:
        trials: From ``evaluate``.
        out: The folder.
        words: Whether the trials are of words or of speakers.
        title: For the page.
        by: The manifest's columns to group results by. If omitted, all that have from 2 to 12 values.
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    rows = summarize(trials, words=words)
    groups = {
        column: summarize(trials, words=words, by=column) for column in (_groupable(trials) if by is None else by)
    }
    by_group = [{"column": column} | row for column, part in groups.items() for row in part]
    tables = rows, list(map(_trial_row, trials)), by_group
    methods = _split(trials, lambda trial: _method(vars(trial)))
    templates = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    page = templates.get_template("report.html").render(
        title=title,
        words=words,
        noises=_sections(trials, rows),
        confusions={
            name: confusions(part, words=words).most_common(_MOST_CONFUSIONS) for name, part in methods.items()
        },
        groups={column: _pivot(part) for column, part in groups.items()},
        method=_method,
    )
    paths = [Path(out) / name for name in REPORT_FILES]
    with ExitStack() as stack:  # None replaces its old one until all are written.
        *for_tables, for_page = (stack.enter_context(replacing(path)) for path in paths)
        for temporary, table in zip(for_tables, tables, strict=True):
            temporary.write_bytes(results_as_csv(table))
        for_page.write_text(page, encoding="utf-8", errors="backslashreplace")
    return paths


def _method(row: Mapping[str, Any]) -> str:
    return row["scoring"] + ("" if row["compensation"] == roles.NONE else f" with {row['compensation']}")


def _level(snr_db: float | None) -> str:
    return CLEAN if snr_db is None else "no noise" if snr_db == np.inf else f"{snr_db:g} dB"


def _split(items: Sequence[Any], key: Any) -> dict[Any, list[Any]]:
    parts = defaultdict(list)
    for item in items:
        parts[key(item)].append(item)
    return parts


def _groupable(trials: Sequence[Trial]) -> list[str]:
    values = defaultdict(set)
    for row in {id(trial.utterance): trial.utterance for trial in trials}.values():
        for column, value in {"speaker": row.speaker, **row.extra}.items():
            values[column].add(value)
    return [column for column, found in values.items() if 2 <= len(found) <= _MOST_GROUPS]


def _trial_row(trial: Trial) -> dict[str, Any]:
    outcome = {name: getattr(trial, name) for name in ("noise", "snr_db", "scoring", "compensation", "truth", "guess")}
    columns = {name: from_os(str(value)) for name, value in trial.utterance.columns().items()}
    return {f"manifest_{name}" if name in outcome else name: value for name, value in columns.items()} | outcome


def _sections(trials: Sequence[Trial], rows: Sequence[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """For each noise, its rows and figures, with the clean condition beside it."""
    from union_torch.evaluation.plots import accuracy_figure, orders_figure

    sections = []
    for noise in dict.fromkeys(row["noise"] for row in rows if row["snr_db"] is not None) or [CLEAN]:
        shown = [row for row in rows if row["noise"] == noise or row["snr_db"] is None]
        shown.sort(key=lambda row: -np.inf if row["snr_db"] is None else -row["snr_db"])
        snrs = list(dict.fromkeys(row["snr_db"] for row in shown))
        counts: dict[str, dict[str, Any]] = {
            _method(row): dict.fromkeys(map(_level, snrs), np.zeros(1)) for row in shown
        }
        for trial in trials:
            if trial.order_counts and (trial.noise == noise or trial.snr_db is None):
                levels, level = counts[_method(vars(trial))], _level(trial.snr_db)
                levels[level] = levels[level] + trial.order_counts
        chosen = {name: levels for name, levels in counts.items() if np.count_nonzero(sum(levels.values())) > 1}
        sections.append(
            {
                "name": noise,
                "rows": [row | {"level": _level(row["snr_db"])} for row in map(dict, shown)],
                "accuracy": _data_url(accuracy_figure(_split(shown, _method), snrs)),
                "orders": _data_url(orders_figure(chosen)) if chosen else None,
            }
        )
    return sections


def _pivot(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    lines = _split(
        rows, lambda row: (row["noise"], "" if row["snr_db"] is None else _level(row["snr_db"]), _method(row))
    )
    return {
        "values": sorted({row["group"] for row in rows}),
        "lines": {key: {row["group"]: row for row in part} for key, part in lines.items()},
    }


def _data_url(figure: "Figure") -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(picture.getvalue()).decode()}"
