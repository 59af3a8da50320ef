"""Testing a system in a sweep of noises, levels, scorers and compensations."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from union_torch import _distributed
from union_torch._progress import track
from union_torch.data import Noise, Room, Utterance
from union_torch.data.text import Normalizer
from union_torch.registry import roles
from union_torch.systems import Identification, Pipeline
from union_torch.systems.methods.parsing import lacks_order
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.sound.recordings import Manifest, check_recordings, in_room, read_rows
from union_torch.systems.sound.windows import group_by_length

CLEAN = "clean"
_CHUNK_SAMPLES = 1 << 25  # Held in memory at once.


@dataclass(frozen=True)
class Trial:
    """One utterance, in one condition, under one method.

    Attributes:
        utterance: The manifest's row.
        scoring: The scorer.
        compensation: The compensation, or ``"none"``.
        noise: The noise's spec, or ``"clean"``. In a room it is ``"room SPEC"``, or ``"room SPEC, NOISE"``.
        snr_db: ``None`` when clean, and infinite in a room with no noise.
        truth: The words or the speaker.
        guess: What the system made of it. Empty for silence.
        order_counts: How many frames were scored at each order.
        target_score: For speakers, the score of the true one, if the model knows them.
        impostor_scores: Those of the others.
        seconds: Its share of the time that its batch took.
    """

    utterance: Utterance
    scoring: str
    compensation: str
    noise: str
    snr_db: float | None
    truth: str
    guess: str
    order_counts: tuple[int, ...] = field(default=(), repr=False)
    target_score: float | None = None
    impostor_scores: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)
    seconds: float = field(default=0.0, repr=False, compare=False)


class _Condition(NamedTuple):
    room: Room | None = None
    noise: Noise | None = None
    snr_db: float | None = None
    repeat: int = 0

    @property
    def name(self) -> str:
        names = [f"room {self.room.name}"] if self.room else []
        return ", ".join(names + ([self.noise.name] if self.noise else [])) or CLEAN

    def apply(self, speech: np.ndarray, index: int, seed: int, channel: object) -> tuple[np.ndarray, np.ndarray]:
        """What is heard, and the noise in it."""
        turn = index + self.repeat
        if self.room is not None:
            speech = in_room(speech, self.room, turn, np.random.default_rng([seed, index, self.repeat, 1]))
            if isinstance(channel, int) and len(speech) > 1:
                if channel > len(speech):
                    raise ValueError(f"the room {self.room.name} has {len(speech)} channels, so no channel {channel}")
                speech = speech[channel - 1 : channel]
        if self.noise is None or self.snr_db is None:
            return speech, np.zeros_like(speech[0])
        added = self.noise.draw_channels(speech, self.snr_db, turn, np.random.default_rng([seed, index, self.repeat]))
        return speech + added, added.mean(0)


def evaluate(
    system: System,
    manifest: Manifest,
    *,
    scoring: Sequence[str] | None = None,
    order: int | None = None,
    compensation: Sequence[str] | None = None,
    noise_estimate: Audio = roles.USUAL_NOISE_ESTIMATE,
    noises: Sequence[str] = (),
    snrs_db: Sequence[float] = (20, 10, 0),
    rooms: Sequence[str | float] = (),
    repeats: int = 1,
    clean: bool = True,
    seed: int = 0,
    progress: bool = False,
    normalize_text: bool | None = None,
    **options: Any,
) -> list[Trial]:
    """Run every method on the clean utterances, and on the same noisy copies of them.

    In a job of several processes, each takes a share of the utterances, and all return every trial.

    Args:
        system: A recogniser or a speaker identifier.
        manifest: A manifest, or its rows, each with its text or its speaker.
        scoring: The scorers to compare. The model's default if omitted.
        order: The order for those of the scorers that take one and name none.
        compensation: Each is tried with each scorer. If omitted, none when scorers are named, or else the default.
        noise_estimate: ``"track"``, ``"first"``, ``"oracle"`` for the noise that was added, or a recording of it.
        noises: Specs, as ``union_torch.data.Noise.parse`` takes them.
        snrs_db: The levels at which each noise is added.
        rooms: Specs, as ``union_torch.data.Room.parse`` takes them. Each is tried alone and with each noise.
        repeats: Noisy copies of each utterance. A noise's sources take turns, so with as many repeats as it has
            sources, each utterance meets them all.
        clean: Whether to test with no noise too.
        seed: Fixes the samples of each noise, whatever else is in the sweep.
        progress: Whether to show progress bars on standard error.
        normalize_text: Whether to normalise transcripts and answers before comparing them. The model's
            ``text.normalize`` if omitted.
        options: Further fields of ``Options``, such as ``stages``, for every method.
    """
    if not isinstance(system, System) or not system.truth_column:
        raise ValueError("evaluate takes a recogniser or an identifier; to test an enhancer, give it as a stage of one")
    pipelines = {}
    for spec, name in product(_listed(scoring), _listed(compensation)):
        own_order = order if lacks_order(spec or system.config.scoring.default) else None
        method = {"scoring": spec, "order": own_order, "compensation": name, "noise_estimate": noise_estimate}
        pipeline = system.pipeline(system.sample_rate, **method, **options)
        pipelines[_method_of(pipeline)] = pipeline
    if not pipelines:
        raise ValueError("scoring and compensation must each name one or more, or be None")
    if repeats < 1 or not np.isfinite(snrs_db).all():
        raise ValueError(f"repeats must be positive and the SNRs finite, not {repeats} and {list(snrs_db)}")
    parsed = [Noise.parse(spec, system.sample_rate) for spec in dict.fromkeys(_listed(noises or None)) if spec]
    places = [
        Room.parse(spec, system.sample_rate) for spec in dict.fromkeys([rooms] if isinstance(rooms, str) else rooms)
    ]
    levels: list[tuple[Noise | None, float | None]] = list(product(parsed, dict.fromkeys(map(float, snrs_db))))
    settings = [*product([None], levels), *product(places, [(None, math.inf), *levels])]
    conditions = [_Condition()] if clean else []
    conditions += [_Condition(room, *level, repeat) for room, level in settings for repeat in range(repeats)]
    problems: list[str] = []
    normalize = system.config.text.normalize if normalize_text is None else normalize_text
    recordings = check_recordings(
        pipeline.signal, read_rows(manifest, system.truth_column, problems, not normalize), problems, progress
    )
    normalizer = Normalizer(system.labels, normalize)
    if system.config.task == "words":
        normalizer.report(recording.truth for recording in recordings)
    spelt = cache(normalizer) if system.config.task == "words" else str

    mine = _distributed.shard(range(len(recordings)))
    found: dict[int, list[Trial]] = {index: [] for index in mine}
    chunks = [
        [mine[place] for place in group]
        for group in group_by_length([recordings[i].samples for i in mine], _CHUNK_SAMPLES)
    ]
    for chunk, condition in track(list(product(chunks, conditions)), "Evaluating", progress):
        if condition is conditions[0]:
            speech = [pipeline.read(recordings[index].utterance) for index in chunk]
        pairs = (
            condition.apply(own, index, seed, options.get("channel")) for index, own in zip(chunk, speech, strict=True)
        )
        heard, added = zip(*pairs, strict=True)
        for names, pipeline in pipelines.items():
            start, results = time.perf_counter(), pipeline.decide(heard, added)
            seconds = (time.perf_counter() - start) / len(chunk)
            for index, result in zip(chunk, results, strict=True):
                row, truth = recordings[index][:2]
                guess = spelt(getattr(result, system.truth_column) or "")
                if (written := getattr(result, "written", "")) and spelt(written) == spelt(truth):
                    guess = spelt(written)  # A number has several readings, and any of them is right.
                outcome = spelt(truth), guess, result.order_counts
                fields: tuple[Any, ...] = (*names, condition.name, condition.snr_db, *outcome)
                further: dict[str, Any] = {"seconds": seconds, **_speaker_scores(result, truth)}
                found[index].append(Trial(row, *fields, **further))
    return [trial for trials in zip(*_distributed.unshard(list(found.values())), strict=True) for trial in trials]


def _method_of(pipeline: Pipeline) -> tuple[str, str]:
    if isinstance(pipeline.engine, ScoringEngine):
        return str(pipeline.scorer), pipeline.compensation
    return roles.NONE, roles.NONE


def _listed(names: Sequence[str] | None) -> Sequence[str | None]:
    return [names] if names is None or isinstance(names, str) else names


def _speaker_scores(result: object, truth: str) -> dict[str, Any]:
    if not isinstance(result, Identification):
        return {}
    scores = {candidate.speaker: candidate.score for candidate in result.ranking}
    return {"target_score": scores.pop(truth, None), "impostor_scores": np.array(list(scores.values()), np.float32)}
