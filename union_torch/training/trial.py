"""A whole training and its use in a few seconds, on generated sound, to try a device."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from union_torch.config import Config
from union_torch.data import Noise, Utterance
from union_torch.data.audio import write_audio
from union_torch.systems import Recognizer
from union_torch.training.workflow import train

_RATE, _STRINGS, _TESTS = 8000, 40, 10
_GLIDES = {"up": (400, 900), "down": (900, 400), "level": (620, 620)}  # In Hz, for the lowest of three tones.
_SMALL = {"model.gaussians": 2, "training.speed_change": 0, "training.dev_share": 0.05, "detection.enabled": False}


def try_preset(device: torch.device) -> dict[str, float | bool]:
    """Train a small ``digits`` model on three whistled words, by EM and then MMI, and recognise them in white noise."""
    rng = np.random.default_rng(0)
    with TemporaryDirectory(prefix="union-torch-") as folder:
        rows = [_whistle(Path(folder, f"{index}.wav"), rng) for index in range(_STRINGS + _TESTS)]
        start, config = time.perf_counter(), Config.load("digits", _SMALL)
        system = train(config, rows[_TESTS:], device=device)
        spent = time.perf_counter() - start
        again = train(config, rows[_TESTS:], device=device) if device.type != "cpu" else None
        noise, sounds = Noise.parse("white", _RATE), [row.read(_RATE) for row in rows[:_TESTS]]
    assert isinstance(system, Recognizer)
    sounds = [sound + noise.draw(sound, 20, 0, rng) for sound in sounds]
    on_cpu, texts = ([one.text for one in system.to(where).recognize_batch(sounds, _RATE)] for where in ("cpu", device))
    figures = {
        "seconds to train": round(spent, 1),
        "strings right, %": 100 * sum(text == row.text for text, row in zip(texts, rows, strict=False)) / _TESTS,
    }
    if again is None:
        return figures
    same = all(map(torch.equal, system.cpu().state_dict().values(), again.state_dict().values()))
    return figures | {"answers as on the CPU": texts == on_cpu, "the same model from the same seed": same}


def _whistle(path: Path, rng: np.random.Generator) -> Utterance:
    words, parts = rng.choice(list(_GLIDES), rng.integers(1, 4)), [np.zeros(_RATE // 5)]
    for word in words:
        phase = 2 * np.pi * np.linspace(*_GLIDES[word], rng.integers(2400, 3200)).cumsum() * rng.uniform(0.97, 1.03)
        parts += [
            sum(np.sin(harmonic * phase / _RATE) for harmonic in (1, 2, 3)) * np.hanning(len(phase)) / 6,
            parts[0],
        ]
    sound = np.concatenate(parts)
    write_audio(path, (sound + rng.normal(0, 0.002, len(sound))).astype(np.float32), _RATE)
    return Utterance(path, " ".join(words))
