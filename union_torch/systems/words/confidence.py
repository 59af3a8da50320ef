"""How sure a recogniser may be of the words on a path."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from union_torch.config import ConfidenceConfig
from union_torch.kernels.shortcuts import shortcut


@shortcut("scoring.misfits")
def misfits(scores: Tensor, classes: Tensor) -> Tensor:
    """How far the class on each path falls behind each frame's best: 0 if it is the best, and 1 if it is average.

    That share keeps its meaning in noise, which flattens all the scores.

    Args:
        scores: ``(batch, frames, classes)``.
        classes: ``(batch, paths, frames)``, which is also the shape of the result.
    """
    best = scores.amax(-1, keepdim=True)
    if not (average := scores.mean(-1, keepdim=True)).isfinite().all():  # A class may be impossible.
        average = scores.where(scores.isfinite(), math.nan).nanmean(-1, keepdim=True)
    return ((best - scores.gather(-1, classes.mT)) / (best - average).clamp_min(1e-6)).nan_to_num(1.0).clamp_max(2).mT


def confidences(misfits: np.ndarray, spans: Sequence[Sequence[int]], settings: ConfidenceConfig) -> list[float]:
    """That of the whole text, and then of each word, from one path's misfits and its words' spans of frames."""
    if not spans:
        return [0.0]
    whole, words = summarize(misfits, spans)
    odds = [settings.text_slope * (settings.text_misfit - whole)]
    odds += [settings.word_slope * (settings.word_misfit - own) for own in words]
    return [round(0.5 + 0.5 * math.tanh(own / 2), 4) for own in odds]


def summarize(misfits: np.ndarray, spans: Sequence[Sequence[int]]) -> tuple[float, list[float]]:
    """The text's misfit also counts the frames between its words, so that speech which it leaves out tells against it.
    A word's lies halfway between its own and the text's.
    """
    totals = [0.0, *misfits.cumsum().tolist()]
    whole = totals[-1] / sum(end - start for start, end in spans)
    return whole, [((totals[end] - totals[start]) / (end - start) + whole) / 2 for start, end in spans]
