"""Aligned speech laid end to end, and the rows of equal length that a network is trained on."""

import copy
import hashlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader

from union_torch.functional import reverberate
from union_torch.systems.model.model import Model
from union_torch.training.corpus import Corpus
from union_torch.training.data import Shards
from union_torch.training.phones.alignment import Alignments
from union_torch.training.phones.generated_rooms import random_room

_ROW_SECONDS = (0.48, 0.96, 1.92, 3.07, 3.07, 3.07, 3.07)
_SILENT = 0.05  # The share of the rows that have no words.
_IN_ROOM, _CLIPPED = 0.5, 0.04
_MOST_ROOMS = 2000
_SHORTEST_WORD_SECONDS = 0.2
_FADE_SECONDS = 0.003  # On each side of a cut, which would otherwise click.


class Tape(torch.utils.data.Dataset[tuple[Tensor, Tensor]]):
    """Gives log mel spectra ``(rows, frames, channels)`` and their classes, for an index of epoch and batch.

    Most rows are running speech at a random tempo. In others, words are cut out, slowed, and set apart by pauses, as
    commands are said. An epoch has as many frames as the corpus.

    Args:
        system: Gives the front end, the classes of silence and the size of a batch.
        corpus: Of waveforms.
        alignments: Of its batches.
        path: A file to hold the sound, which need not fit in memory.
        seed: For the rows.
        hard: Whether half of them are heard in a generated room, and a few are clipped.

    Attributes:
        apart: The share of the rows that have words said apart.
    """

    apart = 0.3

    def __init__(
        self, system: Model, corpus: Corpus, alignments: Alignments, path: Path, seed: int, hard: bool
    ) -> None:
        self._front_end = front_end = copy.deepcopy(system.front_end).cpu()
        hop, frame_seconds = front_end.hop_length, front_end.hop_length / system.sample_rate
        items = [item for batch in alignments for item in batch]
        offsets = np.cumsum([0, *(len(item.classes) for item in items)])
        self.classes = np.concatenate([item.classes for item in items])
        self._margin = (front_end.frame_length - hop) // 2
        self._hops = np.memmap(path, np.float16, "w+", shape=(len(self.classes), hop))  # The middle of each frame.
        for start, end, sound in zip(offsets, offsets[1:], _levelled(corpus), strict=False):
            self._hops[start:end] = sound[self._margin :][: (end - start) * hop].reshape(-1, hop)
        self._fade = np.minimum(1, np.arange(hop) / (_FADE_SECONDS * system.sample_rate)).astype(np.float32)
        self._words = np.concatenate([item.words + offset for item, offset in zip(items, offsets, strict=False)])
        self._silent = silent = self.classes >= system.num_classes - system.config.model.silence_states
        self._pauses = np.flatnonzero(silent & np.roll(silent, 2) & np.roll(silent, -2))
        # A word that already has a pause beside it sounds most like one that is said alone.
        starts, ends = self._words.T
        worth = (1 + 2 * silent[starts - 1]) * (1 + 3 * silent[ends % len(silent)])
        self._worth = np.cumsum(worth * np.where((ends - starts) * frame_seconds < _SHORTEST_WORD_SECONDS, 0.01, 1))
        self._rate, self._batch_frames, self.seed = 1 / frame_seconds, system.config.gradient.batch_frames, seed
        rng, rooms = np.random.default_rng(seed), min(_MOST_ROOMS, 20 * len(self)) * hard
        self._rooms = torch.tensor(np.array([random_room(system.sample_rate, rng) for _ in range(rooms)]))
        self.fingerprint = hashlib.sha256("".join(map(corpus.key, range(len(corpus)))).encode()).hexdigest()

    def __len__(self) -> int:
        return math.ceil(len(self.classes) / self._batch_frames)

    @torch.no_grad()
    def __getitem__(self, index: tuple[int, int]) -> tuple[Tensor, Tensor]:
        rng = np.random.default_rng([self.seed, *index])
        frames = round(rng.choice(_ROW_SECONDS) * self._rate)
        places, times = zip(*(self._row(frames, rng) for _ in range(-(-self._batch_frames // frames))), strict=True)
        sounds = pad_sequence([self._sound(own) for own in places], batch_first=True)
        spectra = self._front_end.log_mel(self._harder(sounds, rng) if len(self._rooms) else sounds)[0]
        rows, at = torch.arange(len(spectra))[:, None], torch.tensor(np.stack(times))
        stretched = spectra[rows, at.long()].lerp(spectra[rows, at.long() + 1], at.frac().float()[..., None])
        classes = [self.classes[own[when.round().astype(int)]] for own, when in zip(places, times, strict=True)]
        return stretched, torch.tensor(np.stack(classes)).long()

    def _row(self, frames: int, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Some places on the tape, and where among them each of the row's frames lies."""
        kind, anywhere = rng.random() if len(self._pauses) else 1, int(rng.integers(len(self.classes)))
        running = kind > _SILENT + self.apart
        times = np.arange(frames) * (np.exp(rng.normal(-0.02, 0.11)) if running else rng.uniform(0.6, 1.1))
        needed = int(times[-1]) + 2
        if running:
            places = anywhere + np.arange(needed)
        else:
            places = self._pause(anywhere, needed) if kind < _SILENT else self._words_apart(needed, rng)
        return places % len(self.classes), times

    def _sound(self, places: np.ndarray) -> Tensor:
        """A waveform that has a frame for each of these places on the tape."""
        hops, cuts = self._hops[places].astype(np.float32), np.flatnonzero(np.diff(places) != 1)
        hops[cuts] *= self._fade[::-1]
        hops[cuts + 1] *= self._fade
        extra = self._front_end.frame_length - hops.shape[1]
        return torch.tensor(np.pad(hops.ravel(), (self._margin, extra - self._margin), "reflect"))

    def _harder(self, sounds: Tensor, rng: Generator) -> Tensor:
        """Some of the rows in a room, and a few clipped."""
        rows, rooms = len(sounds), self._rooms
        if len(inside := np.flatnonzero(rng.random(rows) < _IN_ROOM)):
            sounds[inside] = reverberate(sounds[inside], rooms[rng.integers(len(rooms), size=len(inside))])
        for row in np.flatnonzero(rng.random(rows) < _CLIPPED):
            limit = float(sounds[row].abs().max()) * rng.uniform(0.1, 0.6)
            sounds[row].clamp_(-limit, limit)
        return sounds

    def _words_apart(self, frames: int, rng: Generator) -> np.ndarray:
        pieces, pause = list[np.ndarray](), rng.choice([0.08, 0.08, 0.3]) * self._rate
        while sum(map(len, pieces)) < frames:
            first = np.searchsorted(self._worth, rng.random() * self._worth[-1])
            start, end = self._words[max(0, first - rng.choice([0, 0, 0, 1, 2])), 0], self._words[first, 1]
            # Take in the real onset and decay, where there are any.
            start -= self._silent[max(0, start - 3) : start][::-1].cumprod().sum()
            end += self._silent[end : end + 6].cumprod().sum()
            before, after = rng.exponential(pause, 2).astype(int) * (rng.random(2) < 0.8)
            pieces += [self._pause(start, before), np.arange(start, end), self._pause(end, after)]
        return np.concatenate(pieces)[:frames]

    def _pause(self, near: int, frames: int) -> np.ndarray:
        return self._pauses[(np.searchsorted(self._pauses, near) + np.arange(frames)) % len(self._pauses)]


def _levelled(corpus: Corpus) -> Iterator[np.ndarray]:
    for index in range(len(corpus)):
        waveforms, lengths, _ = corpus.batch(index)
        for waveform, length in zip(waveforms.numpy(), lengths, strict=True):
            yield waveform[:length] / (10 * np.quantile(np.abs(waveform[:length]), 0.95) + 1e-4)


class _Epochs(Shards):
    def __iter__(self) -> Iterator[tuple[int, int]]:  # type: ignore[override]
        for index in super().__iter__():
            yield self.epoch, index


class TapeBatches(LightningDataModule):
    """The loader over a tape."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def train_dataloader(self) -> DataLoader:
        sampler = _Epochs(len(self.tape), True)
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return DataLoader(self.tape, None, sampler=sampler, generator=torch.Generator(), pin_memory=on_gpu)

    def fingerprint(self) -> str:
        return self.tape.fingerprint
