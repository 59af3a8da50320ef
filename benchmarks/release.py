"""This tree beside an earlier release, on models that the release trained: are the results the same, and how fast?

    UNION_TORCH_DATA=FOLDER python benchmarks/release.py [--work DIR]

It needs the git history, and an idle machine. Each side runs in a process of its own, and they take turns.
"""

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

from union_torch.data import Noise, read_audio, read_manifest
from union_torch.data.audio import write_audio

RELEASE, ROOT = "7677a37", Path(__file__).parents[1]
WORKER = """
import pickle, sys, union_torch
with open(sys.argv[2], "rb") as file:
    system, waveforms = union_torch.load(sys.argv[1]), pickle.load(file)
run, name = (system.recognize_batch, "text") if system.config.task == "words" else (system.identify_batch, "speaker")
for line in sys.stdin:
    size, step = map(int, line.split())
    chosen = waveforms[::step]
    results = [result for at in range(0, len(chosen), size) for result in run(chosen[at : at + size], 8000)]
    pickle.dump([(getattr(result, name), result.score) for result in results], sys.stdout.buffer)
    sys.stdout.flush()
"""
READER = """
import pickle, sys
from union_torch.data import read_audio
for line in sys.stdin:
    times, path = line.rstrip().split(" ", 1)
    pickle.dump([read_audio(path)[1] for _ in range(int(times))], sys.stdout.buffer)
    sys.stdout.flush()
"""
_start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE)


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
        clean, rng = [row.read(8000) for row in read_manifest(bench.manifest(corpus, "test"))], np.random.default_rng(0)
        waveforms = [*clean, *(speech + noise.draw(speech, 0, turn, rng) for turn, speech in enumerate(clean))]
        audio.write_bytes(pickle.dumps(waveforms))
        with ExitStack() as stack:
            workers = [
                stack.enter_context(_start([sys.executable, "-c", WORKER, model, audio], cwd=tree))
                for tree in (old, ROOT)
            ]
            pairs = list(zip(*(_ask(worker, len(waveforms), 1) for worker in workers), strict=True))
            same = {
                "recordings": len(pairs),
                "same_answers": sum(before[0] == after[0] for before, after in pairs),
                "largest_score_change": f"{max(abs(before[1] - after[1]) for before, after in pairs):.1e}",
            }
            for way, batch, step in (("in batches", len(waveforms), 8), ("one at a time", 1, 24)):
                spent, ratio = _race(*(partial(_ask, worker, batch, step) for worker in workers))
                pace = round(sum(map(len, waveforms[::step])) / 8000 / spent)
                yield {"model": preset, "way": way, **same, "times_real_time": pace, "times_the_release": ratio}


def _race(old: Callable[[], object], new: Callable[[], object]) -> tuple[float, float]:
    """Our median seconds, and the median of the release's over ours."""
    times = np.array([[seconds(job, torch.device("cpu")) for job in (old, new)] for _ in range(14)])[1:]
    return float(np.median(times[:, 1])), round(float(np.median(times[:, 0] / times[:, 1])), 2)


def reading(bench: Bench) -> Iterator[dict]:
    """``read_audio`` on plain files, at their own rate."""
    old, speech = _unpack(bench.work.resolve() / RELEASE), read_audio(bench.data / "array/headset.flac")[0]
    with ExitStack() as stack:
        workers = [stack.enter_context(_start([sys.executable, "-c", READER], cwd=tree)) for tree in (old, ROOT)]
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
    main(__doc__, release, reading)
