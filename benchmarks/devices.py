"""What a GPU would be asked to do, found without one.

UNION_TORCH_DATA=FOLDER python benchmarks/devices.py [--only SUITE...] [--work DIR]
"""

import json
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from corpora import Bench, main
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

sys.path.insert(0, str(Path(__file__).parents[1]))  # Another package, spafe, installs a folder that is named tests.

from tests.gpu.simulator import Counts, simulated_gpu
from tests.gpu.steps import counting_steps
from union_torch import Config, Recognizer, cli, registry
from union_torch.config import preset_files
from union_torch.data import read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.kernels import backends
from union_torch.training import train, tuning
from union_torch.training.compensation_tables import trained_kind


class Counting(TorchDispatchMode):
    """Follows the bytes that operations make, until those are freed."""

    def __init__(self) -> None:
        super().__init__()
        self.held, self.peak, self._known = 0, 0, set()

    def __torch_dispatch__(self, operator, types, arguments, keywords=None):
        result = operator(*arguments, **keywords or {})
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if torch.is_tensor(leaf)):
            if storage._cdata not in self._known:
                self._known.add(storage._cdata)
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, storage._cdata, storage.nbytes())
        self.peak = max(self.peak, self.held)
        return result

    def _free(self, key: int, size: int) -> None:
        self._known.discard(key)
        self.held -= size


def device_calls(bench: Bench) -> Iterator[dict]:
    """In one batch of the default recogniser, on the simulated GPU."""
    speech = np.concatenate([row.read(8000) for row in read_manifest(bench.manifest("fsdd", "test"))[:20]])
    system = bench.system("fsdd", "digits")
    with simulated_gpu() as gpu:
        for detect, (count, seconds) in product((False, True), ((1, 2), (4, 2), (4, 14), (16, 2))):
            sounds = [speech[at * 4000 :][: seconds * 8000] for at in range(count)]
            for _ in range(2):
                gpu.take_counts()
                system.cuda().recognize_batch(sounds, 8000, detect=detect)
            yield {"detect": detect, "recordings": count, "seconds": seconds} | _totals([gpu.counts])


def _totals(counted: list[Counts]) -> dict[str, int]:
    """The most in any of them."""
    names = "operations", "waits", "blocking_copies", "copies"
    return {name: max(getattr(counts, name).total() for counts in counted) for name in names}


def main_job(bench: Bench) -> Iterator[dict]:
    """``train --config digits`` on FSDD, and then ``recognize``, on the CPU and on the simulated GPU."""
    train_on, dev, test = (str(bench.manifest("fsdd", split)) for split in ("train", "dev", "test"))
    for device, context in (("cpu", nullcontext), ("cuda", simulated_gpu)):
        model, texts = (bench.work / f"main-job-{device}.{suffix}" for suffix in ("safetensors", "jsonl"))
        with context():
            for command in (
                ["train", "--config", "digits", "--train", train_on, "--dev", dev, "--out", str(model)],
                ["recognize", str(model), test, "--json", "--out", str(texts)],
            ):
                assert cli.main([*command, "--device", device]) == 0
        found = [json.loads(line)["text"] for line in texts.read_text().splitlines()]
        right = [text == row.text for text, row in zip(found, read_manifest(test), strict=True)]
        yield {"device": device, "strings": len(right), "accuracy": round(100 * np.mean(right), 1)}


@contextmanager
def _as_on_a_gpu() -> Iterator[None]:
    """Tensors on the meta device go the way of Triton's kernels, none of which is started."""
    with (
        mock.patch("triton.runtime.KernelInterface.__getitem__", return_value=lambda *_, **__: None),
        mock.patch.object(backends, "obstacle", return_value=None),
        mock.patch.dict(backends._FASTEST, meta="triton"),
    ):
        yield


def peak_of_a_batch(compensation: str, seconds: float) -> dict[str, float]:
    """From waveforms to frame scores, on as many recordings as a GPU would be given."""
    needs = registry.compensators[compensation].needs
    log_mel = {"front_end.kind": "log-mel", "front_end.coefficients": None} if "log-mel" in needs else {}
    system = Recognizer(Config.load("digits", log_mel), DIGITS, environments=["a", "b"] * ("environments" in needs))
    if kind := trained_kind(compensation):
        spectra = [torch.randn(5000, 30)]
        system.learned.keep(compensation, kind.learn(system.info(), spectra, spectra))
    budget, overhead = system.pipeline(compensation=compensation).engine.budget(torch.device("cuda"), 1)
    pipeline, samples = system.to("meta").pipeline(compensation=compensation), round(seconds * 8000)
    waveforms = torch.empty(budget // (samples + overhead), samples, device="meta")
    with _as_on_a_gpu(), torch.no_grad(), Counting() as counting:
        pipeline.score(waveforms)
    return {"recordings": len(waveforms), "peak_gib": round(counting.peak / 2**30, 2)}


def device_memory(bench: Bench) -> Iterator[dict]:
    for name in registry.compensators:
        for seconds in (0.3, 15):
            yield {"compensation": name, "seconds": seconds} | peak_of_a_batch(name, seconds)


def training_steps(bench: Bench) -> Iterator[dict]:
    """Through Lightning's own loop, on a few FSDD strings. The steps that log the loss are counted apart."""
    rows = read_manifest(bench.manifest("fsdd", "train"))[::12]
    for preset in preset_files():
        short = {"training.initial_iterations": 2, "training.iterations": 1, "training.dev_share": 0.01}
        config = Config.load(preset, short | ({"units.dictionary": "letters"} if preset == "phones" else {}))
        config = config.replace({"gradient.epochs": min(2, config.gradient.epochs)})
        with simulated_gpu() as gpu, counting_steps(gpu) as steps, mock.patch.object(tuning, "_TRIALS", 3):
            train(config, rows, device="cuda")
        for kind in dict.fromkeys(step.kind for step in steps):
            counted = [step.counts for step in steps if step.kind == kind and not step.logs]
            yield {"preset": preset, "stage": kind, "steps": len(counted)} | _totals(counted)


if __name__ == "__main__":
    main(__doc__, main_job, device_calls, device_memory, training_steps)
