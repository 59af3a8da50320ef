"""This tree beside the last release, on models that the release trained: how accurate is each, and how fast?

    UNION_TORCH_DATA=FOLDER python benchmarks/release.py [--work DIR]

It needs the git history, and an idle machine. Each side runs in a process of its own, and they take turns. The
tables go to the work folder, and not into the docs.
"""

import json
import os
import pickle
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import torch
from common import seconds
from corpora import Bench, main
from tasks import percent

from union_torch.data import Noise, read_audio, read_manifest
from union_torch.data.audio import write_audio

RELEASE, ROOT = "6f8ddfc", Path(__file__).parents[1]
WORKER = """
import json, pickle, sys, union_torch
with open(sys.argv[2], "rb") as file:
    system, waveforms = union_torch.load(sys.argv[1]), pickle.load(file)
run, name = (system.recognize_batch, "text") if system.config.task == "words" else (system.identify_batch, "speaker")
for line in sys.stdin:
    size, step, options = json.loads(line)
    chosen = waveforms[::step]
    results = [result for at in range(0, len(chosen), size) for result in run(chosen[at : at + size], 8000, **options)]
    pickle.dump([(getattr(result, name), result.score) for result in results], sys.stdout.buffer)
    sys.stdout.flush()
"""
LAYERS = """
import json, pickle, sys, torch
from union_torch import nn
torch.manual_seed(0)
gmm, features = nn.DiagonalGMM(113, 8, [3] * 10).requires_grad_(False), torch.randn(8192, 30)
scores = [(3 * torch.randn(shape)).requires_grad_() for shape in ((16, 200, 500, 8), (8, 100, 40, 64))]
def both_ways(own):  # It gives the scores to compare, as the release's gradient was wrong.
    united = nn.MarginalUnion()(own)
    torch.autograd.grad(united.sum(), own)
    return united
jobs = [
    lambda: nn.MarginalUnion()(gmm.evidence(features)),
    lambda: nn.MarginalUnion()(gmm.evidence(features), background=torch.full((10,), -5.0)),
    *(lambda own=own: both_ways(own) for own in scores),
]
for line in sys.stdin:
    pickle.dump(jobs[int(line)]().flatten()[:1000].tolist(), sys.stdout.buffer)
    sys.stdout.flush()
"""
AVX2 = {"ATEN_CPU_CAPABILITY": "avx2", "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
READER = """
import pickle, sys
from union_torch.data import read_audio
for line in sys.stdin:
    times, path = line.rstrip().split(" ", 1)
    pickle.dump([read_audio(path)[1] for _ in range(int(times))], sys.stdout.buffer)
    sys.stdout.flush()
"""


def _start(tree: Path, code: str, *arguments: object, **settings: str) -> subprocess.Popen:
    command, environment = [sys.executable, "-c", code, *arguments], os.environ | settings
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=tree, env=environment)


def _unpack(folder: Path) -> Path:
    if not folder.exists():
        with subprocess.Popen(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE) as git:
            tarfile.open(fileobj=git.stdout, mode="r|").extractall(folder, filter="data")  # noqa: SIM115
    return folder


def _ask(worker: subprocess.Popen, *words: object) -> list:
    worker.stdin.write(f"{' '.join(map(str, words))}\n".encode())
    worker.stdin.flush()
    return pickle.load(worker.stdout)


def release(bench: Bench) -> Iterator[dict]:
    """The default method on the test recordings, clean and in recorded noise at 0 dB."""
    old, noise = _unpack(bench.work.resolve() / RELEASE), Noise.parse(bench.noise("recorded"), 8000)
    for corpus, preset in (("fsdd", "digits"), ("an4/speakers", "speakers")):
        model, audio = old / f"{preset}.safetensors", old / f"{preset}.pickle"
        if not model.exists():
            data = [f"--{split}={bench.manifest(corpus, split).resolve()}" for split in ("train", "dev")]
            command = [sys.executable, "-m", "union_torch", "train", f"--config={preset}", *data, f"--out={model}"]
            subprocess.run(command, cwd=old, check=True)
        rows, rng = read_manifest(bench.manifest(corpus, "test")), np.random.default_rng(0)
        clean, truths = (
            [row.read(8000) for row in rows],
            2 * [row.text if preset == "digits" else row.speaker for row in rows],
        )
        waveforms = [*clean, *(speech + noise.draw(speech, 0, turn, rng) for turn, speech in enumerate(clean))]
        audio.write_bytes(pickle.dumps(waveforms))
        forms = {"no detector": {"detect": False}, "as stored": {}}
        with _start(old, WORKER, model, audio) as before, _start(ROOT, WORKER, model, audio) as after:
            for form, options in forms.items():
                sides, row = ((before, options), (after, options)), {"model": preset, "form": form}
                for name, (worker, own) in zip(("release_right", "right"), sides, strict=True):
                    answers = _ask(worker, json.dumps([len(waveforms), 1, own]))
                    row[name] = percent(answer == truth for (answer, _), truth in zip(answers, truths, strict=True))
                for way, batch, step in (("batches", len(waveforms), 6), ("singly", 1, 20)):
                    spent, ratio = _race(
                        *(partial(_ask, worker, json.dumps([batch, step, own])) for worker, own in sides)
                    )
                    pace = round(sum(map(len, waveforms[::step])) / 8000 / spent)
                    row |= {f"{way}_times_real_time": pace, f"{way}_times_the_release": ratio}
                yield row


def marginal(bench: Bench) -> Iterator[dict]:
    """``MarginalUnion``, with the processor's widest vectors and with AVX2 alone."""
    old = _unpack(bench.work.resolve() / RELEASE)
    names = (
        "113 x 8 Gaussians",
        "The same, with a background",
        "(16, 200, 500, 8), both ways",
        "(8, 100, 40, 64), both ways",
    )
    for vectors, settings in (("widest", {}), ("AVX2", AVX2)):
        with _start(old, LAYERS, **settings) as before, _start(ROOT, LAYERS, **settings) as after:
            for number, name in enumerate(names):
                np.testing.assert_allclose(_ask(after, number), _ask(before, number), rtol=1e-3, atol=1e-3)
                spent, ratio = _race(partial(_ask, before, number), partial(_ask, after, number))
                yield {
                    "job": name,
                    "vectors": vectors,
                    "milliseconds": round(1000 * spent, 1),
                    "times_the_release": ratio,
                }


def _race(old: Callable[[], object], new: Callable[[], object]) -> tuple[float, float]:
    """Our median seconds, and the median of the release's over ours."""
    times = np.array([[seconds(job, torch.device("cpu")) for job in (old, new)] for _ in range(8)])[1:]
    return float(np.median(times[:, 1])), round(float(np.median(times[:, 0] / times[:, 1])), 2)


def reading(bench: Bench) -> Iterator[dict]:
    """``read_audio`` on plain files, at their own rate."""
    old, speech = _unpack(bench.work.resolve() / RELEASE), read_audio(bench.data / "array/headset.flac")[0]
    with ExitStack() as stack:
        workers = [stack.enter_context(_start(tree, READER)) for tree in (old, ROOT)]
        for suffix, (length, times) in product(("wav", "flac"), ((1, 300), (10, 60), (600, 1))):
            write_audio(path := old / f"reading.{suffix}", np.resize(speech, length * 16_000), 16_000)
            spent, ratio = _race(*(partial(_ask, worker, times, path) for worker in workers))
            yield {
                "format": suffix,
                "seconds": length,
                "milliseconds": round(1000 * spent / times, 2),
                "times_the_release": ratio,
            }


if __name__ == "__main__":
    main(__doc__, release, marginal, reading, published=False)
