"""This tree beside the last release, on models that the release trained: how accurate is each, and how fast?

    UNION_TORCH_DATA=FOLDER python benchmarks/release.py [--only SUITE...] [--work DIR]

It needs the git history, and an idle machine. Each side runs in a process of its own, and they take turns. The tables
go to the work folder, and not into the docs.
"""

import os
import pickle
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path

import home_speech
import numpy as np
import tasks
from corpora import Bench, main
from tasks import percent

from union_torch.data import Noise, read_manifest
from union_torch.data.writing import write_blocks

RELEASE, ROOT, ROUNDS = "0bbd24c", Path(__file__).parents[1], 7


class Side:
    """A process that runs the jobs of ``release_jobs.py`` on one tree."""

    def __init__(self, process: subprocess.Popen) -> None:
        self._process = process

    def run(self, job: str, *arguments: object) -> tuple[float, object]:
        """The seconds, and the result."""
        time.sleep(0.05)  # The other side's threads spin for a while after its job.
        pickle.dump((job, arguments), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)


def _released(bench: Bench) -> Path:
    if not (folder := bench.work.resolve() / RELEASE).exists():
        with subprocess.Popen(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE) as git:
            tarfile.open(fileobj=git.stdout, mode="r|").extractall(folder, filter="data")  # noqa: SIM115
    return folder


@contextmanager
def _sides(*trees: tuple[Path, int | None]) -> Iterator[list[Side]]:
    """Each is a tree, and its threads or ``None`` for torch's choice."""
    command, pipes = (
        [sys.executable, Path(__file__).with_name("release_jobs.py")],
        dict.fromkeys(["stdin", "stdout"], subprocess.PIPE),
    )
    with ExitStack() as stack:
        settings = (
            {"PYTHONPATH": str(tree)} | ({"OMP_NUM_THREADS": str(threads)} if threads else {})
            for tree, threads in trees
        )
        yield [Side(stack.enter_context(subprocess.Popen(command, env=os.environ | own, **pipes))) for own in settings]


def _race(sides: Sequence[Side], job: str, *arguments: object) -> dict[str, float]:
    """The second side's median time, and the median of the first's over it."""
    times = np.array([[side.run(job, *arguments)[0] for side in sides] for _ in range(ROUNDS + 1)])[1:]
    return {
        "milliseconds": round(1000 * float(np.median(times[:, 1])), 1),
        "times_as_fast": round(float(np.median(times[:, 0] / times[:, 1])), 2),
    }


def _stored(bench: Bench, corpus: str, preset: str) -> tuple[str, list[np.ndarray], list[str]]:
    """A model that the release trained, and its test recordings: clean, in rings at 0 dB, and wide-band at 10 dB."""
    if not (model := _released(bench) / f"{preset}.safetensors").exists():
        data = [f"--{split}={bench.manifest(corpus, split).resolve()}" for split in ("train", "dev")]
        command = [sys.executable, "-m", "union_torch", "train", f"--config={preset}", *data, f"--out={model}"]
        subprocess.run(command, cwd=model.parent, check=True)
    rows, rng = read_manifest(bench.manifest(corpus, "test")), np.random.default_rng(0)
    sounds = clean = [row.read(8000) for row in rows]
    for spec, snr in (("recorded", 0), ("wide", 10)):
        noise = Noise.parse(bench.noise(spec), 8000)
        sounds = sounds + [speech + noise.draw(speech, snr, turn, rng) for turn, speech in enumerate(clean)]
    return str(model), sounds, 3 * [row.text if preset == "digits" else row.speaker for row in rows]


