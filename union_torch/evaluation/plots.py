"""The figures. None touches pyplot, so no window opens and the user's settings stay as they are."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from union_torch.evaluation.inspection import Inspection
    from union_torch.evaluation.removal import Removal
    from union_torch.systems import Word

Rows = Sequence[Mapping[str, Any]]
_MARKERS = "osD^vP*X"
_MOST_FRAMES, _MOST_WORDS = 4000, 40  # More than these cannot be told apart in a picture.
_MOST_LETTERS = 100  # That fit across one.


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


def inspection_figure(inspection: "Inspection") -> Figure:
    step = len(inspection.times) // _MOST_FRAMES + 1
    times, streams = inspection.times[::step], len(inspection.stream_names)
    words = inspection.words if len(inspection.words) <= _MOST_WORDS else ()
    # Every frame is followed by a blank cell, which has no width unless digital silence was cut out there.
    edges = np.maximum.accumulate(np.stack([times, times + step * inspection.frame_seconds], 1).ravel())
    microphones = max((len(word.trust) for word in inspection.words), default=0)
    heights = {"spectrum": 2.4} | ({"microphones": 0.3 + 0.2 * microphones} if microphones else {})
    heights |= {"streams": 0.3 + 0.2 * streams, "orders": 1} if streams else {}
    figure = Figure(figsize=(10, 0.7 + sum(heights.values())), layout="constrained")
    panels = figure.subplot_mosaic([[name] for name in heights], sharex=True, height_ratios=[*heights.values()])
    spectrum = panels["spectrum"]
    panels[[*heights][-1]].set(xlabel="seconds", xlim=(edges[0], edges[-1]))
    title = inspection.title
    figure.suptitle(title if len(title) < _MOST_LETTERS else f"...{title[3 - _MOST_LETTERS :]}", parse_math=False)

    def paint(axes: Any, values: np.ndarray, label: str, **style: Any) -> None:
        cells = np.stack([values[::step], np.full_like(values[::step], np.nan)], 1).reshape(-1, values.shape[1])[:-1]
        mesh = axes.pcolormesh(edges, np.arange(values.shape[1] + 1) - 0.5, cells.T, rasterized=True, **style)
        figure.colorbar(mesh, ax=axes, label=label, pad=0.01, aspect=12)

    decibels = (inspection.log_mel - inspection.log_mel.max()) * 10 / np.log(10)
    paint(spectrum, decibels, "dB", cmap="magma", vmin=-60, vmax=0)
    ticks = np.linspace(0, len(inspection.channel_hz) - 1, 6).round().astype(int)
    spectrum.set_yticks(ticks, [f"{hz:.0f} Hz" for hz in inspection.channel_hz[ticks]])
    top = spectrum.secondary_xaxis("top")
    top.set_xticks([(word.start + word.end) / 2 for word in words])
    fits = all(len(word.word) < _MOST_LETTERS * (word.end - word.start) / np.ptp(edges) for word in words)
    top.set_xticklabels([word.word for word in words], parse_math=False, weight="bold", rotation=0 if fits else 90)
    top.tick_params(length=0)
    for edge in {time for word in words for time in (word.start, word.end)}:
        spectrum.axvline(edge, color="white", linewidth=0.8)

    if microphones:
        _draw_trust(figure, panels["microphones"], inspection.words)
    if streams:
        paint(panels["streams"], inspection.clean, "P(clean)", cmap="RdYlBu", vmin=0, vmax=1)
        panels["streams"].set_yticks(range(streams), inspection.stream_names, fontsize=8)
        panels["orders"].plot(edges, inspection.orders[::step].repeat(2), color="black", linewidth=1)
        panels["orders"].set(ylabel="order", ylim=(-0.5, streams + 0.5))
        panels["orders"].yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def _draw_trust(figure: Figure, axes: Any, words: Sequence["Word"]) -> None:
    """A column for each word, with blanks between them."""
    edges, shares = (
        np.maximum.accumulate(np.ravel([(word.start, word.end) for word in words])),
        [w.trust for w in words],
    )
    count = len(shares[0])
    cells = np.stack([shares, np.full((len(words), count), np.nan)], 1).reshape(-1, count)[:-1]
    mesh = axes.pcolormesh(edges, np.arange(count + 1) + 0.5, cells.T, cmap="viridis", vmin=0, vmax=1, rasterized=True)
    figure.colorbar(mesh, ax=axes, label="trust", pad=0.01, aspect=12)
    axes.set(yticks=range(1, count + 1), ylabel="device", ylim=(count + 0.5, 0.5))


def removal_figure(removal: "Removal") -> Figure:
    figure = Figure(figsize=(10, 6.6), layout="constrained")
    panels, step = figure.subplots(3, sharex=True), len(removal.before) // _MOST_FRAMES + 1
    figure.suptitle(removal.title)
    ticks = np.linspace(0, len(removal.channel_hz) - 1, 5).round().astype(int)
    for axes, name in zip(panels, ("before", "removed", "after"), strict=True):
        decibels = (getattr(removal, name)[::step] - removal.before.max()) * 10 / np.log(10)
        extent = (0, removal.seconds, -0.5, len(removal.channel_hz) - 0.5)
        image = axes.imshow(decibels.T, "magma", aspect="auto", origin="lower", extent=extent, vmin=-70, vmax=0)
        axes.set_yticks(ticks, [f"{hz:.0f} Hz" for hz in removal.channel_hz[ticks]])
        axes.set_title(name, loc="left")
    panels[-1].set_xlabel("seconds")
    figure.colorbar(image, ax=panels, label="dB", pad=0.01, aspect=40)
    return figure
