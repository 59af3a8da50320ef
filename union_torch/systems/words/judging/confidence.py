"""How sure a recogniser may be of the words on a path. ``docs/reference/methods.md`` has the equations."""

import math
import operator
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch.config import ConfidenceConfig
from union_torch.systems.words.judging.calibration import Calibration, PartTerms, WordTerms

Span = Sequence[int]  # A word's number, its first frame, and the one after its last.
PAUSE = -1
_MOST_DOUBT = 50.0
_SURELY_SPEECH = 0.3  # The misfit of silence beyond which a frame is no more likely to be speech.


class Fit(NamedTuple):
    """For each frame of a path: its state, its misfit, the lead of the best class, and the misfit of silence."""

    states: np.ndarray
    misfits: np.ndarray
    leads: np.ndarray
    silence: np.ndarray


def misfits(scores: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """How far the class on each path falls behind each frame's best: 0 if it is the best, and 1 if it is average.

    That share keeps its meaning in noise, which flattens all the scores.

    Args:
        scores: ``(batch, frames, classes)``.
        classes: ``(batch, paths, frames)``.

    Returns:
        The misfits, shaped as ``classes``, and each frame's lead, ``(batch, frames)``.
    """
    best = scores.amax(-1, keepdim=True)
    average = scores.mean(-1, keepdim=True)
    if not (scores.is_cpu and average.isfinite().all()):  # A class may be impossible. Asking a GPU would be a wait.
        average = scores.where(scores.isfinite(), math.nan).nanmean(-1, keepdim=True)
    leads = (best - average).nan_to_num(0.0).clamp_min(1e-6)
    return ((best - scores.gather(-1, classes.mT)) / leads).nan_to_num(1.0).clamp_max(2).mT, leads[..., 0]


def lead_over_silence(fit: Fit, spans: Sequence[Span]) -> float:
    """By how many nats the path beats silence, on average over the frames of its words."""
    ahead = (fit.silence - fit.misfits) * fit.leads
    frames = sum(after - first for _, first, after in spans)
    return sum(float(ahead[first:after].sum()) for _, first, after in spans) / max(1, frames)


def behind_best(fit: Fit, spans: Sequence[Span]) -> float:
    """By how many nats the path falls behind the best class, in an average frame from its first word to its last."""
    if not spans:
        return 0.0
    frames = slice(spans[0][1], spans[-1][2])
    return float(fit.misfits[frames].mean() * fit.leads[frames].mean())


def parts(fit: Fit, spans: Sequence[Span]) -> tuple[list[PartTerms], list[int]]:
    """What is measured of each part of a path, and the place of its word or ``PAUSE``."""
    bounds, owners = _cut_into_parts(fit.states, spans)
    by_frame = np.zeros((3, len(fit.states) + 1))
    by_frame[:, 1:] = fit.misfits, fit.leads, np.minimum(fit.silence, _SURELY_SPEECH)
    misfit_sums, lead_sums, speech_sums = by_frame.cumsum(1).tolist()

    def mean(sums: list[float], first: int, after: int) -> float:
        return (sums[after] - sums[first]) / (after - first)

    word_frames = sum(after - first for _, first, after in spans)
    text_mean = sum(misfit_sums[after] - misfit_sums[first] for _, first, after in spans) / word_frames
    log_parts = math.log(len(owners) - owners.count(PAUSE))
    peaks = np.maximum.reduceat(fit.misfits, bounds[:-1]).tolist()
    terms = []
    for (first, after), owner, peak in zip(pairwise(bounds), owners, peaks, strict=True):
        total = math.log1p(5 * max(0, misfit_sums[after] - misfit_sums[first]))
        if owner == PAUSE:
            terms.append(PartTerms(is_pause=1, pause_total=total))
            continue
        _, word_first, word_after = spans[owner]
        part = PartTerms(
            is_word=1,
            total=total,
            peak=peak,
            word_mean=mean(misfit_sums, word_first, word_after),
            text_mean=text_mean,
            lead=mean(lead_sums, first, after),
            log_parts=log_parts,
            speech=mean(speech_sums, word_first, word_after),
            shortness=1 / (after - first),
        )
        terms.append(part)
    return terms, owners


def _cut_into_parts(states: np.ndarray, spans: Sequence[Span]) -> tuple[list[int], list[int]]:
    """The frames at which the parts start and the last ends, and their owners. For ``english`` a part is a phone."""
    entries = (np.flatnonzero(states[1:] != states[:-1]) + 1).tolist()
    starts, owners = list[int](), list[int]()
    reached = 0
    for place, (_, first, after) in enumerate(spans):
        if first > reached:
            starts.append(reached)
            owners.append(PAUSE)
        inside = entries[bisect_right(entries, first) : bisect_left(entries, after)]
        word_starts = [first, *inside[1::2]]
        starts += word_starts
        owners += [place] * len(word_starts)
        reached = after
    if reached < len(states):
        starts.append(reached)
        owners.append(PAUSE)
    return [*starts, len(states)], owners


def confidences(
    fit: Fit, spans: Sequence[Span], settings: ConfidenceConfig, calibration: Calibration, doubt: float = 0.0
) -> list[float]:
    """That of the whole text, and then of each word.

    The odds against the text are the sum of those against its parts, so one bad part is enough. ``doubt`` is added to
    their logs.
    """
    if not spans:
        return [0.0]
    terms, owners = parts(fit, spans)
    odds_against = [1e-30] * (len(spans) + 1)  # The last is of the pauses.
    bad_parts = 0
    for part, owner in zip(terms, owners, strict=True):
        log_odds = settings.text_slope * (weighed(part, calibration.part) - settings.text_misfit) + doubt
        odds_against[owner] += math.exp(min(log_odds, _MOST_DOUBT))
        bad_parts += log_odds > 0
    text_doubt = math.log(sum(odds_against))
    found = [_probability(-text_doubt)]
    for odds in odds_against[:-1]:
        misfit = weighed(WordTerms(1, math.log(odds), text_doubt, math.log1p(bad_parts)), calibration.word)
        found.append(_probability(settings.word_slope * (settings.word_misfit - misfit)))
    return found


def weighed(terms: Sequence[float], weights: Sequence[float]) -> float:
    return sum(map(operator.mul, terms, weights))


def _probability(log_odds: float) -> float:
    return round(0.5 + 0.5 * math.tanh(log_odds / 2), 4)
