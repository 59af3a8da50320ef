"""Independent answers to test against, and a spy on the back ends."""

import itertools
import os
import random
import subprocess
import sys
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import union_torch.functional as F
from union_torch.data import read_manifest
from union_torch.kernels import backends

INF = float("inf")
SMALL_DIGITS = {"model.gaussians": 2, "gradient.epochs": 0, "training.dev_share": 0.05}
SMALL_SPEAKERS = {"model.gaussians": 4}
QUICK = {**SMALL_DIGITS, "training.initial_iterations": 3, "training.iterations": 1, "training.speed_change": 0}
TINY_NETWORK = {"model.hidden": 32, "gradient.epochs": 3, "gradient.learning_rate": 0.01}


class Backend:
    """Calls ``union_torch.functional`` with one back end, on its device, and returns the results on the CPU."""

    def __init__(self, name, monkeypatch):
        self.name, self.ran = name, set()
        self.device = "cuda" if name == "triton" and torch.cuda.is_available() else "cpu"
        self.interpreted = name == "triton" and self.device == "cpu"  # And slow, so some tests shrink.
        if reason := backends.obstacle(name, torch.device(self.device)):
            (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)
        for other in {"reference", "cpu", name}:
            for path in Path(backends.__file__).parent.glob(f"*/{other}.py"):
                self._spy(other, backends.implementation(path.parent.name, other), monkeypatch)

    def _spy(self, name, module, monkeypatch):
        entries = {"forward", "backward", "viterbi", "log_union", "gmm_union", "hmm_forward", "max_union", "advance"}
        for entry in entries & vars(module).keys():
            monkeypatch.setattr(module, entry, partial(self._record, name, getattr(module, entry)))

    def _record(self, name, function, *arguments):
        self.ran.add(name)
        return function(*arguments)

    def assert_ran(self):
        assert self.ran == {self.name}

    def __getattr__(self, function):
        def move(value):
            return value.to(self.device) if hasattr(value, "to") else value

        def call(*arguments, **keywords):
            keywords = {name: move(value) for name, value in keywords.items()}
            result = getattr(F, function)(*map(move, arguments), **keywords, backend=self.name)
            return type(result)(*(part.cpu() for part in result)) if isinstance(result, tuple) else result.cpu()

        return call


def needed(module):
    """A module that a GPU image may lack. The test is skipped without it, except in CI."""
    return import_module(module) if os.environ.get("CI") else pytest.importorskip(module)


def enumerate_union(scores, max_order):
    scores, streams = scores.double(), scores.shape[-1]
    subsets = (list(itertools.combinations(range(streams), streams - order)) for order in range(max_order + 1))
    return torch.stack([scores[..., torch.tensor(kept)].sum(-1).logsumexp(-1) for kept in subsets], -1)


def enumerate_gmm_union(features, means, log_variances, log_weights, streams, max_order, stream_offsets=None):
    normal = torch.distributions.Normal(means.double(), (log_variances.double() / 2).exp())
    per_dimension = normal.log_prob(features.double()[..., None, None, :])
    scores = torch.stack([part.sum(-1) for part in per_dimension.split(streams, -1)], -1)
    if stream_offsets is not None:
        scores = scores - stream_offsets.double()[..., None, None, :]
    return (log_weights.double()[..., None] + enumerate_union(scores, max_order)).logsumexp(-2)


def enumerate_paths(emissions, initial, transitions, final):
    """Every path through a dense HMM, and its score."""
    frames, states = emissions.shape
    paths = torch.tensor(list(itertools.product(range(states), repeat=frames)))
    steps = transitions.double()[paths[:, :-1], paths[:, 1:]].sum(1)
    ends = initial.double()[paths[:, 0]] + final.double()[paths[:, -1]]
    return paths, emissions.double()[torch.arange(frames), paths].sum(1) + steps + ends


def random_gmm(classes, gaussians, size, batch=()):
    shape = (*batch, classes, gaussians, size)
    return torch.randn(shape), 0.5 * torch.randn(shape), torch.randn(shape[:-1]).log_softmax(-1)


