"""Testing a system in a sweep of noises, levels and scorers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from union_torch._progress import track
from union_torch.data import Noise, Utterance
from union_torch.systems.base import System
from union_torch.systems.scorers import lacks_order

CLEAN = "clean"
_CHUNK = 512  # Utterances held in memory at once.


@dataclass(frozen=True)
class Trial:
    """One utterance, in one condition, under one scorer.

    Attributes:
        utterance: The manifest's row.
        scoring: The scorer.
        noise: The noise's spec, or ``"clean"``.
        snr_db: ``None`` when clean.
        truth: The words or the speaker.
        guess: What the system made of it.
    """

    utterance: Utterance
    scoring: str
    noise: str
    snr_db: float | None
    truth: str
    guess: str


def evaluate(
    system: System,
    utterances: Sequence[Utterance],
    *,
    scoring: Sequence[str] | None = None,
    order: int | None = None,
    noises: Sequence[str] = (),
    snrs_db: Sequence[float] = (20, 10, 0),
    repeats: int = 1,
    seed: int = 0,
    progress: bool = False,
) -> list[Trial]:
    """Run every scorer on the clean utterances, and on the same noisy copies of them.

    Args:
        system: A recogniser or a speaker identifier.
        utterances: Each with its text or its speaker.
        scoring: The scorers to compare. The model's default if omitted.
        order: The order for those of the scorers that take one and name none.
        noises: Specs, as :meth:`union_torch.data.Noise.parse` takes them.
        snrs_db: The levels at which each noise is added.
        repeats: Noisy copies of each utterance. A noise's sources take turns, so with as many repeats as it has
            sources, each utterance meets them all.
        seed: Fixes the samples of each noise, whatever else is in the sweep.
        progress: Whether to show a progress bar on standard error.
    """
    specs = scoring or [system.config.scoring.default]
    scorers = list(dict.fromkeys(system._scorer(spec, order if lacks_order(spec) else None) for spec in specs))
    if repeats < 1 or not np.isfinite(snrs_db).all():
        raise ValueError(f"repeats must be positive and the SNRs finite, not {repeats} and {list(snrs_db)}")
    if not utterances or any(getattr(utterance, system._column) is None for utterance in utterances):
        raise ValueError(f"evaluation needs one or more utterances, each with its {system._column}")
    parsed = [Noise.parse(spec, system.sample_rate) for spec in dict.fromkeys(noises)]
    conditions = [(None, None, 0), *product(parsed, dict.fromkeys(map(float, snrs_db)), range(repeats))]

    trials, speech = [], []
    for start, (noise, snr_db, repeat) in track(
        list(product(range(0, len(utterances), _CHUNK), conditions)), "Evaluating", progress
    ):
        chunk = utterances[start : start + _CHUNK]
        if noise is None or snr_db is None:  # Each chunk begins with the clean condition.
            heard = speech = [system._waveform(utterance) for utterance in chunk]
        else:
            heard = [
                clean + added
                for clean, added in zip(speech, _draw(noise, snr_db, speech, start, repeat, seed), strict=True)
            ]
        for scorer in scorers:
            trials += [
                Trial(
                    utterance,
                    str(scorer),
                    noise.name if noise else CLEAN,
                    snr_db,
                    getattr(utterance, system._column),
                    getattr(result, system._column),
                )
                for utterance, result in zip(chunk, system._run(heard, scorer), strict=True)
            ]
    return trials


def _draw(
    noise: Noise, snr_db: float, speech: Sequence[np.ndarray], start: int, repeat: int, seed: int
) -> Iterator[np.ndarray]:
    for index, clean in enumerate(speech, start):
        yield noise.draw(clean, snr_db, index + repeat, np.random.default_rng([seed, index, repeat]))
