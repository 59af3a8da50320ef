"""The stretches of a recording that a model is given: its speech, without any digital silence."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from union_torch._lazy import lazy

_BLOCK_SECONDS = 0.004
_SILENT_LEVEL = 3e-4  # 70 dB below the loudest block: digital silence, dither, or what a codec makes of them.
_MIN_GAP_SECONDS = 0.15  # Inside a recording, shorter gaps may be the closure of a stop.
_SLIVER = 0.5  # Of the gap that parts it from the rest of its word.


class SpeechOdds(NamedTuple):
    """The log-odds of speech at some samples of a recording."""

    samples: np.ndarray
    log_odds: np.ndarray

    def reaches(self, probability: float) -> bool:
        return bool(self.log_odds.max(initial=-math.inf) > math.log(probability / (1 - probability)))


@dataclass(frozen=True)
class Segments:
    """The stretches of a recording that hold any sound. Training never sees digital silence, so no state would fit it.

    Attributes:
        spans: The first sample of each, and the one after its last, ``(segments, 2)``.
        speech: What the detector made of the whole recording, if it was asked.
    """

    spans: np.ndarray
    speech: SpeechOdds | None = None

    @classmethod
    def find(cls, waveform: np.ndarray, sample_rate: int) -> "Segments":
        size = max(2, round(_BLOCK_SECONDS * sample_rate))
        starts = np.arange(0, max(1, len(waveform) - size + 1), size)
        ranges = np.maximum.reduceat(waveform, starts) - np.minimum.reduceat(waveform, starts)
        spans = np.concatenate([starts, [len(waveform)]])[runs(ranges > _SILENT_LEVEL * ranges.max())]
        return cls(bridged(spans, _MIN_GAP_SECONDS * sample_rate))

    def within(self, others: np.ndarray) -> "Segments":
        """The parts of these that lie in some other spans, which are in order and apart."""
        if (
            len(self.spans)
            and len(others) == 1
            and others[0, 0] <= self.spans[0, 0]
            and self.spans[-1, 1] <= others[0, 1]
        ):
            return self
        edges = np.concatenate([self.spans, others]).ravel()
        order = np.lexsort((np.resize([1, 0], len(edges)), edges))  # An end comes before a start at the same place.
        return Segments(edges[order][runs(np.resize([1, -1], len(edges))[order].cumsum() == 2)])

    def cut(self, waveform: np.ndarray) -> np.ndarray:
        """Join the segments of ``(..., samples)``."""
        parts = [waveform[..., first:after] for first, after in self.spans]
        return parts[0] if len(parts) == 1 else np.concatenate([waveform[..., :0], *parts], -1)

    def restore(self, sample: float, *, is_end: bool) -> float:
        """Where a position in the cut recording lies in the whole one."""
        span = min((bisect_left if is_end else bisect_right)(self._ends, sample), len(self._ends) - 1)
        return int(self.spans[span, 1]) - self._ends[span] + sample

    def restore_word(self, samples: Sequence[float]) -> list[float]:
        """The same for positions in one word, from its start to its end.

        A word that only just reaches over a cut is squeezed into the side that has the most of it.
        """
        ends, start, end = self._ends, samples[0], samples[-1]
        first = min(bisect_right(ends, start), len(ends) - 1)
        last = max(first, min(bisect_left(ends, end), len(ends) - 1))
        if first < last:
            gaps = self.spans[1:, 0] - self.spans[:-1, 1]
            main = first + int(np.diff([start, *ends[first:last], end]).argmax())
            while first < main and ends[first] - start < _SLIVER * gaps[first]:
                first += 1
            while last > main and end - ends[last - 1] < _SLIVER * gaps[last - 1]:
                last -= 1
            since, until = max(start, ends[first - 1] if first else 0), min(end, ends[last])
            middle = (since + until) / 2
            samples = np.interp(samples, [start, middle, end], [since, middle, until]).tolist()
        spans = (bisect_right(ends, sample, first, last) for sample in samples)
        return [int(self.spans[span, 1]) - ends[span] + sample for span, sample in zip(spans, samples, strict=True)]

    def log_odds(self, samples: np.ndarray) -> np.ndarray:
        """Those of speech at some positions in the cut recording."""
        assert self.speech is not None
        if len(self.spans) == 1:
            return np.interp(samples + self.spans[0, 0], *self.speech)
        spans = np.searchsorted(self._ends, samples, "right").clip(max=len(self._ends) - 1)
        return np.interp(samples + (self.spans[:, 1] - self._ends)[spans], *self.speech)

    @lazy
    def _ends(self) -> list[int]:
        return list(accumulate(after - first for first, after in self.spans.tolist()))


def runs(mask: np.ndarray) -> np.ndarray:
    """The first place of each run of True, and the one after its last, ``(runs, 2)``."""
    padded = np.concatenate([[False], mask, [False]])
    return (padded[1:] != padded[:-1]).nonzero()[0].reshape(-1, 2)


def bridged(spans: np.ndarray, gap: float) -> np.ndarray:
    """Join the spans that are less than ``gap`` apart."""
    if len(spans) < 2:
        return spans
    first, after = spans.T
    wide = first[1:] - after[:-1] >= gap
    return np.stack([np.append(first[:1], first[1:][wide]), np.append(after[:-1][wide], after[-1:])], 1)
