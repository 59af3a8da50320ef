"""Accuracy on real speech.

    UNION_TORCH_DATA=FOLDER python benchmarks/accuracy.py [--only SUITE...] [--work DIR]

FOLDER holds fsdd/, an4/ and noise/. Each suite writes its own CSV. Models are trained on the CPU and kept in the work
folder: empty it after changing a preset or the training.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps

import numpy as np
import tasks
from corpora import WIDE, Bench, main

from union_torch.data import read_manifest

DEFAULT, FOR_SPEAKERS = "adaptive pmc-mask", "adaptive pmc-broad"
USUAL = {"band": (10, 0), "recorded": (10, 0), "wide": (10,)}
# The nearest that we have to the papers' noises.
RINGS = ("phone_ring_electronic", "whistle_steam_train", "messenger_contact", "messenger_connect")
MELODIES = ("ringtone_call_me", "ringtone_marimba")


def fsdd(bench: Bench) -> Iterator[dict]:
    yield from bench.test(
        "fsdd",
        "digits",
        ["product", "posterior", "adaptive", "adaptive pmc", "adaptive pmc-v", DEFAULT],
        USUAL,
        repeats=3,
    )
    yield from bench.test("fsdd", "digits-fullband", ["product", "product pmc"], USUAL, repeats=3)


def an4(bench: Bench) -> Iterator[dict]:
    noises = {"recorded": (10, 0), "wide": (10,)}
    for corpus, preset, repeats, usual in (
        ("an4", "digits", 5, [DEFAULT]),
        ("an4/speakers", "speakers", 2, ["adaptive pmc", FOR_SPEAKERS]),
    ):
        yield from bench.test(corpus, f"{preset}-fullband", ["product", "product pmc"], noises, repeats=repeats)
        yield from bench.test(corpus, preset, ["product", "posterior", "adaptive", *usual], noises, repeats=repeats)


def levels(bench: Bench) -> Iterator[dict]:
    """The test strings 20 dB quieter and louder. The quiet ones are rounded to 16 bits again, as a file would be."""
    system, rows = bench.system("fsdd", "digits"), read_manifest(bench.manifest("fsdd", "test"))
    for gain_db in (-20, 0, 20):
        waveforms = [(row.read(8000) * 10 ** (gain_db / 20) * 2**15).round() / 2**15 for row in rows]
        for scoring in ("posterior", None):
            results = system.recognize_batch(waveforms, 8000, scoring=scoring)
            right = sum(result.text == row.text for result, row in zip(results, rows, strict=True))
            yield {"gain_db": gain_db, "scoring": scoring or "default", "accuracy": round(100 * right / len(rows), 2)}


def no_lead(bench: Bench) -> Iterator[dict]:
    """The strings cut to begin at the first sample above their noise floor."""
    rows = read_manifest(bench.manifest("fsdd", "test"))
    rows = [replace(row, start=np.argmax(np.abs(row.read(8000)) > 0.003) / 8000) for row in rows]
    yield from bench.test("fsdd", "digits", ["adaptive", DEFAULT], USUAL, rows)


def pauses(bench: Bench) -> Iterator[dict]:
    """The strings with two more seconds of their noise floor at each end, in noise 10 dB below the string itself."""
    task = tasks.with_pauses(tasks.strings(bench))
    forms = {"clean": task} | {name: task.in_noise(bench.noise(name), 10) for name in ("band", "recorded", "wide")}
    for model, scoring, compensation in (("digits-fullband", "product", "pmc"), ("digits", "adaptive", "pmc-mask")):
        for detect in (False, True):
            system, options = bench.system("fsdd", model), {"scoring": scoring, "compensation": compensation}
            results = {
                name: system.recognize_batch(own.sounds, 8000, detect=detect, **options) for name, own in forms.items()
            }
            figures = {name: task.right([result.text for result in own]) for name, own in results.items()}
            yield {"model": model, **options, "detect": detect} | figures


def draws(bench: Bench) -> Iterator[dict]:
    """Clean speech, when the same recordings are joined into other strings for training and for testing."""
    for seed in range(5):
        own = replace(bench, work=bench.work / f"draw{seed}", seed=seed) if seed else bench
        task = tasks.strings(own)
        models = {name: own.system("fsdd", name) for name in ("digits", "digits-fullband")}
        yield {"draw": seed} | {
            name: task.right([result.text for result in system.recognize_batch(task.sounds, 8000)])
            for name, system in models.items()
        }


def whole(suite: Callable[[Bench], Iterator[dict]]) -> Callable[[Bench], Iterator[dict]]:
    """For an experiment on a method itself, as in the papers: the speech detector is off."""
    return wraps(suite)(lambda bench: suite(replace(bench, detect=False)))


@whole
def bursts(bench: Bench) -> Iterator[dict]:
    noises = {f"burst:{share}:bursts": (0, -10) for share in (0.1, 0.2)}
    yield from bench.test("fsdd", "digits-fullband", ["product", "segment", "segment+adaptive"], noises)
    yield from bench.test("fsdd", "digits-fullband", ["segment-fixed"], dict.fromkeys(noises, (-10,)))
    both = {"burst:0.2:bursts+recorded": (0,)}
    yield from bench.test(
        "fsdd", "digits-em", ["posterior", "segment+posterior", "adaptive", "segment+adaptive"], both, clean=False
    )


@whole
def papers_digits(bench: Bench) -> Iterator[dict]:
    """Tables 1 and 2 of the 2006 paper, and 1 to 4 of the review, with their settings."""
    snrs, few = (20, 15, 10, 5, 0), (10, 5, 0)
    recorded = {f"recorded/{name}": snrs[::2] for name in RINGS}
    yield from bench.test("fsdd", "tidigits", ["posterior", "duration", "product"], {"band": snrs} | recorded)
    yield from bench.test("fsdd", "tidigits-fullband", ["product"], {"band": snrs, "recorded": few} | recorded)
    yield from bench.test("fsdd", "tidigits-fullband", ["product wiener"], {"band": few}, noise_estimate="first")
    for model in ("review-bands", "review-streams"):
        yield from bench.test("fsdd", model, ["duration"], {"band": few, "recorded": few})
    yield from bench.test("fsdd", "review-bands", ["product", "oracle"], {"band": few})
    rows = read_manifest(bench.manifest("fsdd", "test"))
    for turn, case in enumerate(("2", "3", "4", "2-3", "3-4", "4-5", "2-4", "3-5")):  # The order that matches each.
        bands = int(case[-1]) - int(case[0]) + 1
        for model, order, levels in (("review-bands", bands, few), ("tidigits", min(5, 2 * bands), snrs)):
            yield from bench.test(
                "fsdd", model, [f"union:{order}"], {f"band:{case}": levels}, rows[turn::8], clean=False
            )


@whole
def papers_speakers(bench: Bench) -> Iterator[dict]:
    noises = {f"recorded/{name}": (20, 15, 10) for name in MELODIES}
    yield from bench.test("an4/speakers", "spidre", ["posterior", "product"], noises)
    yield from bench.test("an4/speakers", "spidre-fullband", ["product"], noises)


@whole
def wide_band(bench: Bench) -> Iterator[dict]:
    """As Pettersen, Johnsen and Myrvoll: the full-band model, with the noise from the first ten frames."""
    names = ("none", "pmc", "pmc-v", "bpc-pmc", "pmc-lognormal", "pmc-lognormal-v", "bpc-pmc-lognormal")
    methods, noises = [f"product {name}" for name in names], {"wide": (20, 15, 10, 5, 0, -5)}
    yield from bench.test("fsdd", "digits-fullband", methods, noises, noise_estimate="first")


@whole
def environments(bench: Bench) -> Iterator[dict]:
    """The review's Figure 4: each environment at 10 dB, without and with a further recorded noise at 10 dB."""
    rows = read_manifest(bench.manifest("fsdd", "test"))[::2]
    known = [f"wide/{name}" for name in WIDE]
    noises = dict.fromkeys([*known, "recorded", *(f"{noise}+recorded" for noise in known)], (10,))
    yield from bench.test("fsdd", "digits-small@environments", ["adaptive environment"], noises, rows)
    yield from bench.test("fsdd", "fullband-small@environments", ["product environment"], noises, rows)
    yield from bench.test("fsdd", "digits-em", ["adaptive pmc"], noises, rows)


@whole
def neural(bench: Bench) -> Iterator[dict]:
    yield from bench.test(
        "fsdd", "digits-neural", ["adaptive", "product"], {"band": (10,), "recorded": (10,)}, repeats=2
    )
    yield from bench.test("fsdd", "neural-fullband", ["product"], {"band": (10,), "recorded": (10,)}, repeats=2)


def training(bench: Bench) -> Iterator[dict]:
    yield from bench.test("an4", "digits-em", ["product", DEFAULT], {"recorded": (10,)}, repeats=5)
    yield from bench.test("an4/speakers", "speakers-map", [FOR_SPEAKERS], {"recorded": (10,)}, repeats=2)


if __name__ == "__main__":
    suites = papers_digits, papers_speakers, wide_band, environments, neural, training
    main(__doc__, fsdd, an4, levels, no_lead, pauses, draws, bursts, *suites)
