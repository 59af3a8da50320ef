"""Rooms and noises that no training or tuning heard, each on its own, with the worst beside the mean.

    UNION_TORCH_DATA=FOLDER python benchmarks/unheard.py [--only SUITE...] [--work DIR]

FOLDER is as for commands.py. Never tune on these.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import jiwer
import numpy as np
import soxr
import tasks
from any_voice import ours, sphinx
from corpora import Bench, main, recipe
from scenes import measured_rooms
from scipy.signal import fftconvolve
from tasks import RATE, Task

import union_torch
from union_torch.data.folders import find_audio

Recognize = Callable[[Task], Sequence[str]]


def in_each_room(bench: Bench, task: Task) -> Iterator[Task]:
    """The places in a room take turns."""
    for room in measured_rooms(bench.data):
        responses = [soxr.resample(response, RATE, task.rate) for response in room]
        heard = [
            fftconvolve(sound, responses[turn % len(responses)])[: len(sound) + task.rate // 4]
            for turn, sound in enumerate(task.sounds)
        ]
        yield replace(task, sounds=[0.5 * sound / abs(sound).max() for sound in heard])


def in_each_noise(bench: Bench, task: Task, snr_db: float) -> Iterator[Task]:
    """The city's seven recordings, and the four ambiences that the detector's training left out."""
    left_out = [path for path in recipe("speech_detector").split_sounds(bench.data)["test"] if "ambience" in path.parts]
    return (task.in_noise(path, snr_db) for path in (*find_audio(bench.data / "city-noise"), *left_out))


def _mistakes(task: Task, guesses: Sequence[str]) -> np.ndarray:
    """For each recording, its errors and how many things there were to get right."""
    if not task.by_word:
        return np.array([(truth != guess, 1) for truth, guess in zip(task.truths, guesses, strict=True)])
    found = map(jiwer.process_words, task.truths, guesses)
    return np.array([(own.substitutions + own.deletions + own.insertions, len(own.references[0])) for own in found])


def errors(recognize: Recognize, task: Task, forms: Iterator[Task]) -> dict:
    """In %. The interval holds 95% of the means that come from drawing the speakers again."""
    counts, speakers = np.array([_mistakes(form, recognize(form)) for form in forms]), np.unique_inverse(task.speakers)
    by_speaker = np.stack([np.bincount(speakers.inverse_indices, own) for own in counts.sum(0).T], 1)
    draws = by_speaker[np.random.default_rng(0).integers(len(by_speaker), size=(2000, len(by_speaker)))].sum(1)
    low, high = np.quantile(100 * draws[:, 0] / draws[:, 1], (0.025, 0.975))
    each = 100 * np.divide(*counts.sum(1).T)
    return {
        "speakers": len(by_speaker),
        "clean": round(100 - task.right(recognize(task)), 1),
        "mean": round(each.mean(), 1),
        "interval": f"{low:.1f} to {high:.1f}",
        "worst": round(each.max(), 1),
    }


def _english(bench: Bench, forms: Callable[[Task], Iterator[Task]]) -> Iterator[dict]:
    """PocketSphinx is slow, so it gets only the commands, and a quarter as many."""
    english, commands = partial(ours, union_torch.load("english")), tasks.commands(bench)
    cases = [("commands", "english", commands.every(2)), ("commands", "PocketSphinx", commands.every(8))]
    cases += [(name, "english", getattr(tasks, name)(bench)) for name in ("digits", "an4", "sentences")]
    for name, recogniser, task in cases:
        recognize = english if recogniser == "english" else partial(sphinx, bench)
        yield {"task": name, "recogniser": recogniser} | errors(recognize, task, forms(task))


def unheard_rooms(bench: Bench) -> Iterator[dict]:
    return _english(bench, partial(in_each_room, bench))


def unheard_noises(bench: Bench) -> Iterator[dict]:
    return _english(bench, partial(in_each_noise, bench, snr_db=3))


def unheard_digits(bench: Bench) -> Iterator[dict]:
    task = tasks.strings(bench)
    for model, options in (("digits", {}), ("digits-fullband", {"compensation": "pmc"})):
        system = bench.system("fsdd", model)

        def recognize(own: Task, system: union_torch.Recognizer = system, options: dict = options) -> list[str]:
            return [result.text for result in system.recognize_batch(own.sounds, own.rate, **options)]

        for condition, forms in (("noises", in_each_noise(bench, task, 10)), ("rooms", in_each_room(bench, task))):
            yield {"model": model, "condition": condition} | errors(recognize, task, forms)


if __name__ == "__main__":
    main(__doc__, unheard_rooms, unheard_noises, unheard_digits)
