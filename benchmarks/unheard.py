"""Rooms and noises that no training or tuning heard, each on its own, with the worst beside the mean.

    UNION_TORCH_DATA=FOLDER python benchmarks/unheard.py [--only SUITE...] [--work DIR]

FOLDER is as for commands.py. The ring tones are those of the Debian packages jami-daemon, linphone-common and
twinkle-common, which must be installed. Never tune on these.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import jiwer
import numpy as np
import soundfile
import soxr
import tasks
from any_voice import ours, sphinx
from corpora import Bench, main, recipe
from scenes import measured_rooms
from scipy.signal import fftconvolve
from tasks import RATE, Task

import union_torch
from union_torch.data import read_audio
from union_torch.data.folders import find_audio

Recognize = Callable[[Task], Sequence[str]]
_RINGS = (
    *(f"jami/ringtones/{name}.opus" for name in ("default", "06_RingSoft", "07_RingTribal", "08_RingFirefly")),
    "sounds/linphone/rings/oldphone-mono.wav",
    "sounds/linphone/toy-mono.wav",
    "twinkle/ringtone.wav",
)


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


def under_each_ring(task: Task, snr_db: float) -> Iterator[Task]:
    return (task.in_noise(Path("/usr/share", name), snr_db) for name in _RINGS)


def _mistakes(task: Task, guesses: Sequence[str]) -> np.ndarray:
    """For each recording, its errors and how many things there were to get right."""
    if not task.by_word:
        return np.array([(truth != guess, 1) for truth, guess in zip(task.truths, guesses, strict=True)])
    found = map(jiwer.process_words, task.truths, guesses)
    return np.array([(own.substitutions + own.deletions + own.insertions, len(own.references[0])) for own in found])


def errors(recognize: Recognize, task: Task, forms: Iterable[Task]) -> dict:
    """In %. The interval holds 95% of the means that come from drawing the speakers again."""
    counts = np.array([_mistakes(form, recognize(form)) for form in forms])
    speakers = np.unique(task.speakers, return_inverse=True)[1]
    by_speaker = np.stack([np.bincount(speakers, own) for own in counts.sum(0).T], 1)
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


def unheard_rings(bench: Bench) -> Iterator[dict]:
    return _english(bench, partial(under_each_ring, snr_db=0))


def _with(system: union_torch.Recognizer, task: Task, **options: object) -> list[str]:
    return [result.text for result in system.recognize_batch(task.sounds, task.rate, **options)]


def unheard_digits(bench: Bench) -> Iterator[dict]:
    """The default, beside each of the others that could be it."""
    task = tasks.strings(bench)
    methods = [("digits", name) for name in ("pmc-mask", "pmc", "none")] + [("digits-fullband", "pmc")]
    conditions = {f"rings {snr_db} dB": under_each_ring(task, snr_db) for snr_db in (10, 0)}
    conditions |= {"noises": in_each_noise(bench, task, 10), "rooms": in_each_room(bench, task)}
    for condition, forms in conditions.items():
        forms = list(forms)
        for model, compensation in methods:
            found = errors(partial(_with, bench.system("fsdd", model), compensation=compensation), task, forms)
            yield {"condition": condition, "model": model, "compensation": compensation} | found


def _in_one_band(task: Task, spoil: Callable[[np.ndarray, int], np.ndarray]) -> Task:
    """Five octaves from 250 Hz take turns. ``spoil`` is given one of each recording, and the number of that."""
    sounds = []
    for turn, sound in enumerate(task.sounds):
        octave = np.floor(np.log2(np.fft.rfftfreq(len(sound), 1 / task.rate).clip(1) / 250)) == turn % 5
        band = np.fft.irfft(np.fft.rfft(sound) * octave, len(sound))
        spoilt = np.fft.irfft(np.fft.rfft(spoil(band, turn)) * octave, len(sound))
        sounds.append(sound - band + spoilt * band.std() / (spoilt.std() + 1e-9))
    return replace(task, sounds=sounds)


def unheard_faults(bench: Bench) -> Iterator[dict]:
    """Kinds of corruption that training never made, beside ``english`` with its odds set to trust every band."""
    task, trusting = tasks.commands(bench).every(2), union_torch.load("english")
    trusting.acoustic_model.trust.bias.data += 30
    faults = {
        "A quarter of a second late": lambda band, _: np.roll(band, RATE // 4),
        "Played backwards": lambda band, _: band[::-1],
        "From another recording": lambda band, turn: np.resize(task.sounds[turn - 77], len(band)),
        "Cut to one bit": lambda band, _: np.sign(band),
        "Lost in every other 60 ms": lambda band, _: band * (np.arange(len(band)) // 960 % 2),
        "Multiplied by a hum": lambda band, _: band * np.sin(2 * np.pi * 170 / RATE * np.arange(len(band))),
    }
    for fault, spoil in faults.items():
        form = _in_one_band(task, spoil)
        systems = {"english": union_torch.load("english"), "trusting": trusting}
        yield {"fault": fault} | {name: round(100 - task.right(ours(own, form)), 1) for name, own in systems.items()}


def bursts_of(paths: Iterable[Path], folder: Path, rate: int) -> Path:
    """A folder of the loudest half second of each."""
    folder.mkdir(parents=True, exist_ok=True)
    for path in paths:
        sound = read_audio(path, rate)[0]
        first = fftconvolve(sound**2, np.ones(min(len(sound), rate // 2)), "valid").argmax()
        soundfile.write(folder / f"{path.stem}.wav", sound[first:][: rate // 2], rate, "FLOAT")
    return folder


def unheard_bursts(bench: Bench) -> Iterator[dict]:
    """The left-out clips of one kind take turns to cover a tenth of each string, at 0 dB."""
    task, system = tasks.strings(bench), bench.system("fsdd", "digits-fullband")
    clips = recipe("speech_detector").split_sounds(bench.data)["test"]
    sources = {name: bench.data / "noise" / "burst" / f"{name}.flac" for name in ("door_slam", "gunshot_pistol")}
    for kind in ("dog_bark", "person_sneeze", "rooster", "chainsaw"):
        paths = [path for path in clips if path.parent.name == kind]
        sources[kind] = bursts_of(paths, bench.work / "bursts" / kind, task.rate)
    for kind, source in sources.items():
        form = task.in_noise(f"burst:0.1:{source}", 0)
        yield {"burst": kind.replace("_", " ")} | {
            scoring: round(100 - task.right(_with(system, form, scoring=scoring, detect=False)), 1)
            for scoring in ("product", "segment", "segment+adaptive")
        }


if __name__ == "__main__":
    main(__doc__, unheard_rooms, unheard_noises, unheard_rings, unheard_faults, unheard_digits, unheard_bursts)
