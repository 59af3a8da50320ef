"""Accuracy on real speech, and the time and memory that training and recognition take.

    UNION_TORCH_DATA=FOLDER python benchmarks/accuracy.py [--only SUITE...] [--work DIR]

FOLDER holds fsdd/, an4/ and noise/. Each suite writes its own CSV. Models are trained by the command line, on the
CPU, and are kept in the work folder for later suites: empty it after changing a preset or the training.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from common import RESULTS, race, report

import union_torch
from union_torch.data import prepare, read_manifest
from union_torch.evaluation import evaluate, summarize

# Noisy copies of each test recording. The noises of a set take turns.
REPEATS = {"fsdd": 4, "an4": 11, "an4/speakers": 4}


@dataclass
class Bench:
    data: Path
    work: Path

    def manifest(self, corpus: str, split: str) -> Path:
        path, recipe = self.work / corpus / f"{split}.csv", corpus.split("/")[0]
        if not path.exists():
            prepare(recipe, self.data / recipe, self.work / recipe)
        return path

    def model(self, corpus: str, preset: str, *overrides: str) -> Path:
        path = self.work / corpus / f"{''.join([preset, *overrides])}.safetensors"
        if not path.exists():
            manifests = "--train", self.manifest(corpus, "train"), "--dev", self.manifest(corpus, "dev")
            command = [sys.executable, "-m", "union_torch", "train", "--config", preset, *manifests, "--out", path]
            start, process = time.perf_counter(), subprocess.Popen([*command, "--device", "cpu", *overrides])
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise SystemExit(f"training {path} failed")
            path.with_suffix(".json").write_text(
                json.dumps({"seconds": time.perf_counter() - start, "kilobytes": usage.ru_maxrss})
            )
        return path

    def test(
        self, corpus: str, model: str, scoring: Sequence[str], noises: dict[str, Sequence[float]], **options: object
    ) -> Iterator[dict]:
        """Test ``"PRESET --OVERRIDE=VALUE ..."`` clean, and in each noise at its SNRs."""
        system, rows = (
            union_torch.load(self.model(corpus, *model.split())),
            read_manifest(self.manifest(corpus, "test")),
        )
        for index, (name, snrs) in enumerate(noises.items()):
            spec = name.replace("recorded", f"{self.data}/noise/band").replace("wide", f"{self.data}/noise/wide")
            trials = evaluate(
                system, rows, scoring=scoring, noises=[spec], snrs_db=snrs, **{"repeats": REPEATS[corpus]} | options
            )
            for row in summarize(trials, words=system.config.task == "words"):
                if row["snr_db"] is not None or index == 0:
                    yield {"corpus": corpus, "model": model} | row | {"noise": row["noise"].replace(spec, name)}


def headline(bench: Bench) -> Iterator[dict]:
    for corpus, preset, noises in (
        ("fsdd", "digits", {"band": (10, 0), "recorded": (10, 0), "wide": (10,)}),
        ("an4", "digits", {"recorded": (10, 0)}),
        ("an4/speakers", "speakers", {"recorded": (10, 0)}),
    ):
        yield from bench.test(corpus, f"{preset}-fullband", ["product"], noises)
        yield from bench.test(corpus, preset, ["product", "posterior"], noises)


def levels(bench: Bench) -> Iterator[dict]:
    """The test strings 20 dB quieter and louder. The quiet ones are rounded to 16 bits again, as a file would be."""
    system, rows = union_torch.load(bench.model("fsdd", "digits")), read_manifest(bench.manifest("fsdd", "test"))
    for gain_db in (-20, 0, 20):
        waveforms = [(row.read(8000) * 10 ** (gain_db / 20) * 2**15).round() / 2**15 for row in rows]
        for scoring in ("posterior",):
            results = system.recognize_batch(waveforms, 8000, scoring=scoring)
            right = sum(result.text == row.text for result, row in zip(results, rows, strict=True))
            yield {"gain_db": gain_db, "scoring": scoring, "accuracy": round(100 * right / len(rows), 2)}


def costs(bench: Bench) -> Iterator[dict]:
    path = bench.model("fsdd", "digits")
    training = json.loads(path.with_suffix(".json").read_text())
    yield {"measure": "training digits on FSDD, seconds", "value": round(training["seconds"])}
    yield {"measure": "training digits on FSDD, peak megabytes", "value": round(training["kilobytes"] * 1.024e-3)}
    system, rows = union_torch.load(path), read_manifest(bench.manifest("fsdd", "test"))
    duration = sum(len(row.read(8000)) for row in rows) / 8000
    jobs = {name: lambda name=name: system.recognize_batch(rows, scoring=name) for name in ("product", "posterior")}
    for job in jobs.values():
        job()
    for name, seconds in race(jobs, torch.device("cpu")).items():
        yield {"measure": f"{name}, from files, times real time", "value": round(duration / seconds)}


SUITES = {suite.__name__: suite for suite in (headline, levels, costs)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / "work")
    arguments = parser.parse_args()
    if "UNION_TORCH_DATA" not in os.environ:
        parser.error("set UNION_TORCH_DATA to the folder that holds fsdd/, an4/ and noise/")
    bench = Bench(Path(os.environ["UNION_TORCH_DATA"]).resolve(), arguments.work)
    for name in arguments.only:
        report(RESULTS / f"{name}.csv", list(SUITES[name](bench)))


if __name__ == "__main__":
    main()