def assert_close(actual, expected, tolerance=1e-4):
    expected = torch.as_tensor(expected).double()
    torch.testing.assert_close(actual.double(), expected, atol=tolerance, rtol=tolerance / 10)


def assert_same_with_gradients(function, standard, inputs, tolerance=1e-4):
    """Compare two functions' values, and their gradients under a random weighting of the outputs."""
    inputs = [tensor.detach().requires_grad_() for tensor in inputs]
    actual, expected = function(*inputs), standard(*inputs)
    assert_close(actual, expected, tolerance)
    weights = torch.randn(actual.shape)
    gradients = (
        torch.autograd.grad((output * weights).sum(), inputs, materialize_grads=True) for output in (actual, expected)
    )
    for found, wanted in zip(*gradients, strict=True):
        assert_close(found, wanted, 5 * tolerance)


def run_python(code, **environment):
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def speak(manifest, voices, strings, seed=0):
    """Synthetic digit strings. eSpeak carries state from one to the next, so only a new process repeats them."""
    for module in ("espeakng_loader", "soundfile", "soxr"):
        needed(module)
    run_python(f"""
from pathlib import Path
from numpy.random import default_rng
from union_torch.data import synthetic, write_manifest
path = Path({str(manifest)!r})
write_manifest(path, synthetic.synthesize(path.with_suffix(""), {voices}, {strings}, default_rng({seed})))
""")
    return read_manifest(manifest)


_SPLINTERS = [
    *"\"',;\t\n\r{}[]:|&*!-#\\\0 ~\ufeff²٣é",
    *["1e999", "nan", "-1", "9" * 5000, "null", "\\ud800", "audio", "[" * 50, "2001-13-45", "---\n", "? ", "<<: "],
    *["*a", "&a ", *(f"!!{tag} " for tag in ("python/object", "binary", "timestamp", "int", "bool", "float", "set"))],
]


def mutations(seeds, count):
    """Seeded files, each a few cuts, copies, insertions and stray bytes away from one of the seeds."""
    rng = random.Random(0)
    for _ in range(count):
        seed = rng.choice(seeds)
        data = bytearray(seed if isinstance(seed, bytes) else seed.encode())
        for _ in range(rng.randint(1, 4)):
            start, other = rng.randint(0, len(data)), rng.randint(0, len(data))
            choices = [rng.choice(_SPLINTERS).encode(), data[other : other + 20], rng.randbytes(1), b""]
            data[start : start + rng.choice([0, 0, 1, 3, 30])] = rng.choices(choices, [6, 2, 1, 2])[0]
        yield bytes(data)


@cache
def _voice():
    from huggingface_hub import hf_hub_download
    from piper import PiperVoice

    name = "en/en_US/ljspeech/medium/en_US-ljspeech-medium"
    return PiperVoice.load(*(hf_hub_download("rhasspy/piper-voices", f"{name}.{end}") for end in ("onnx", "onnx.json")))


@cache
def said(text, pitch=1):
    """Words in a Piper voice, at 16 kHz, with no silence at either end and a deviation of 0.05. It needs ``hub``."""
    import soxr
    from piper import SynthesisConfig

    (chunk,) = _voice().synthesize(f"{text}.", SynthesisConfig(length_scale=1.15, noise_scale=0, noise_w_scale=0))
    sound = soxr.resample(chunk.audio_float_array, pitch * chunk.sample_rate, 16_000)
    first, last = np.flatnonzero(abs(sound) > 0.02 * abs(sound).max())[[0, -1]]
    return 0.05 * sound[first:last] / sound[first:last].std()


def in_a_row(*parts):
    """Sounds at 16 kHz, and pauses of so many seconds, over a faint hiss."""
    sound = np.concatenate([part if np.ndim(part) else np.zeros(round(16_000 * part)) for part in parts])
    return (sound + np.random.default_rng(0).normal(0, 3e-4, len(sound))).astype(np.float32)


def listen(stream, sound, size):
    """The results, and for each the samples that had been given when it came."""
    found = [
        (result, at + size) for at in range(0, len(sound), size) for result in stream.accept(sound[at : at + size])
    ]
    return [*found, *((result, len(sound)) for result in stream.finish())]
