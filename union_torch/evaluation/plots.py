"""The figures. None touches pyplot, so no window opens and the user's settings stay as they are."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

Rows = Sequence[Mapping[str, Any]]
_MARKERS = "osD^vP*X"


def accuracy_figure(curves: Mapping[str, Rows], snrs: Sequence[float | None]) -> Figure:
    """Each method's accuracy and its interval, at SNRs in which ``None`` is clean."""
    figure = Figure(figsize=(7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for index, (method, rows) in enumerate(curves.items()):
        places = np.array([snrs.index(row["snr_db"]) for row in rows]) + 0.25 * ((index + 0.5) / len(curves) - 0.5)
        middle, low, high = (np.array([row[f"accuracy{end}"] for row in rows]) for end in ("", "_low", "_high"))
        errors = np.abs([middle - low, high - middle])
        axes.errorbar(places, middle, errors, marker=_MARKERS[index % len(_MARKERS)], capsize=2, label=method)
    axes.set_xticks(
        range(len(snrs)), ["clean" if snr is None else f"{snr:g}".replace("inf", "no noise") for snr in snrs]
    )
    axes.set(xlabel="SNR, dB", ylabel="accuracy, %", ylim=(-2, 102), xlim=(-0.4, len(snrs) - 0.6))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def orders_figure(histograms: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """A panel for each method, with the share of the frames at each order in each condition."""
    columns = min(3, len(histograms))
    rows = -(-len(histograms) // columns)
    figure = Figure(figsize=(1.2 + 3.2 * columns, 2.6 * rows), layout="constrained")
    for index, (method, conditions) in enumerate(histograms.items(), 1):
        axes, width = figure.add_subplot(rows, columns, index), 0.85 / len(conditions)
        for place, (condition, counts) in enumerate(conditions.items()):
            shift = (place - (len(conditions) - 1) / 2) * width
            label = condition if index == 1 else None
            axes.bar(np.arange(len(counts)) + shift, 100 * counts / max(1, counts.sum()), width, label=label)
        axes.set(title=method, xlabel="order", ylabel="frames, %")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def faults_figure(scores: Mapping[str, Mapping[str, float]], measure: str) -> Figure:
    """A line for each case, with a mark for each model."""
    cases = list(next(iter(scores.values())))
    figure = Figure(figsize=(8, 1.2 + 0.25 * max(len(cases), len(scores))), layout="constrained")
    axes = figure.subplots()
    marks = [
        axes.plot(list(found.values()), range(len(cases)), _MARKERS[index % len(_MARKERS)], alpha=0.8)[0]
        for index, found in enumerate(scores.values())
    ]
    axes.set_yticks(range(len(cases)), cases, parse_math=False)
    axes.set_xlabel(measure, parse_math=False)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    legend = figure.legend(marks, [f" {name}" for name in scores], loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