def systems(bench: Bench) -> Iterator[dict]:
    """Each with its defaults."""
    commands = tasks.commands(bench).every(10)
    words = {"grammar": commands.grammar}
    with _sides((_released(bench), None), (ROOT, None)) as sides:
        for name, (model, sounds, truths), rate, options in (
            ("digits", _stored(bench, "fsdd", "digits"), 8000, {}),
            ("speakers", _stored(bench, "an4/speakers", "speakers"), 8000, {}),
            ("english", ("english", commands.sounds, commands.truths), commands.rate, words),
        ):
            answers = (side.run("answer", model, sounds, rate, len(sounds), options)[1] for side in sides)
            right = [percent(one == truth for one, truth in zip(own, truths, strict=True)) for own in answers]
            accuracy = {"release_right": right[0], "right": right[1]}
            for way, chosen, size in (
                ("in batches", sounds[:: len(sounds) // 300 + 1], 9999),
                ("singly", sounds[:: len(sounds) // 50], 1),
            ):
                yield {"job": f"{name}, {way}"} | _race(sides, "answer", model, chosen, rate, size, options) | accuracy


def sounds(bench: Bench) -> Iterator[dict]:
    model, strings, _ = _stored(bench, "fsdd", "digits")
    rng, commands = np.random.default_rng(0), tasks.commands(bench).every(60)
    with _sides((_released(bench), None), (ROOT, None)) as sides:
        for name, system, parts, rate, options in (
            ("digits", model, strings[:10], 8000, {}),
            ("english", "english", commands.sounds, commands.rate, {"grammar": commands.grammar}),
        ):
            sound = np.concatenate([np.r_[part, rng.normal(0, part.std() / 100, rate)] for part in parts])
            yield {"job": f"a stream of {name}, with partial"} | _race(sides, "stream", system, sound, rate, options)
        noisy = np.concatenate([np.r_[part, rng.normal(0, part.std() / 100, 8000)] for part in strings[-12:]])
        options = {"grammar": tasks.strings(bench).grammar}
        yield {"job": "english on noisy digits, with partial"} | _race(sides, "stream", "english", noisy, 8000, options)
        talk = np.concatenate(home_speech.reading(bench, "test"))[: 40 * rate]
        options = {"words": "lights on,hey computer,unlock the door"}
        yield {"job": "a stream that spots"} | _race(sides, "spotting_stream", "english", talk, rate, options)
        yield {"job": "the enhancer, a minute"} | _race(sides, "enhance", np.resize(sound, 60 * rate), rate)


def layers(bench: Bench) -> Iterator[dict]:
    with _sides((_released(bench), None), (ROOT, None)) as sides:
        for layer, shape in (("MonitoredUnion", (2, 500, 1000, 4)), ("MarginalUnion", (16, 200, 500, 8))):
            for way, backward in (("forwards", False), ("both ways", True)):
                yield {"job": f"{layer} on {shape}, {way}"} | _race(sides, "layer", layer, shape, backward)


def operators(bench: Bench) -> Iterator[dict]:
    with _sides((_released(bench), None), (ROOT, None)) as sides:
        for name, frames in product(("log_union", "gmm_union", "hmm_forward", "viterbi"), (20, 4000)):
            for way, backward in (("forwards", False), ("both ways", True)):
                yield {"job": f"{name} on {frames} frames, {way}"} | _race(sides, "operator", name, frames, backward)


def files(bench: Bench) -> Iterator[dict]:
    """The release needs the ffmpeg program for M4A."""
    commands = tasks.commands(bench).sounds[:100]
    with _sides((_released(bench), None), (ROOT, None)) as sides:
        for suffix in ("m4a", "mp3", "flac"):
            paths = [bench.work.resolve() / "clips" / f"{number}.{suffix}" for number in range(len(commands))]
            for path, sound in zip(paths, commands, strict=True):
                write_blocks(path, [sound[:, None]], tasks.RATE, lambda: 16)
            yield {"job": f"reading a hundred short {suffix} files"} | _race(sides, "read", paths)


def cores(bench: Bench) -> Iterator[dict]:
    """This tree on two cores, beside itself on one."""
    model, sounds, _ = _stored(bench, "fsdd", "digits")
    with _sides((ROOT, 1), (ROOT, 2)) as sides:
        yield {"job": "digits, in batches"} | _race(sides, "answer", model, sounds[::3], 8000, 9999, {})


if __name__ == "__main__":
    main(__doc__, systems, sounds, layers, operators, files, cores, published=False)
