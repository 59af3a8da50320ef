"""Training data as batches of like length, which are made when first needed and then kept on disk."""

import copy
import hashlib
import json
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soxr
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch import __version__
from union_torch._files import replacing
from union_torch.data import Noise
from union_torch.graph import Graph
from union_torch.systems.base import System, bucket
from union_torch.systems.survey import Recording, read_sound


class Batch(NamedTuple):
    """Padded ``inputs``, which are features ``(batch, frames, D)`` or waveforms ``(batch, samples)``, their
    ``lengths``, and the unweighted ``graphs`` of their words or speakers.
    """

    inputs: Tensor
    lengths: Tensor
    graphs: Graph

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Batch":
        return Batch(self.inputs.to(device), self.lengths.to(device), self.graphs.to(device))


class Version(NamedTuple):
    """One way to hear every recording: at a speed, and with a noise whose SNRs take turns."""

    speed: float = 1.0
    noise: Noise | None = None
    snrs_db: Sequence[float] = ()


class Corpus(torch.utils.data.Dataset[Batch | tuple[()]]):
    """Each recording in each version. An index of -1 gives an empty batch, with which shards are evened out.

    Args:
        system: Gives the front end and the graphs.
        recordings: As the survey found them.
        batch_frames: Frames in a batch, padding included.
        cache: The folder for finished batches. A batch's name is a hash of all that went into it.
        versions: The versions.
        waveforms: Whether to give waveforms in place of features.
        seed: For the noise.
    """

    def __init__(
        self,
        system: System,
        recordings: Sequence[Recording],
        batch_frames: int,
        cache: Path,
        versions: Sequence[Version] = (Version(),),
        *,
        waveforms: bool = False,
        seed: int = 0,
    ) -> None:
        self._system, self._front_end = system, copy.deepcopy(system.front_end).cpu()
        self._cache, self._waveforms, self._seed = cache, waveforms, seed
        self._items = [
            (recording, version)
            for recording in recordings
            for version in versions
            if recording.samples / version.speed >= samples_needed(system, recording) + (version.speed != 1)
        ]
        lengths = [round(recording.samples / version.speed) for recording, version in self._items]
        self._groups = bucket(lengths, batch_frames * self._front_end.hop_length)
        model = system.config.model
        settings = __version__, asdict(system.config.front_end), model.states, model.silence_states, system.labels
        self._settings = _digest(json.dumps([*settings, waveforms, seed]).encode(), save(self._front_end.state_dict()))

    def __len__(self) -> int:
        return len(self._groups)

    def key(self, index: int) -> str:
        items = (self._items[member] for member in self._groups[index])
        members = [(recording.digest, recording.truth, _describe(version)) for recording, version in items]
        return _digest(json.dumps([self._settings, members]).encode())

    def __getitem__(self, index: int) -> Batch | tuple[()]:
        return () if index < 0 else self.batch(index)

    def batch(self, index: int) -> Batch:
        path = self._cache / f"{self.key(index)}.safetensors"
        try:
            tensors = load(path.read_bytes())
        except (FileNotFoundError, SafetensorError):
            tensors = self._make([self._items[member] for member in self._groups[index]])
            with replacing(path) as temporary:
                temporary.write_bytes(save({name: tensor.contiguous() for name, tensor in tensors.items()}))
        return Batch(tensors.pop("inputs"), tensors.pop("lengths"), Graph(**tensors))

    @torch.no_grad()
    def _make(self, items: Sequence[tuple[Recording, Version]]) -> dict[str, Tensor]:
        sounds = [torch.tensor(self._hear(*item)) for item in items]
        inputs, lengths = pad_sequence(sounds, batch_first=True), torch.tensor([len(sound) for sound in sounds])
        if not self._waveforms:
            inputs, lengths = self._front_end(inputs, lengths)
        graphs = Graph.stack([self._system._truth_graph(recording.truth) for recording, _ in items])
        return {"inputs": inputs, "lengths": lengths, **graphs._tensors()}

    def _hear(self, recording: Recording, version: Version) -> np.ndarray:
        sound = read_sound(self._system, recording)
        if version.speed != 1:
            sound = soxr.resample(sound, version.speed, 1)
        if version.noise is None:
            return sound
        rng = np.random.default_rng([self._seed, int(recording.digest, 16)])
        return sound + version.noise.draw(sound, rng.choice(version.snrs_db), int(rng.integers(1 << 30)), rng)


def samples_needed(system: System, recording: Recording) -> int:
    return system.front_end.frame_length + (system._min_frames(recording.truth) - 1) * system.front_end.hop_length


def long_enough(system: System, recordings: Sequence[Recording], *, cover_labels: bool = True) -> list[Recording]:
    """Leave out, with a warning, the recordings that are silent or too short for their words."""
    fits = [recording.samples >= samples_needed(system, recording) for recording in recordings]
    kept = [recording for recording, fit in zip(recordings, fits, strict=True) if fit]
    words = system.config.task == "words"
    seen = Counter(label for recording in kept for label in (recording.truth.split() if words else [recording.truth]))
    if lost := [label for label in system.labels if label not in seen and cover_labels]:
        advice = f"too short for {system.config.model.states} states; lower model.states" if words else "silent"
        raise ValueError(f"every recording of the {'word' if words else 'speaker'} {lost[0]!r} is {advice}")
    if short := [str(recording.utterance) for recording, fit in zip(recordings, fits, strict=True) if not fit]:
        names = ", ".join(short[:3]) + (", ..." if len(short) > 3 else "")
        if not kept:
            raise ValueError(f"every recording is too short or silent: {names}")
        warnings.warn(
            f"{len(short)} of {len(recordings)} recordings are too short or silent, and are left out: {names}",
            stacklevel=2,
        )
    return kept


def _describe(version: Version) -> tuple[object, ...]:
    noise = version.noise
    return version.speed, noise and noise.fingerprint, list(version.snrs_db)


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
