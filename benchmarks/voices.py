"""Speakers across sessions, strangers and sounds, beside a pretrained speaker embedding.

    UNION_TORCH_DATA=FOLDER python benchmarks/voices.py [--only SUITE...] [--work DIR]

FOLDER holds librispeech/, an4/, noise/ and sounds/. It needs Resemblyzer; see CONTRIBUTING.md.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import tasks
from corpora import Bench, main, recipe
from tasks import RATE, Task, percent

import union_torch
from union_torch.data import Utterance, read_manifest
from union_torch.evaluation.metrics import equal_error
from union_torch.systems import Identification, SpeakerIdentifier
from union_torch.systems.speakers.cohort import built_in_cohort
from union_torch.training import enroll, train

background = recipe("speaker_background")


def _resemblyzer(enrolled: Sequence[Utterance], names: Sequence[str]) -> Callable[[Sequence[np.ndarray]], np.ndarray]:
    """Cosines of its embeddings, after its own preprocessing."""
    from resemblyzer import VoiceEncoder, preprocess_wav

    encoder = VoiceEncoder("cpu", verbose=False)

    def embed(sounds: Sequence[np.ndarray]) -> np.ndarray:
        return np.array([encoder.embed_utterance(preprocess_wav(sound)) for sound in sounds])

    known = embed([np.concatenate([row.read(RATE) for row in enrolled if row.speaker == name]) for name in names])
    return lambda sounds: embed(sounds) @ known.T


def _test_speakers(bench: Bench) -> tuple[list[Utterance], Task]:
    """Those of LibriSpeech test-clean who read several chapters. Two chapters of each, and three tests of each."""
    speakers = map(background.chapters, background.speakers_of(bench.data, "test-clean"))
    enrolled, tests = background.enrolments([sessions[:2] for sessions in speakers if len(sessions) > 1])
    tests = [row for place, row in enumerate(tests) if place % 5 < 3]
    return enrolled, Task([row.read(RATE) for row in tests], [row.speaker for row in tests], "")


def chapters(bench: Bench) -> Iterator[dict]:
    """Each recording is tried against everybody's enrolment from their other chapter."""
    enrolled, task = _test_speakers(bench)
    system = enroll(union_torch.load("speaker-background"), enrolled)
    methods = {
        "default": partial(background.score, system),
        "adaptive": partial(background.score, system, scoring="adaptive"),
        "product": partial(background.score, system, scoring="product"),
        "Resemblyzer": _resemblyzer(enrolled, system.labels),
    }
    forms = {"clean": task} | {
        f"{name} {snr} dB": task.in_noise(bench.noise(name), snr)
        for name, snr in (("recorded", 10), ("recorded", 0), ("wide", 10))
    }
    (people, sessions), (truths, heard_in) = (
        np.transpose([name.split("/") for name in names]) for names in (system.labels, task.truths)
    )
    other, same = heard_in[:, None] != sessions, truths[:, None] == people
    for method, score in methods.items():
        for condition, form in forms.items():
            scores = np.where(other, score(form.sounds), -np.inf)
            yield {
                "method": method,
                "condition": condition,
                "speakers": len({*people}),
                "recordings": len(truths),
                "named": percent(people[scores.argmax(1)] == truths),
                "equal_error": round(equal_error(scores[other & same], scores[other & ~same]).rate, 1),
            }


def _in_groups(case: str, system: SpeakerIdentifier, tests: Task, clips: Sequence[np.ndarray]) -> Iterator[dict]:
    """Each recording before seeded groups of three, with and without its speaker. Each is scored once, for all."""
    pipeline, cohort, rng = system.pipeline(reject=True), built_in_cohort(), np.random.default_rng(0)
    ways = {
        "with the cohort": (True, float(cohort.thresholds[1])),
        "without it": (False, system.thresholds["adaptive"][1]),
    }
    heard, noises = (pipeline.run(sounds, RATE) for sounds in (tests.sounds, clips))

    def row(result: Identification) -> np.ndarray:
        scores = {candidate.speaker: candidate.score for candidate in result.ranking}
        return np.array([scores.get(name, -100) for name in system.labels])

    trials = [
        (*trial, result._cohort)
        for seed, (truth, result) in enumerate(zip(tests.truths, heard, strict=True))
        for trial in background.groups(system.labels, [truth], row(result)[None], seed)
    ]
    sounds = [(rng.choice(row(result), 3, replace=False), result._cohort) for result in noises for _ in range(20)]
    for way, (used, least) in ways.items():
        named = [background.lead(group, others if used else ()) >= least for *_, group, others in trials + sounds]
        outcomes = list(zip(trials, named, strict=False))
        yield {
            "case": f"speaker-background {way}, {case}",
            "enrolled named": percent(best and passed for (present, best, *_), passed in outcomes if present),
            "strangers, nobody": percent(not passed for (present, *_), passed in outcomes if not present),
            "sounds, nobody": percent(not passed for passed in named[len(trials) :]),
        }


def nobody(bench: Bench) -> Iterator[dict]:
    """With ``reject``, and three people enrolled at a time."""
    enrolled, task = _test_speakers(bench)
    rows = {split: read_manifest(bench.manifest("an4/speakers", split)) for split in ("train", "test")}
    heard = {row.audio.parent.name for row in read_manifest(bench.manifest("an4/words", "train"))}
    unheard = {split: [row for row in own if row.audio.parent.name not in heard] for split, own in rows.items()}
    an4 = Task([row.read(RATE) for row in unheard["test"]], [row.speaker for row in unheard["test"]], "")
    clips, rng = tasks.sounds(bench), np.random.default_rng(0)
    for case, own, tests in (("LibriSpeech, another chapter", enrolled, task), ("AN4", unheard["train"], an4)):
        yield from _in_groups(case, enroll(union_torch.load("speaker-background"), own), tests, clips)
    named, strangers, sounds = [], [], []
    for _ in range(5):
        three = rng.choice(sorted({row.speaker for row in rows["train"]}), 3, replace=False)
        system = train("speakers", [row for row in rows["train"] if row.speaker in three])
        for row, result in zip(rows["test"], system.identify_batch(rows["test"], reject=True), strict=True):
            named.append(result.speaker == row.speaker) if row.speaker in three else strangers.append(result.rejected)
        sounds += [result.speaker is None for result in system.identify_batch(clips, RATE, reject=True)]
    figures = zip(("enrolled named", "strangers, nobody", "sounds, nobody"), (named, strangers, sounds), strict=True)
    yield {"case": "trained on three AN4 speakers alone"} | {name: percent(own) for name, own in figures}


if __name__ == "__main__":
    main(__doc__, chapters, nobody)
