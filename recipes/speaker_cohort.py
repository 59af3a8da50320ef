"""Make the built-in cohort: other voices, enrolled in ``speaker-background``, and the thresholds that go with them.

    python recipes/speaker_cohort.py DATA WORK

DATA holds librispeech/, librispeech-more/, speechocean/, speech-commands/ and an4/. It writes
WORK/speaker-cohort.safetensors. Run it again whenever the background model changes.
"""

from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import speaker_background as background
import torch
from safetensors.torch import save_file

from union_torch import load
from union_torch.data import Utterance, read_manifest
from union_torch.data.corpora import by_speaker, librispeech
from union_torch.data.folders import find_audio
from union_torch.systems.speakers.cohort import Cohort, margin
from union_torch.training import enroll

Trials = list[tuple[bool, bool, np.ndarray, np.ndarray]]  # As background.groups gives, and the cohort's scores.


def grouped(rows: Iterable[Utterance], name: Callable[[Path], str]) -> list[list[Utterance]]:
    found = defaultdict(list)
    for row in rows:
        found[name(row.audio)].append(row)
    return [found[key] for key in sorted(found)]


def split(data: Path, work: Path) -> tuple[list[Utterance], dict[str, tuple[list[Utterance], list[Utterance]]]]:
    """Ten seconds of each voice of the cohort; and for the thresholds, enrolments and tests of other people."""
    _, dev = background.split(data, work)
    held = {sessions[0][0].speaker for sessions in dev}
    voices = [rows for rows in background.speakers_of(data, "dev-clean") if rows[0].speaker not in held]
    voices += by_speaker(row for rows in librispeech(data / "librispeech-more").values() for row in rows)
    voices += by_speaker(read_manifest(data / "speechocean" / "manifest.csv"))[::14][:13]
    clips = grouped(map(Utterance, find_audio(data / "speech-commands")), lambda path: path.name.split("_")[0])
    voices += [rows for rows in clips if len(rows) >= 12][:13]
    # The speakers of AN4 that the word models train on. The others are kept for tests.
    open_to_us = {row.audio.parent.name for row in read_manifest(work / "an4/words/train.csv")}
    an4 = (row for row in read_manifest(work / "an4/speakers/train.csv") if row.audio.parent.name in open_to_us)
    an4 = grouped(an4, lambda path: path.parent.name)
    cohort = [
        replace(row, speaker=f"cohort {number:03}")
        for number, rows in enumerate(voices + an4[::2])
        for row in background.first_seconds(rows, background.SECONDS)
    ]
    others = [[replace(row, speaker=f"{number}/0") for row in rows] for number, rows in enumerate(an4[1::2])]
    enrolled = [row for rows in others for place, row in enumerate(rows) if place % 4]
    return cohort, {"librispeech": background.enrolments(dev), "an4": (enrolled, [r for o in others for r in o[::4]])}


def trials(cohort: Sequence[Utterance], enrolled: Sequence[Utterance], tests: Sequence[Utterance]) -> Trials:
    system = enroll(load("speaker-background"), [*cohort, *enrolled])
    scores = background.score(system, [row.read(background.RATE) for row in tests])
    known = len({row.speaker for row in enrolled})  # Their names begin with digits, so they come first.
    return [
        (*trial, row[known:])
        for seed, (test, row) in enumerate(zip(tests, scores, strict=True))
        for trial in background.groups(system.labels[:known], [test.speaker], row[None, :known], seed)
    ]


def threshold(each: Sequence[Trials], measure: Callable[[np.ndarray, np.ndarray], float]) -> float:
    """The one at which the worst rate, of either kind in any corpus, is best."""
    sides = [
        (present, np.array([measure(*trial[2:]) for trial in own if trial[0] == present]))
        for own in each
        for present in (True, False)
    ]
    return max(
        np.arange(-1, 2, 0.01),
        key=lambda least: min(np.mean((values >= least) == present) for present, values in sides),
    )


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    arguments = parser.parse_args()
    cohort, dev = split(arguments.data, arguments.work)
    each, system = [trials(cohort, *own) for own in dev.values()], enroll(load("speaker-background"), cohort)
    to_claim = threshold(each, lambda group, others: margin(group[0], group[1:], others))
    to_name = threshold(each, background.lead)
    means = system.gmm.means.detach()
    own = torch.tensor(system.thresholds["adaptive"], dtype=torch.float64)
    made = Cohort(means[-1].clone(), (means[:-1] - means[-1]).half(), own, torch.tensor([to_claim, to_name]))
    save_file(made._asdict(), arguments.work / "speaker-cohort.safetensors")
