"""Finding when separate recordings of one event began, and how fast their clocks run.

Waveforms from two places in a room are hardly alike, but their sounds begin at the same moments. So stretches of one
recording's onsets are looked for in the other's, and a line is put through the places at which they were found.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

STEPS_A_SECOND = 50
MOST_MINUTES = 15  # Between the starts of two recordings.
_BAND_EDGES = np.geomspace(600, 4250, 33) - 450
_RISE_STEPS, _MOST_NATS = 3, 2.5
_COMMON = 0.7  # The share that is taken out of what all the bands do together. Unlike sounds also have that in common.
_STRETCH, _MOST_STRETCHES = 20 * STEPS_A_SECOND, 40
_MOST_DRIFT, _TOLERANCE = 2e-3, 2  # The second is in steps.
_SURE = 6.0  # Deviations that a match must stand above chance.
_NEAR, _NEAR_BONUS = STEPS_A_SECOND, 1.5  # Most recordings begin together, and there chance has fewer tries.


class Clock(NamedTuple):
    """A recording's second ``t`` is the event's second ``start + pace * t``."""

    start: float
    pace: float = 1.0

    def then(self, outer: "Clock") -> "Clock":
        return Clock(outer.start + outer.pace * self.start, outer.pace * self.pace)

    def inverse(self) -> "Clock":
        return Clock(-self.start / self.pace, 1 / self.pace)


class Match(NamedTuple):
    """How sure it is that two recordings share a sound, and the second's clock in the time of the first."""

    sureness: float
    clock: Clock
    first: int
    second: int


def onsets(blocks: Iterable[np.ndarray], rate: int) -> np.ndarray:
    """How much each band of mono sound has just risen or fallen, ``(steps, bands)``."""
    levels = np.concatenate([np.zeros((0, len(_BAND_EDGES) - 1), np.float16), *_levels(blocks, rate)])
    if len(levels) > _RISE_STEPS:
        for band in levels.T:  # Below its median, a band holds little but noise.
            band[:] = np.logaddexp(band, np.median(band), dtype=np.float32)
    rises = (levels[_RISE_STEPS:] - levels[:-_RISE_STEPS]).clip(-_MOST_NATS, _MOST_NATS)
    return rises - _COMMON * rises.mean(1, keepdims=True)


def _levels(blocks: Iterable[np.ndarray], rate: int) -> Iterator[np.ndarray]:
    size, waiting, step, used = round(0.04 * rate), np.zeros(0, np.float32), 0, 0
    window, hz = np.hanning(size).astype(np.float32), np.fft.rfftfreq(size, 1 / rate)
    bands = np.stack([(low <= hz) & (hz < high) for low, high in pairwise(_BAND_EDGES)], 1).astype(np.float32)
    for block in blocks:
        waiting = np.concatenate([waiting, block])
        stop = (used + len(waiting) - size) * STEPS_A_SECOND // rate + 1
        if stop > step:
            starts = np.arange(step, stop) * rate // STEPS_A_SECOND - used
            spectra = np.fft.rfft(np.lib.stride_tricks.sliding_window_view(waiting, size)[starts] * window)
            yield np.log(np.abs(spectra) ** 2 @ bands + 1e-20).astype(np.float16)
            waiting, step, used = waiting[starts[-1] :], stop, used + starts[-1]


def find_matches(each: Sequence[np.ndarray]) -> list[Match]:
    """The pairs of recordings that share a sound, from their ``onsets``."""
    pairs = combinations(range(len(each)), 2)
    return [Match(*found, first, second) for first, second in pairs if (found := _match(each[first], each[second]))]


