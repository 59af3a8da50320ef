"""Accuracy, word errors and equal error rates."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from union_torch._lazy import LateImport
from union_torch._names import unknown
from union_torch.evaluation.sweep import Trial

jiwer = LateImport("jiwer")

_Z = 1.96


class EqualError(NamedTuple):
    """The percentage at which false acceptances equal false rejections, and the threshold that gives it."""

    rate: float
    threshold: float


def summarize(trials: Sequence[Trial], *, words: bool, by: str | None = None) -> list[dict[str, Any]]:
    """One row for each noise, level and method. Rates are percentages.

    Args:
        trials: From ``evaluate``.
        words: Whether to give word errors, or else the equal error rate of verification.
        by: A column of the manifest. Each of its values then gets rows of its own, under ``group``.
    """
    if by is not None:
        check_column(by, [trial.utterance.columns() for trial in trials])
    groups = defaultdict(list)
    for trial in trials:
        key = {name: getattr(trial, name) for name in ("noise", "snr_db", "scoring", "compensation")}
        key |= {} if by is None else {"group": str(trial.utterance.columns().get(by, ""))}
        groups[tuple(key.items())].append(trial)
    return [
        dict(key) | accuracy(group) | (_word_errors if words else _verification)(group) for key, group in groups.items()
    ]


def check_column(name: str, rows: Sequence[dict[str, object]]) -> None:
    if name not in (columns := dict.fromkeys(column for row in rows for column in row)):
        raise unknown("column", name, columns)


def equal_error(targets: Sequence[float] | np.ndarray, impostors: Sequence[float] | np.ndarray) -> EqualError:
    """From the scores of true claims and of false ones. A claim is accepted if it reaches the threshold."""
    targets, impostors = np.sort(targets), np.sort(impostors)
    scores = np.unique(np.concatenate([targets, impostors]))
    thresholds = np.concatenate([scores[:1], (scores[:-1] + scores[1:]) / 2])
    missed = np.searchsorted(targets, thresholds) / len(targets)
    accepted = 1 - np.searchsorted(impostors, thresholds) / len(impostors)
    best = np.abs(missed - accepted).argmin()
    return EqualError(float(50 * (missed[best] + accepted[best])), float(thresholds[best]))


def confusions(trials: Sequence[Trial], *, words: bool) -> Counter[tuple[str, str]]:
    """How often each word or speaker was taken for another. An empty one stands for a deletion or an insertion."""
    wrong = [trial for trial in trials if trial.guess != trial.truth]
    if not words or not wrong:
        return Counter((trial.truth, trial.guess) for trial in wrong)
    aligned, pairs = _align(wrong), Counter[tuple[str, str]]()
    for truth, guess, chunks in zip(aligned.references, aligned.hypotheses, aligned.alignments, strict=True):
        for chunk in (chunk for chunk in chunks if chunk.type != "equal"):
            said, heard = truth[chunk.ref_start_idx : chunk.ref_end_idx], guess[chunk.hyp_start_idx : chunk.hyp_end_idx]
            pairs.update(zip(said or [""] * len(heard), heard or [""] * len(said), strict=True))
    return pairs


def accuracy(trials: Sequence[Trial]) -> dict[str, Any]:
    """With the 95% Wilson interval. Noisy copies of a recording are not independent, so they count as one."""
    share = sum(trial.guess == trial.truth for trial in trials) / len(trials)
    count = len({(trial.utterance.audio, trial.utterance.start, trial.utterance.channel) for trial in trials})
    centre = (share + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
    margin = _Z * math.sqrt(share * (1 - share) / count + (_Z / (2 * count)) ** 2) / (1 + _Z**2 / count)
    rates = {"accuracy": share, "accuracy_low": max(0, centre - margin), "accuracy_high": centre + margin}
    return {"trials": len(trials)} | {name: round(100.0 * rate, 2) for name, rate in rates.items()}


def _align(trials: Sequence[Trial]) -> Any:
    return jiwer.process_words([trial.truth for trial in trials], [trial.guess for trial in trials])


def _word_errors(trials: Sequence[Trial]) -> dict[str, Any]:
    aligned = _align(trials)
    errors = {"substitutions": aligned.substitutions, "deletions": aligned.deletions, "insertions": aligned.insertions}
    words = aligned.hits + aligned.substitutions + aligned.deletions
    return {
        "words": words,
        "word_error_rate": round(100 * sum(errors.values()) / words, 2) if words else math.nan,
        **errors,
    }


def _verification(trials: Sequence[Trial]) -> dict[str, Any]:
    targets = [trial.target_score for trial in trials if trial.target_score is not None]
    impostors = np.concatenate([trial.impostor_scores for trial in trials])
    return {
        "equal_error_rate": round(equal_error(targets, impostors).rate, 2) if targets and len(impostors) else math.nan
    }
