"""Training data as batches of like length, which are made when first needed and then kept on disk."""

import copy
import hashlib
import json
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch import _distributed
from union_torch._devices import send
from union_torch._lazy import LateImport
from union_torch._torch_state import standard_torch
from union_torch._writing import replacing
from union_torch.data import Noise, Room
from union_torch.graph import Graph
from union_torch.systems.model.model import Model
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Recording, in_room, read_sound
from union_torch.systems.sound.windows import group_by_length

soxr = LateImport("soxr")

# Part of every batch's name, and so of every checkpoint's. Change it only if the same settings give other features.
_FEATURES_VERSION = "0.1.0"
_MAX_TRELLIS = 500_000_000


class Batch(NamedTuple):
    """Padded ``inputs``, which are features ``(batch, frames, D)`` or waveforms ``(batch, samples)``, their
    ``lengths``, and the unweighted ``graphs`` of their words or speakers.
    """

    inputs: Tensor
    lengths: Tensor
    graphs: Graph

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "Batch":
        """A copy to a GPU never blocks, since Lightning asks that only of bare tensors."""
        if torch.device(device).type == "cuda":
            return self._each(lambda tensor: send(tensor, device))
        return self._each(lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def pin_memory(self) -> "Batch":
        return self._each(Tensor.pin_memory)

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Batch":
        graphs = Graph(**{name: change(tensor) for name, tensor in self.graphs.tensors().items()})
        return Batch(change(self.inputs), change(self.lengths), graphs)


class Augmentation(NamedTuple):
    """One way to hear every recording: at a speed, in a room, and with a noise whose SNRs take turns."""

    speed: float = 1.0
    noise: Noise | None = None
    snrs_db: Sequence[float] = ()
    room: Room | None = None


class Corpus(torch.utils.data.Dataset[Batch | tuple[()]]):
    """Each recording under each augmentation. An index of -1 gives an empty batch, with which shards are evened out.

    Args:
        system: Gives the front end and the graphs.
        recordings: As they were checked.
        batch_frames: Frames in a batch, padding included.
        cache: The folder for finished batches. A batch's name is a hash of all that went into it.
        augmentations: The ways in which each is heard.
        waveforms: Whether to give waveforms in place of features.
        seed: For the noise.
    """

    def __init__(
        self,
        system: Model,
        recordings: Sequence[Recording],
        batch_frames: int,
        cache: Path,
        augmentations: Sequence[Augmentation] = (Augmentation(),),
        *,
        waveforms: bool = False,
        seed: int = 0,
    ) -> None:
        self._system, self._front_end = system, copy.deepcopy(system.front_end).cpu()
        self._chain = SignalChain(system)
        self._cache, self._waveforms, self._seed = cache, waveforms, seed
        self._items = [
            (recording, augmentation)
            for recording in recordings
            for augmentation in augmentations
            if recording.samples / augmentation.speed >= samples_needed(system, recording) + (augmentation.speed != 1)
        ]
        lengths = [round(recording.samples / augmentation.speed) for recording, augmentation in self._items]
        self._groups = group_by_length(lengths, batch_frames * self._front_end.hop_length)
        model = system.config.model
        settings = [
            _FEATURES_VERSION,
            system.config.front_end.fingerprint(),
            model.states,
            model.silence_states,
            system.labels,
        ]
        settings += filter(None, [*(name for name, _ in self._chain.stages), system.units_fingerprint])
        self._settings = _digest(json.dumps([*settings, waveforms, seed]).encode(), save(self._front_end.state_dict()))

    def __len__(self) -> int:
        return len(self._groups)

    def as_waveforms(self) -> "Corpus":
        """The same batches, with waveforms in place of features."""
        other = copy.copy(self)
        vars(other).update(_waveforms=True, _settings=_digest(self._settings.encode(), b"waveforms"))
        return other

    def recordings(self, index: int) -> list[Recording]:
        return [self._items[member][0] for member in self._groups[index]]

    def key(self, index: int) -> str:
        items = (self._items[member] for member in self._groups[index])
        members = [(recording.digest, recording.truth, _describe(augmentation)) for recording, augmentation in items]
        return _digest(json.dumps([self._settings, members]).encode())

    def __getitem__(self, index: int) -> Batch | tuple[()]:
        return () if index < 0 else self.batch(index)

    @standard_torch(grad=False)
    def batch(self, index: int) -> Batch:
        path = self._cache / f"{self.key(index)}.safetensors"
        try:
            tensors = load(path.read_bytes())
        except (FileNotFoundError, SafetensorError):
            tensors = self._make([self._items[member] for member in self._groups[index]])
            with replacing(path, scratch=True) as temporary:
                temporary.write_bytes(save({name: tensor.contiguous() for name, tensor in tensors.items()}))
        return Batch(tensors.pop("inputs"), tensors.pop("lengths"), Graph(**tensors))

    def fill_cache(self) -> None:
        """Make all the batches, sharing them among the processes, and wait for the others."""
        _distributed.unshard([len(self.batch(index)) for index in _distributed.shard(range(len(self)))])

    def _make(self, items: Sequence[tuple[Recording, Augmentation]]) -> dict[str, Tensor]:
        sounds = [torch.tensor(self._chain(self._augmented(*item))) for item in items]
        inputs, lengths = pad_sequence(sounds, batch_first=True), torch.tensor([len(sound) for sound in sounds])
        if not self._waveforms:
            inputs, lengths = self._front_end(inputs, lengths)
        graphs = Graph.stack([self._system.truth_graph(recording.truth) for recording, _ in items])
        return {"inputs": inputs, "lengths": lengths, **graphs.tensors()}

    def _augmented(self, recording: Recording, augmentation: Augmentation) -> np.ndarray:
        sound = read_sound(self._chain, recording)
        if augmentation.speed != 1:
            sound = soxr.resample(sound.T, augmentation.speed, 1).T
        if augmentation.room is not None:
            rng = np.random.default_rng([self._seed, int(recording.digest, 16), round(1000 * augmentation.speed)])
            sound = in_room(sound, augmentation.room, int(rng.integers(1 << 30)), rng)
            sound = sound if self._chain.stages else sound[[rng.integers(len(sound))]]
        if augmentation.noise is None:
            return sound
        rng = np.random.default_rng([self._seed, int(recording.digest, 16)])
        return sound + augmentation.noise.draw_channels(
            sound, rng.choice(augmentation.snrs_db), int(rng.integers(1 << 30)), rng
        )


def samples_needed(system: Model, recording: Recording) -> int:
    return system.front_end.frame_length + (system.min_frames(recording.truth) - 1) * system.front_end.hop_length


def long_enough(system: Model, recordings: Sequence[Recording], *, cover_labels: bool = True) -> list[Recording]:
    """Leave out, with a warning, the recordings that are silent or too short for their words."""
    for recording in recordings:
        if recording.samples // system.front_end.hop_length * system.min_frames(recording.truth) > _MAX_TRELLIS:
            raise ValueError(
                f"{recording.utterance} is too long to train on: its frames times the states of its words pass "
                f"{_MAX_TRELLIS:,}; cut it into sentences with start and end"
            )
    fits = [recording.samples >= samples_needed(system, recording) for recording in recordings]
    kept = [recording for recording, fit in zip(recordings, fits, strict=True) if fit]
    words = system.config.task == "words"
    covered = {label for recording in kept for label in system.labels_in(recording.truth)}
    if lost := [label for label in system.labels if label not in covered and cover_labels]:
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


def _describe(augmentation: Augmentation) -> tuple[object, ...]:
    speed, noise, snrs_db, room = augmentation
    return speed, noise and noise.fingerprint, list(snrs_db), *([room.fingerprint] if room else [])


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:32]