def find_clocks(matches: Sequence[Match], count: int) -> list[Clock | None]:
    """That of each recording, or ``None`` for one that is not in the largest group that match.

    The clock of that group's first recording is taken as true, and the event begins with the earliest.
    """
    groups = [{number: Clock(0.0)} for number in range(count)]
    for _, clock, first, second in sorted(matches, reverse=True):
        kept, other = (next(group for group in groups if number in group) for number in (first, second))
        if kept is not other:
            into_kept = other[second].inverse().then(clock).then(kept[first])
            kept |= {number: own.then(into_kept) for number, own in other.items()}
            groups.remove(other)
    largest = max(groups, key=len)
    clocks = {number: own.then(largest[min(largest)].inverse()) for number, own in largest.items()}
    from_earliest = Clock(-min(own.start for own in clocks.values()))
    return [clocks[number].then(from_earliest) if number in clocks else None for number in range(count)]


def _match(first: np.ndarray, second: np.ndarray) -> tuple[float, Clock] | None:
    if len(second) > len(first):
        found = _match(second, first)
        return found and (found[0], found[1].inverse())
    if len(second) < STEPS_A_SECOND // 4:
        return None
    count = max(1, round(len(second) / _STRETCH))
    size = len(second) if count == 1 else _STRETCH
    starts = np.linspace(0, len(second) - size, min(count, _MOST_STRETCHES)).astype(int).tolist()
    sureness, lags = np.array([_place(first, second[start : start + size], start) for start in starts]).T
    middles, sure = np.add(starts, size / 2), sureness > _SURE
    return _fit_line(middles[sure], lags[sure], sureness[sure]) if sure.any() else None


def _place(whole: np.ndarray, stretch: np.ndarray, start: int) -> tuple[float, float]:
    """By how many deviations the best place of a stretch beats chance, and how many steps after ``start`` that lies."""
    reach = MOST_MINUTES * 60 * STEPS_A_SECOND
    first = max(0, start - reach)
    whole, stretch = (_centred(part) for part in (whole[first : start + len(stretch) + reach], stretch))
    products = _correlate(whole, stretch)
    spreads = _correlate(*(np.square(part).sum(1, keepdims=True) for part in (whole, stretch)))
    if not (overlapping := spreads > 0.02 * spreads.max()).any():
        return 0.0, 0.0
    scores = np.where(overlapping, products / np.sqrt(np.abs(spreads) + 1e-30), 0)
    scores /= 1.48 * np.median(np.abs(scores[overlapping])) + 1e-30
    lags = np.arange(len(scores)) + (first - start - len(stretch) + 1)
    favoured = scores + _NEAR_BONUS * (np.abs(lags) <= _NEAR)
    best = 1 + int(favoured[1:-1].argmax())
    before, peak, after = scores[best - 1 : best + 2]
    between = (after - before) / (2 * max(2 * peak - before - after, 1e-9))
    return float(favoured[best]), float(lags[best] + np.clip(between, -0.5, 0.5))


def _centred(steps: np.ndarray) -> np.ndarray:
    return steps - steps.mean(0, dtype=np.float32)


def _correlate(whole: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """Summed over the bands, for every shift at which the two overlap."""
    shifts = len(whole) + len(stretch) - 1
    size = 1 << shifts.bit_length()
    pairs = zip(whole.T, stretch[::-1].T, strict=True)
    return np.fft.irfft(sum(np.fft.rfft(one, size) * np.fft.rfft(other, size) for one, other in pairs), size)[:shifts]


def _fit_line(steps: np.ndarray, lags: np.ndarray, sureness: np.ndarray) -> tuple[float, Clock]:
    """Of the lines through one or two of the points, take the one that most lie on, and fit those."""
    lines = [(0.0, point) for point in range(len(steps))]
    lines += [((lags[b] - lags[a]) / (steps[b] - steps[a]), a) for a, b in combinations(range(len(steps)), 2)]
    agreeing = (
        np.abs(lags - lags[point] - drift * (steps - steps[point])) < _TOLERANCE
        for drift, point in lines
        if abs(drift) <= _MOST_DRIFT
    )
    chosen = max(agreeing, key=lambda own: sureness[own].sum())
    drift, lag = np.polyfit(steps[chosen], lags[chosen], 1) if chosen.sum() > 2 else (0.0, lags[chosen].mean())
    return float(sureness[chosen].sum()), Clock(float(lag) / STEPS_A_SECOND, 1 + float(drift))
