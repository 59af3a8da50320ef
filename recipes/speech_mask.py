"""Train the network that tells which cells of a spectrum the speech dominates.

    python recipes/speech_mask.py DATA WORK SOUNDS [--steps N] [--start WEIGHTS]

DATA holds librispeech/, speechocean/, an4/ and sounds/. SOUNDS is what more_sounds.py made.
The weights are written to WORK/speech-mask.safetensors.
"""

from argparse import ArgumentParser
from pathlib import Path

import numpy as np
import soxr
import torch
from english import write_manifests
from safetensors.torch import load_file, save_file
from speech_detector import split_sounds
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits
from torchaudio.functional import fftconvolve

from union_torch._progress import track
from union_torch.data import read_audio, read_manifest
from union_torch.data.folders import find_audio
from union_torch.data.rooms import Room
from union_torch.nn.mask_network import MaskNetwork
from union_torch.systems.sound import low_band, speech_mask
from union_torch.training.phones.generated_noise import random_sound
from union_torch.training.phones.muon import Muon
from union_torch.training.phones.recorded_noise import variations

DEV_AMBIENCES = ("boat", "city")  # Kept out, to tune what uses the mask.
RATE, ROWS, SAMPLES = 8000, 24, 20_480


def tape(sounds: list[np.ndarray], rng: np.random.Generator, rooms: float) -> Tensor:
    """Sounds end to end at one level, each at a speed of its own, and a share of them in a room."""
    room, heard = Room.parse("0.15-0.7", RATE), []
    for sound in sounds:
        sound = torch.tensor(soxr.resample(sound, rng.uniform(0.88, 1.12), 1))
        if rng.random() < rooms:
            sound = fftconvolve(sound, torch.tensor(room.draw(1, 0, rng)[0]))
        heard.append(sound / (sound.std() + 1e-9))
    return torch.cat(heard)


def with_gaps(speech: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Pauses at its quietest moments, as between commands."""
    energy = np.square(speech[: len(speech) // 160 * 160]).reshape(-1, 160).mean(1)
    cuts = [at + energy[at : at + 25].argmin() for at in range(0, len(energy), 25) if rng.random() < 0.3]
    return np.concatenate([np.pad(part, (0, rng.integers(3000))) for part in np.split(speech, 160 * np.int64(cuts))])


def stretches(source: Tensor, rows: int = ROWS) -> Tensor:
    return source.unfold(0, SAMPLES, 1)[torch.randint(len(source) - SAMPLES, (rows,))]


def decibels(low: float, high: float) -> Tensor:
    return 10 ** (torch.empty(ROWS, 1).uniform_(low, high) / 20)


def scene(speech: Tensor, generated: Tensor, recorded: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The power spectra of a mixture, of its speech and of its noise, through a microphone's uneven response."""
    kind, voice = torch.rand(ROWS, 1), stretches(speech)
    crowd = stretches(speech, 8 * ROWS).view(8, ROWS, -1).sum(0) / 8**0.5
    noise = torch.where(kind < 0.45, stretches(generated), torch.where(kind < 0.9, stretches(recorded), crowd / 1.5))
    noise = noise * decibels(-20, 8) * (torch.rand(ROWS, 1) < 0.93) + stretches(generated) * decibels(-45, -15)
    power = low_band.low_power(torch.stack([voice + noise, voice, noise]), RATE)
    colour = torch.nn.functional.interpolate(torch.randn(ROWS, 1, 6), low_band.BINS, mode="linear").exp()
    return (power * colour).unbind()


def train(speech: Tensor, generated: Tensor, recorded: Tensor, steps: int, start: Path | None) -> MaskNetwork:
    """The target is the speech's share of each cell, so the log-odds are a cautious estimate of its SNR."""
    network = speech_mask.make_network()
    if start is not None:
        network.load_state_dict(load_file(start))
    matrices = [own for own in network.parameters() if own.dim() == 2 and min(own.shape) > 8]
    others = [own for own in network.parameters() if own not in set(matrices)]
    optimizer = Muon(matrices, others, 0.006 if start is None else 0.003, 0.05)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 100, 1 - step / steps))
    for _ in track(range(steps), "Training", True):
        mixture, voice, noise = scene(speech, generated, recorded)
        voice, noise = voice @ network.filters, noise @ network.filters
        log_odds = network(mixture, torch.full((ROWS,), mixture.shape[1]))
        optimizer.zero_grad()
        binary_cross_entropy_with_logits(log_odds, voice / (voice + noise + 1e-12)).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    return network


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("sounds", type=Path)
    parser.add_argument("--steps", type=int, default=15_000)
    parser.add_argument("--start", type=Path, help="weights to go on from")
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    torch.manual_seed(0)
    write_manifests(arguments.data, arguments.work, [])
    speech = tape(
        [with_gaps(row.read(RATE), rng) for row in read_manifest(arguments.work / "train.csv")[::3]], rng, 0.2
    )
    generated = tape([random_sound(4 * RATE, RATE, rng).astype(np.float32) for _ in range(2500)], rng, 0.2)
    paths = [path for path in split_sounds(arguments.data)["train"] if path.stem not in DEV_AMBIENCES]
    sounds = (read_audio(path, RATE)[0] for path in 4 * paths + 2 * find_audio(arguments.sounds))
    recorded = tape(list(variations(sounds, 4 * RATE, RATE, rng)), rng, 0.2)
    weights = train(speech, generated, recorded, arguments.steps, arguments.start).state_dict()
    save_file({name: tensor.half() for name, tensor in weights.items()}, arguments.work / "speech-mask.safetensors")
