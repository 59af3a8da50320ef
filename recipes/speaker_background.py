"""Train the built-in ``speaker-background``: a model of voices in general, which ``enroll`` adapts to each person.

    python recipes/speaker_background.py DATA WORK

DATA holds librispeech/, speechocean/, speech-commands/ and an4/. It writes WORK/speaker-background.safetensors.
"""

from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from union_torch import Config, SpeakerIdentifier
from union_torch.data import Utterance, read_manifest
from union_torch.data.corpora import by_speaker, librispeech
from union_torch.data.folders import find_audio
from union_torch.data.recipes import prepare
from union_torch.evaluation.metrics import equal_error
from union_torch.systems.speakers.cohort import margin
from union_torch.training import enroll, train
from union_torch.training.adaptation.means import copy_classes

RATE, SECONDS, GROUP = 16_000, 10, 3
SETTINGS = {
    "front_end.sample_rate": RATE,
    "front_end.frame_length": 512,
    "front_end.hop_length": 256,
    "front_end.channels": 64,
    "front_end.bands": 8,
    "front_end.coefficients": 5,
    "model.gaussians": 128,
    "model.enrollment": "map",
    "model.relevance": 24,
    "training.iterations": 2,
    "training.dev_share": 0,
}
Session = Sequence[Utterance]  # One speaker's recordings from one sitting.


def speakers_of(data: Path, part: str) -> list[list[Utterance]]:
    return by_speaker(row for rows in librispeech(data / "librispeech" / part).values() for row in rows)


def chapters(rows: Sequence[Utterance]) -> list[Session]:
    found = defaultdict(list)
    for row in rows:
        found[row.extra["chapter"]].append(row)
    return list(found.values())


def first_seconds(rows: Session, seconds: float) -> Iterator[Utterance]:
    for row in rows:
        length = min(seconds, len(row.read(RATE)) / RATE)
        yield replace(row, start=0, end=length)
        if (seconds := seconds - length) < 0.5:
            return


def enrolments(speakers: Sequence[Sequence[Session]]) -> tuple[list[Utterance], list[Utterance]]:
    """Ten seconds from the start of each session, and recordings of up to that length from its end.

    Their speakers are named ``PERSON/SESSION``.
    """
    enrolled, tests = [], []
    for person, sessions in enumerate(speakers):
        for number, rows in enumerate(sessions):
            first = list(first_seconds([replace(row, speaker=f"{person}/{number}") for row in rows], SECONDS))
            enrolled += first
            tests += [
                replace(row, speaker=f"{person}/{number}", start=0, end=SECONDS) for row in rows[len(first) :][-5:]
            ]
    return enrolled, tests


def groups(
    names: Sequence[str], truths: Sequence[str], scores: np.ndarray, seed: int = 0
) -> Iterator[tuple[bool, bool, np.ndarray]]:
    """Each recording before seeded groups of three, with and without its speaker, who was enrolled in another session
    if they have one. Gives whether they are in the group, whether they score best, and the group's scores.
    """
    rng, people = np.random.default_rng(seed), np.array([name.split("/")[0] for name in names])
    for truth, row in zip(truths, scores, strict=True):
        person = truth.split("/")[0]
        own = np.flatnonzero(people == person)
        own = own[np.array(names)[own] != truth] if len(own) > 1 else own
        for _ in range(20):
            chosen = rng.choice(sorted({*people} - {person}), GROUP, replace=False)
            others = [rng.choice(np.flatnonzero(people == other)) for other in chosen]
            yield False, False, row[others]
            group = row[[rng.choice(own), *others[1:]]]
            yield True, group.argmax() == 0, group


def lead(scores: np.ndarray, cohort: Sequence[float] = ()) -> float:
    """The margin of the best of a group."""
    return margin(scores.max(), np.delete(scores, scores.argmax()), np.array(cohort))


def score(system: SpeakerIdentifier, sounds: Sequence[np.ndarray], rate: int = RATE, **options: object) -> np.ndarray:
    """``(recordings, speakers)``, which is far below any threshold where no speech is found."""
    results = system.identify_batch(sounds, rate, **options)
    rankings = ({one.speaker: one.score for one in result.ranking} for result in results)
    return np.array([[ranking.get(name, -100) for name in system.labels] for ranking in rankings])


def split(data: Path, work: Path) -> tuple[list[Utterance], list[list[Session]]]:
    """The training rows, and for the thresholds 20 speakers of dev-clean who read several chapters."""
    speakers = speakers_of(data, "dev-clean")
    dev = [rows for index, rows in enumerate(rows for rows in speakers if len(chapters(rows)) > 1) if index % 3 != 2][
        :20
    ]
    prepare("an4", data / "an4", work / "an4")
    rows = [row for own in speakers if own not in dev for row in own[:: len(own) // 14]]
    rows += [row for own in by_speaker(read_manifest(data / "speechocean" / "manifest.csv")) for row in own[:2]]
    rows += read_manifest(work / "an4/words/train.csv")[::2]
    rows += map(Utterance, find_audio(data / "speech-commands")[::8])
    return [replace(row, speaker="anyone") for row in rows], list(map(chapters, dev))


def make(config: Config, rows: Sequence[Utterance]) -> SpeakerIdentifier:
    trained, background = train(config, rows, progress=True), SpeakerIdentifier(config, [])
    background.front_end.load_state_dict(trained.front_end.state_dict())
    copy_classes(trained.gmm, slice(-1, None), background.gmm, slice(None))
    return background


def set_thresholds(background: SpeakerIdentifier, dev: Sequence[Sequence[Session]]) -> None:
    """Each gives equal errors of both kinds."""
    enrolled, tests = enrolments(dev)
    system = enroll(background, enrolled)
    scores = score(system, [row.read(RATE) for row in tests])
    trials = list(groups(system.labels, [row.speaker for row in tests], scores))
    claims, leads = (
        equal_error(*([measure(group) for present, _, group in trials if present == side] for side in (True, False)))
        for measure in (lambda group: group[0], lead)
    )
    background.thresholds = {"adaptive": (claims.threshold, leads.threshold)}


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    rows, dev = split(arguments.data, arguments.work)
    background = make(Config.load("speakers", SETTINGS), rows)
    set_thresholds(background, dev)
    background.save(arguments.work / "speaker-background.safetensors")
