"""The time and memory of whole jobs. Run it on an idle machine, with the arguments of accuracy.py."""

import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import jiwer
import numpy as np
import soundfile
import torch
from corpora import Bench, main
from pretrained import sentences

import union_torch
from union_torch.data import read_manifest, write_manifest
from union_torch.doctor.clock import race
from union_torch.training import GradientTraining, SpeechData

CPU = torch.device("cpu")


def run(*arguments: object) -> tuple[float, float, str]:
    """The seconds, peak megabytes and output of a Python process."""
    # A child's peak starts at its parent's size, so a small process stands between.
    middle = (
        "import resource as r, subprocess, sys; subprocess.check_call(sys.argv[1:]);"
        "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    )
    start = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-S", "-c", middle, sys.executable, *map(str, arguments)],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    output, _, kilobytes = result.stdout.rstrip().rpartition("\n")
    return round(time.perf_counter() - start, 2), round(int(kilobytes) * 1.024e-3), output


command = partial(run, "-m", "union_torch")


def _train(preset: str, data: os.PathLike, dev: os.PathLike, out: os.PathLike, *settings: str) -> dict:
    seconds, megabytes, _ = command("train", "--config", preset, "--train", data, "--dev", dev, "--out", out, *settings)
    return {"seconds": seconds, "megabytes": megabytes}


def training_time(bench: Bench) -> Iterator[dict]:
    manifests = bench.manifest("fsdd", "train"), bench.manifest("fsdd", "dev")
    for preset in ("digits", "digits-neural"):
        yield {"preset": preset} | _train(preset, *manifests, bench.path("fsdd", preset))


def scaling(bench: Bench) -> Iterator[dict]:
    """A short schedule on FSDD and on ten copies, each shifted by a few samples so that none shares the cache."""
    rows, folder = read_manifest(bench.manifest("fsdd", "train")), bench.work / "scaling"
    settings = "--training.initial_iterations=2", "--model.gaussians=2", "--training.speed_change=0"
    write_manifest(folder / "dev.csv", rows[:2])
    for copies in (1, 10):
        write_manifest(
            folder / "train.csv", [replace(row, start=shift / 8000) for shift in range(copies) for row in rows]
        )
        yield {"copies": copies} | _train(
            "digits", folder / "train.csv", folder / "dev.csv", folder / "model", *settings
        )


def throughput(bench: Bench) -> Iterator[dict]:
    system, rows = bench.system("fsdd", "digits"), read_manifest(bench.manifest("fsdd", "test"))
    duration = sum(len(row.read(8000)) for row in rows) / 8000
    jobs = {
        name or "default": partial(system.recognize_batch, rows, scoring=name)
        for name in ("product", "posterior", "adaptive", None)
    }
    for job in jobs.values():
        job()
    for name, seconds in race(jobs, CPU).items():
        yield {"scoring": name, "times_real_time": round(duration / seconds)}


def union_share(bench: Bench) -> Iterator[dict]:
    """Whole training steps of digits-neural, beside the union layer's two passes on the same scores."""
    system = union_torch.Recognizer(union_torch.Config.load("digits-neural"), bench.system("fsdd", "digits").labels)
    data = SpeechData(system, read_manifest(bench.manifest("fsdd", "train"))[:40], for_gradients=True)
    module = GradientTraining(
        system, aligner=union_torch.nn.DiagonalGMM(system.lexicon.num_columns, 4, system.front_end.streams)
    )
    batches, optimizer = list(data.train_dataloader())[:8], torch.optim.AdamW(module.parameters(), fused=True)
    scores = [system.acoustic_model(*batch[:2]).detach().requires_grad_() for batch in batches]

    def steps() -> None:
        for batch in batches:
            optimizer.zero_grad()
            module.loss(batch)[0].backward()
            optimizer.step()

    def unions() -> None:
        for streams in scores:
            output = module.union(streams, background=torch.zeros(1))
            torch.autograd.grad(output, streams, torch.ones_like(output))

    steps()
    times = race({"step": steps, "union": unions}, CPU)
    yield {name: round(1000 * time / len(batches), 1) for name, time in times.items()} | {
        "percent": round(100 * times["union"] / times["step"], 1)
    }


def start_up(bench: Bench) -> Iterator[dict]:
    file = read_manifest(bench.manifest("fsdd", "test"))[0].audio
    jobs = {
        "--help": partial(command, "--help"),
        "import torch": partial(run, "-c", "import torch"),
        "recognize one file": partial(command, "recognize", bench.path("fsdd", "digits"), file),
    }
    times = [[job()[0] for job in jobs.values()] for _ in range(4)]
    for name, seconds in zip(jobs, np.median(times[1:], 0), strict=True):
        yield {"job": name, "seconds": float(seconds)}


def long_recordings(bench: Bench) -> Iterator[dict]:
    """The test strings, shuffled and joined, against the same strings one by one."""
    system, rows = bench.system("fsdd", "digits"), read_manifest(bench.manifest("fsdd", "test"))
    waveforms, alone = [row.read(8000) for row in rows], [result.text for result in system.recognize_batch(rows)]
    order = np.concatenate([np.random.default_rng(turn).permutation(len(rows)) for turn in range(9)])
    for minutes in (6, 60):
        chosen = order[np.cumsum([len(waveforms[index]) for index in order]) <= minutes * 60 * 8000]
        soundfile.write(bench.work / "long.flac", np.concatenate([waveforms[index] for index in chosen]), 8000)
        seconds, megabytes, output = command("recognize", bench.path("fsdd", "digits"), bench.work / "long.flac")
        truths = [rows[index].text for index in chosen]
        yield {
            "minutes": minutes,
            "seconds": seconds,
            "megabytes": megabytes,
            "word_error_rate": round(100 * jiwer.wer(" ".join(truths), output.split("\t")[1]), 2),
            "one_by_one": round(100 * jiwer.wer(truths, [alone[index] for index in chosen]), 2),
        }


def array_memory(bench: Bench) -> Iterator[dict]:
    """The peak of ``recognize english`` under a grammar, on eight channels and on their first alone."""
    rows, rng = read_manifest(bench.manifest("fsdd", "test")), np.random.default_rng(0)
    speech, grammar = np.concatenate([row.read(16_000) for row in rows[:60]]), bench.work / "digits.jsgf"
    grammar.write_text("public <digits> = (0..9)+;")
    found = {channel: {"channel": channel} for channel in ("union", "beamform", "1")}
    for seconds in (10, 10, 100):  # The first run may compile kernels.
        channels = speech[: seconds * 16_000, None] + rng.normal(0, speech.std() / 10, (seconds * 16_000, 8))
        soundfile.write(path := bench.work / "array.wav", channels, 16_000)
        for channel, row in found.items():
            row[f"{seconds} s"] = command("recognize", "english", path, "--grammar", grammar, "--channel", channel)[1]
    yield from found.values()


def many_phrases(bench: Bench) -> Iterator[dict]:
    """``english`` and 10,000 phrases of three words. It hears real ones, which it cuts from sentences by their text."""
    english, rng = union_torch.load("english"), np.random.default_rng(0)
    sounds, spoken = [], []
    for sound, text in zip(*sentences(bench.data / "librispeech/test-clean", 100), strict=True):
        if all(english.phones.dictionary[word] for word in text.split()):
            words = english.recognize(sound, 16_000, words=[text.lower()], reject=False).words[:3]
            sounds.append(sound[: round(words[-1].end * 16_000)])
            spoken.append(" ".join(word.word for word in words))
    everything = [word for word in english.phones.dictionary.words if word.isalpha()]
    for size in (1000, len(everything)):
        others = rng.choice(rng.permutation(everything)[:size], (10_000 - len(spoken), 3))
        start, phrases = time.perf_counter(), spoken + list(map(" ".join, others))
        with warnings.catch_warnings(action="ignore"):  # Some sound the same.
            english.recognize(sounds[0], 16_000, words=phrases)
        middle = time.perf_counter()
        texts = [english.recognize(sound, 16_000, words=phrases).text for sound in sounds]
        yield {
            "vocabulary": size,
            "states": english.pipeline(words=phrases).decision.searches.graph.num_states,
            "compile_seconds": round(middle - start, 1),
            "times_real_time": round(sum(map(len, sounds)) / 16_000 / (time.perf_counter() - middle)),
            "right": round(100 * np.mean(np.array(texts) == spoken), 1),
        }


if __name__ == "__main__":
    main(
        __doc__, training_time, scaling, throughput, union_share, start_up, long_recordings, array_memory, many_phrases
    )
