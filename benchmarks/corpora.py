"""The test sets, and the models trained on them, which are kept in a work folder."""

import argparse
import importlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from unittest import mock

from common import RESULTS, report

import union_torch
from union_torch.data import prepare, read_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.training import train

FULL_BAND = {
    "front_end.kind": "fullband-mfcc",
    "front_end.bands": None,
    "scoring.default": "product",
    "scoring.max_order": None,
}
REVIEW = {"model.mixtures": "per-stream", "scoring.default": "duration"}
SMALL = {"model.gaussians": 4, "training.speed_change": 0, "gradient.epochs": 0}
WIDE = ("car_passing", "train", "restaurant")
# Models that are not presets: the preset that each starts from, and its changes. They tune on 30 dev recordings.
VARIANTS = {
    "tidigits-fullband": ("tidigits", FULL_BAND | {"front_end.channels": 20, "front_end.coefficients": 10}),
    "review-streams": ("tidigits", REVIEW | {"scoring.max_order": 9}),
    "review-bands": ("tidigits", REVIEW | {"scoring.max_order": 4, "front_end.separate_deltas": False}),
    "spidre-fullband": ("spidre", FULL_BAND | {"front_end.coefficients": 12}),
    "log-mel": (
        "digits",
        {
            "front_end.kind": "log-mel",
            "front_end.coefficients": None,
            "front_end.channels": 20,
            "model.gaussians": 8,
            "training.speed_change": 0,
            "gradient.epochs": 0,
        },
    ),
    "digits-em": ("digits", {"gradient.epochs": 0}),
    "digits-mpe": ("digits", {"gradient.objective": "mpe"}),
    "digits-small": ("digits", SMALL),
    "noise-adaptive": ("digits", SMALL | {"adaptive.noise_rounds": 4}),
    "fullband-small": ("digits-fullband", SMALL),
    "speakers-map": ("speakers", {"model.enrollment": "map", "model.gaussians": 32}),
    "neural-fullband": (
        "digits-neural",
        {"front_end.bands": 1, "front_end.coefficients": 30, "model.hidden": 1070, "scoring.default": "product"},
    ),
}
for kind in ("subband-mfcc-and-filtered", "frequency-filtered", "log-mel"):
    change = {"front_end.kind": kind} | ({} if "mfcc" in kind else {"front_end.coefficients": None})
    VARIANTS[f"{kind}-small"] = "digits", SMALL | change | {"scoring.compensation": "none"}
for kind in ("pncc", "warped-mvdr", "rasta-plp", "normalize_variance"):
    change = {f"front_end.{kind}": True} if "_" in kind else {"front_end.kind": kind}
    VARIANTS[kind] = "digits", SMALL | change | {"scoring.compensation": "none"}
    VARIANTS[f"{kind}-fullband"] = "digits-fullband", SMALL | change | ({} if "_" in kind else {"front_end.bands": 1})


@dataclass(unsafe_hash=True)
class Bench:
    data: Path
    work: Path
    seed: int = 0
    detect: bool | None = None

    def manifest(self, corpus: str, split: str) -> Path:
        path, recipe = self.work / corpus / f"{split}.csv", corpus.split("/")[0]
        if not path.exists():
            prepare(recipe, self.data / recipe, self.work / recipe, seed=self.seed)
        return path

    def noise(self, spec: str) -> str:
        """``recorded``, ``wide`` and ``bursts`` name the folders of noise, and ``wide/train`` a file in one."""
        head, colon, tail = spec.rpartition(":")
        if "+" in spec:
            return "+".join(map(self.noise, spec.split("+")))
        folder, slash, name = tail.partition("/")
        folders = {"recorded": "band", "wide": "wide", "bursts": "burst"}
        if folder not in folders:
            return spec
        return f"{head}{colon}{self.data}/noise/{folders[folder]}{slash}{name}{'.flac' * bool(name)}"

    def path(self, corpus: str, model: str) -> Path:
        return self.work / corpus / f"{model}.safetensors"

    def system(self, corpus: str, model: str) -> union_torch.Recognizer | union_torch.SpeakerIdentifier:
        """A preset or a variant. After its name, ``@environments``, ``@multi-condition`` or ``@rooms`` adds those."""
        if not self.path(corpus, model).exists():
            name, _, noisy = model.partition("@")
            config = union_torch.Config.load(*VARIANTS.get(name, (name,)))
            noises = [self.noise(f"wide/{noise}") for noise in WIDE] if noisy not in ("", "rooms") else []
            dev = read_manifest(self.manifest(corpus, "dev"))
            manifests = self.manifest(corpus, "train"), dev[:: len(dev) // 30 + 1] if name in VARIANTS else dev
            further = {"environments": noisy == "environments", "rooms": ["0.2-0.9"] * (noisy == "rooms")}
            system = train(config, *manifests, noises=noises, snrs_db=[10], **further)
            system.save(self.path(corpus, model))
        return union_torch.load(self.path(corpus, model))

    def test(
        self,
        corpus: str,
        model: str,
        methods: Sequence[str],
        noises: dict[str, Sequence[float]],
        rows: object = None,
        **options: object,
    ) -> Iterator[dict]:
        """Test each ``"SCORER"`` or ``"SCORER COMPENSATION"`` clean, and in each noise at its SNRs."""
        system = self.system(corpus, model)
        for scoring, *compensation in map(str.split, methods):
            for index, (name, snrs) in enumerate(noises.items()):
                trials = evaluate(
                    system,
                    rows or self.manifest(corpus, "test"),
                    scoring=[scoring],
                    compensation=compensation or None,
                    noises=[self.noise(name)],
                    snrs_db=snrs,
                    **{"clean": index == 0, "detect": self.detect} | options,
                )
                for row in summarize(trials, words=system.config.task == "words"):
                    yield {"corpus": corpus, "model": model} | row | ({} if row["snr_db"] is None else {"noise": name})


def recipe(name: str) -> ModuleType:
    """One of the scripts that train the built-in models."""
    with mock.patch.object(sys, "path", [str(Path(__file__).parents[1] / "recipes"), *sys.path]):
        return importlib.import_module(name)


def main(description: str, *suites: Callable[[Bench], Iterator[dict]], published: bool = True) -> None:
    named = {suite.__name__: suite for suite in suites}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", nargs="+", choices=named, default=list(named))
    parser.add_argument("--work", type=Path, default=Path(__file__).parent / "work")
    arguments = parser.parse_args()
    if "UNION_TORCH_DATA" not in os.environ:
        parser.error("set UNION_TORCH_DATA to the folder that holds the corpora; see docs/results/test-sets.md")
    bench = Bench(Path(os.environ["UNION_TORCH_DATA"]).resolve(), arguments.work)
    for name in arguments.only:
        report((RESULTS if published else arguments.work) / f"{name}.csv", list(named[name](bench)))
