"""What ``inspect`` gives, and how each is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from union_torch._files import PathLike
from union_torch._lazy import LateImport
from union_torch.evaluation.pictures import save_picture
from union_torch.systems import Word

_figures = LateImport("matplotlib.figure", "pip install matplotlib")
_MOST_FRAMES, _MOST_WORDS = 4000, 40  # More than these cannot be told apart in a picture.
_MOST_LETTERS = 100  # That fit across one.


@dataclass(frozen=True)
class Inspection:
    """What a model heard of one recording.

    Attributes:
        title: The answer and the method.
        words: The words, or none for a speaker. Each has the trust in the microphones, if several were united.
        times: The second at which each frame starts, ``(frames,)``.
        frame_seconds: The time from one frame to the next.
        log_mel: The spectrum, ``(frames, channels)``.
        channel_hz: The centre of each channel.
        orders: How many streams the best class took to be corrupt, ``(frames,)``.
        clean: Each stream's probability of being clean, given that class and order, ``(frames, streams)``.
        stream_names: The frequencies of each stream. An engine that scores no frames has none.
    """

    title: str
    words: tuple[Word, ...]
    times: np.ndarray
    frame_seconds: float
    log_mel: np.ndarray
    channel_hz: np.ndarray
    orders: np.ndarray
    clean: np.ndarray
    stream_names: list[str]

    def draw(self, path: PathLike) -> None:
        """Save the picture, in the format that the path's suffix names."""
        save_picture(path, lambda: _inspection_figure(self))


@dataclass(frozen=True)
class Removal:
    """One recording before and after an enhancer, as log mel spectra ``(frames, channels)``.

    Attributes:
        title: How much of the power was removed.
        seconds: The length of the recording.
        channel_hz: The centre of each channel.
        before: The input.
        after: The output.
        removed: The difference of the two waveforms.
    """

    title: str
    seconds: float
    channel_hz: np.ndarray
    before: np.ndarray
    after: np.ndarray
    removed: np.ndarray

    def draw(self, path: PathLike) -> None:
        """Save the picture, in the format that the path's suffix names."""
        save_picture(path, lambda: _removal_figure(self))


def _inspection_figure(inspection: Inspection) -> Any:
    step = len(inspection.times) // _MOST_FRAMES + 1
    times, streams = inspection.times[::step], len(inspection.stream_names)
    words = inspection.words if len(inspection.words) <= _MOST_WORDS else ()
    # Every frame is followed by a blank cell, which has no width unless digital silence was cut out there.
    edges = np.maximum.accumulate(np.stack([times, times + step * inspection.frame_seconds], 1).ravel())
    microphones = max((len(word.trust) for word in inspection.words), default=0)
    heights = {"spectrum": 2.4} | ({"microphones": 0.3 + 0.2 * microphones} if microphones else {})
    heights |= {"streams": 0.3 + 0.2 * streams, "orders": 1} if streams else {}
    figure = _figures.Figure(figsize=(10, 0.7 + sum(heights.values())), layout="constrained")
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
        panels["orders"].locator_params("y", nbins=4, integer=True)
    return figure


def _draw_trust(figure: Any, axes: Any, words: Sequence[Word]) -> None:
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


def _removal_figure(removal: Removal) -> Any:
    figure = _figures.Figure(figsize=(10, 6.6), layout="constrained")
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
