"""Accuracy and word errors."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jiwer

from union_torch.evaluation.sweep import Trial


def summarize(trials: Sequence[Trial], *, words: bool) -> list[dict[str, Any]]:
    """One row for each noise, level and scorer. Rates are percentages, and ``words`` adds the word errors."""
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.noise, trial.snr_db, trial.scoring].append(trial)
    return [
        {
            "noise": noise,
            "snr_db": snr_db,
            "scoring": scoring,
            **_accuracy(group),
            **(_word_errors(group) if words else {}),
        }
        for (noise, snr_db, scoring), group in groups.items()
    ]


def _accuracy(trials: Sequence[Trial]) -> dict[str, Any]:
    share = sum(trial.guess == trial.truth for trial in trials) / len(trials)
    return {"trials": len(trials), "accuracy": round(100 * share, 2)}


def _word_errors(trials: Sequence[Trial]) -> dict[str, Any]:
    aligned = jiwer.process_words([trial.truth for trial in trials], [trial.guess for trial in trials])
    errors = {"substitutions": aligned.substitutions, "deletions": aligned.deletions, "insertions": aligned.insertions}
    words = aligned.hits + aligned.substitutions + aligned.deletions
    return {
        "words": words,
        "word_error_rate": round(100 * sum(errors.values()) / words, 2) if words else math.nan,
        **errors,
    }
