"""The stage that trains a small ``digits`` model on sound in memory, by EM and then MMI, and recognises with it."""

import time
from dataclasses import dataclass, field
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from union_torch.data import Noise, Utterance
from union_torch.doctor.lines import Checks, InapplicableError, WrongResultError

_RATE, _STRINGS, _TESTS = 8000, 40, 20
_GLIDES = {"up": (400, 900), "down": (900, 400), "level": (620, 620)}  # In Hz, for the lowest of three tones.
_SMALL = {"model.gaussians": 2, "training.speed_change": 0, "training.dev_share": 0.05, "detection.enabled": False}
_LEAST_RIGHT = 0.8
_NEEDED = ("pytorch_lightning", "rich", "safetensors", "torchaudio", "yaml")


@dataclass(frozen=True)
class _Whistled(Utterance):
    """A row that holds its sound, so that no library of audio files is needed."""

    sound: np.ndarray = field(kw_only=True, compare=False, repr=False)

    def read_channels(self, sample_rate: int | None = None, channel: int | None = None) -> tuple[np.ndarray, int]:
        return self.sound[None], _RATE


def checks(device: torch.device) -> Checks:
    if missing := [name for name in _NEEDED if not find_spec(name)]:
        raise InapplicableError(f"it needs {', '.join(missing)}")
    return {f"digits on {device}": partial(_try_preset, device)}


def _try_preset(device: torch.device) -> str:
    from union_torch.config import Config
    from union_torch.systems import Recognizer
    from union_torch.training import train

    rng = np.random.default_rng(0)
    rows = [_whistle(number, rng) for number in range(_TESTS + _STRINGS)]
    noise = Noise.parse("white", _RATE)
    sounds = [row.sound + noise.draw(row.sound, 20, 0, rng) for row in rows[:_TESTS]]

    def trained(where: torch.device | str) -> Recognizer:
        system = train(Config.load("digits").unchecked(_SMALL), rows[_TESTS:], device=where)
        assert isinstance(system, Recognizer)
        return system

    def texts(system: Recognizer, where: torch.device | str) -> list[str]:
        return [result.text for result in system.to(where).recognize_batch(sounds, _RATE)]

    def right(found: list[str]) -> int:
        return sum(text == row.text for text, row in zip(found, rows, strict=False))

    began = time.perf_counter()
    system = trained(device)
    seconds = time.perf_counter() - began
    answers = texts(system, device)
    summary = f"{right(answers)} of {_TESTS} strings right, after {seconds:.0f} s of compiling and training"
    if right(answers) < _LEAST_RIGHT * _TESTS:
        raise WrongResultError(summary)
    if device.type == "cpu":
        return summary
    if answers != texts(system, "cpu"):
        raise WrongResultError(f"{summary}, but the same model gives other answers on the CPU")
    if not all(map(torch.equal, system.state_dict().values(), trained(device).state_dict().values())):
        raise WrongResultError(f"{summary}, but the same seed gives another model")
    on_cpu = right(texts(trained("cpu"), "cpu"))
    if right(answers) < on_cpu - 1:
        raise WrongResultError(f"{summary}, but {on_cpu} when trained on the CPU")
    return f"{summary}; {on_cpu} when trained on the CPU; the same answers on both, and the same model twice"


def _whistle(number: int, rng: np.random.Generator) -> _Whistled:
    words, pause = rng.choice(list(_GLIDES), rng.integers(1, 4)), np.zeros(_RATE // 5)
    parts = [pause]
    for word in words:
        phase = 2 * np.pi * np.linspace(*_GLIDES[word], rng.integers(2400, 3200)).cumsum() * rng.uniform(0.97, 1.03)
        tones = sum(np.sin(harmonic * phase / _RATE) for harmonic in (1, 2, 3))
        parts += [tones * np.hanning(len(phase)) / 6, pause]
    sound = np.concatenate(parts)
    sound += rng.normal(0, 0.002, len(sound))
    return _Whistled(Path(f"whistle {number}"), " ".join(words), sound=sound.astype(np.float32))
