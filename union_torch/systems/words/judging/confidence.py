"""How sure a recogniser may be of the words on a path. ``docs/reference/methods.md`` has the equations."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch.config import ConfidenceConfig
from union_torch.systems.words.judging.calibration import Calibration

Span = Sequence[int]  # A word's number, its first frame, and the one after its last.
PAUSE = -1
_MOST_DOUBT, _SURELY_SPEECH = 50.0, 0.3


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


def parts(fit: Fit, spans: Sequence[Span]) -> tuple[list[tuple[float, ...]], list[int]]:
    """What a :class:`Calibration` weighs of each part of a path, and the place of its word or ``PAUSE``.

    A part is a pause, or two states of a word. For ``english`` those are a phone.
    """
    changes, cuts, owners, reached = (fit.states[1:] != fit.states[:-1]).nonzero()[0].tolist(), [], [], 0
    for place, (_, first, after) in enumerate(spans):
        own = [
            first,
            *(at + 1 for at in changes[bisect_right(changes, first - 1) + 1 : bisect_left(changes, after - 1) : 2]),
        ]
        cuts += [reached] * (first > reached) + own
        owners += [PAUSE] * (first > reached) + [place] * len(own)
        reached = after
    if reached < len(fit.states):
        cuts, owners = [*cuts, reached], [*owners, PAUSE]
    by_frame = np.zeros((3, len(fit.states) + 1))
    by_frame[:, 1:] = fit.misfits, fit.leads, np.minimum(fit.silence, _SURELY_SPEECH)
    totals, leads, speech = by_frame.cumsum(1).tolist()
    words = [
        ((totals[end] - totals[start]) / (end - start), (speech[end] - speech[start]) / (end - start))
        for _, start, end in spans
    ]
    text = sum(totals[end] - totals[start] for _, start, end in spans) / sum(end - start for _, start, end in spans)
    count = math.log(len(owners) - owners.count(PAUSE))
    rows, peaks = list[tuple[float, ...]](), np.maximum.reduceat(fit.misfits, cuts).tolist()
    for first, after, owner, peak in zip(cuts, [*cuts[1:], len(fit.states)], owners, peaks, strict=True):
        total = math.log1p(5 * max(0, totals[after] - totals[first]))
        if owner == PAUSE:
            rows.append((0, 0, 0, 0, 0, 0, 0, 0, 0, 1, total))
        else:
            (word, speaking), lead = words[owner], (leads[after] - leads[first]) / (after - first)
            rows.append((1, total, peak, word, text, lead, count, speaking, 1 / (after - first), 0, 0))
    return rows, owners


def confidences(
    fit: Fit, spans: Sequence[Span], settings: ConfidenceConfig, calibration: Calibration, doubt: float = 0.0
) -> list[float]:
    """That of the whole text, and then of each word. The odds against the text are the sum of those against its parts,
    so one bad part is enough. ``doubt`` is added to their logs.
    """
    if not spans:
        return [0.0]
    rows, owners = parts(fit, spans)
    logs = settings.text_slope * (np.array(rows) @ calibration.part - settings.text_misfit) + doubt
    against = [1e-30] * (len(spans) + 1)  # The last is of the pauses.
    for owner, odds in zip(owners, np.exp(np.minimum(logs, _MOST_DOUBT)).tolist(), strict=True):
        against[owner] += odds
    whole, (base, of_own, of_whole, of_bad) = math.log(sum(against)), calibration.word
    base += of_whole * whole + of_bad * math.log1p(np.count_nonzero(logs > 0))  # Many bad parts mean other talk.
    words = (base + of_own * math.log(odds) for odds in against[:-1])
    log_odds = [-whole, *(settings.word_slope * (settings.word_misfit - misfit) for misfit in words)]
    return [round(0.5 + 0.5 * math.tanh(own / 2), 4) for own in log_odds]
