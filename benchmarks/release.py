"""This tree beside an earlier release, on models that the release trained: are the results the same, and how fast?

    UNION_TORCH_DATA=FOLDER python benchmarks/release.py [--work DIR]

It needs the git history, and an idle machine. Each side runs in a process of its own, and they take turns.
"""

import pickle
import subprocess
import sys
import tarfile
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import race
from corpora import Bench, main

from union_torch.data import Noise, read_manifest

RELEASE, ROOT = "7677a37", Path(__file__).parents[1]
WORKER = """
import pickle, sys, union_torch
with open(sys.argv[2], "rb") as file:
    system, waveforms = union_torch.load(sys.argv[1]), pickle.load(file)
run, name = (system.recognize_batch, "text") if system.config.task == "words" else (system.identify_batch, "speaker")
for line in sys.stdin:
    size = int(line)
    results = [result for at in range(0, len(waveforms), size) for result in run(waveforms[at : at + size], 8000)]
    pickle.dump([(getattr(result, name), result.score) for result in results], sys.stdout.buffer)
    sys.stdout.flush()
"""


def _unpack(folder: Path) -> Path:
    if not folder.exists():
        with subprocess.Popen(["git", "archive", RELEASE], cwd=ROOT, stdout=subprocess.PIPE) as git:
            tarfile.open(fileobj=git.stdout, mode="r|").extractall(folder, filter="data")  # noqa: SIM115
    return folder


def _ask(worker: subprocess.Popen, batch: int) -> list[tuple[str, float]]:
    worker.stdin.write(b"%d\n" % batch)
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
            start = partial(subprocess.Popen, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
            workers = [
                stack.enter_context(start([sys.executable, "-c", WORKER, model, audio], cwd=tree))
                for tree in (old, ROOT)
            ]
            for way, batch in (("in batches", len(waveforms)), ("one at a time", 1)):
                jobs = {
                    name: partial(_ask, worker, batch) for name, worker in zip(("old", "new"), workers, strict=True)
                }
                pairs = list(zip(jobs["old"](), jobs["new"](), strict=True))
                times = [race(jobs, torch.device("cpu"), rounds=1) for _ in range(7)]
                seconds = {name: np.median([turn[name] for turn in times]) for name in jobs}
                yield {
                    "model": preset,
                    "way": way,
                    "recordings": len(pairs),
                    "same_answers": sum(before[0] == after[0] for before, after in pairs),
                    "largest_score_change": f"{max(abs(before[1] - after[1]) for before, after in pairs):.1e}",
                    "times_real_time": round(sum(map(len, waveforms)) / 8000 / seconds["new"]),
                    "times_the_release": round(float(np.median([turn["old"] / turn["new"] for turn in times])), 2),
                }


if __name__ == "__main__":
    main(__doc__, release)
