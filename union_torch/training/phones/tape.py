"""Aligned speech laid end to end, and the rows of equal length that a network is trained on."""

import hashlib
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader

from union_torch.systems.model.model import Model
from union_torch.training.corpus import Corpus
from union_torch.training.data import Shards
from union_torch.training.phones.alignment import Alignments

_ROW_SECONDS = (0.48, 0.96, 1.92, 3.07, 3.07, 3.07, 3.07)
_APART, _SILENT = 0.25, 0.03  # The shares of the rows that have words said apart, and no words.
_SHORTEST_WORD_SECONDS = 0.2


class Tape(torch.utils.data.Dataset[tuple[Tensor, Tensor]]):
    """Gives spectra ``(rows, frames, channels)`` and their classes, for an index of epoch and batch.

    Most rows are running speech at a random tempo. In others, words are cut out, slowed, and set apart by pauses, as
    commands are said. An epoch has as many frames as the corpus.

    Args:
        system: Gives the frame rate, the classes of silence and the size of a batch.
        corpus: Of log mel spectra.
        alignments: Of its batches.
        path: A file to hold the spectra, which need not fit in memory.
        seed: For the rows.
    """

    def __init__(self, system: Model, corpus: Corpus, alignments: Alignments, path: Path, seed: int) -> None:
        frame_seconds = system.front_end.hop_length / system.sample_rate
        items = [item for batch in alignments for item in batch]
        offsets = np.cumsum([0, *(len(item.classes) for item in items)])
        self.classes = np.concatenate([item.classes for item in items])
        self._spectra = np.memmap(path, np.float16, "w+", shape=(len(self.classes), corpus.batch(0).inputs.shape[2]))
        for offset, spectrum in zip(offsets, _levelled(corpus), strict=False):
            self._spectra[offset : offset + len(spectrum)] = spectrum
        self._words = np.concatenate([item.words + offset for item, offset in zip(items, offsets, strict=False)])
        self._silent = silent = self.classes >= system.num_classes - system.config.model.silence_states
        self._pauses = np.flatnonzero(silent & np.roll(silent, 2) & np.roll(silent, -2))
        # A word that already has a pause beside it sounds most like one that is said alone.
        starts, ends = self._words.T
        worth = (1 + 2 * silent[starts - 1]) * (1 + 3 * silent[ends % len(silent)])
        self._worth = np.cumsum(worth * np.where((ends - starts) * frame_seconds < _SHORTEST_WORD_SECONDS, 0.01, 1))
        self._rate, self._batch_frames, self.seed = 1 / frame_seconds, system.config.gradient.batch_frames, seed
        self.fingerprint = hashlib.sha256("".join(map(corpus.key, range(len(corpus)))).encode()).hexdigest()

    def __len__(self) -> int:
        return math.ceil(len(self.classes) / self._batch_frames)

    def __getitem__(self, index: tuple[int, int]) -> tuple[Tensor, Tensor]:
        rng, size = np.random.default_rng([self.seed, *index]), len(self.classes)
        frames = round(rng.choice(_ROW_SECONDS) * self._rate)
        places = np.stack([self._row(frames, rng) for _ in range(math.ceil(self._batch_frames / frames))])
        low, high = (torch.tensor(self._spectra[(places.astype(int) + step) % size]).float() for step in (0, 1))
        classes = self.classes[places.round().astype(int) % size]
        return low.lerp(high, torch.tensor(places % 1).float()[..., None]), torch.tensor(classes).long()

    def _row(self, frames: int, rng: Generator) -> np.ndarray:
        """The place on the tape of each frame."""
        kind, anywhere = rng.random() if len(self._pauses) else 1, int(rng.integers(len(self.classes)))
        if kind < _SILENT:
            return self._pause(anywhere, frames)
        if kind > _SILENT + _APART:
            return anywhere + np.arange(frames) * np.exp(rng.normal(-0.02, 0.11))
        pieces = list[np.ndarray]()
        while sum(map(len, pieces)) < frames:
            first = np.searchsorted(self._worth, rng.random() * self._worth[-1])
            start, end = self._words[max(0, first - rng.choice([0, 0, 0, 1, 2])), 0], self._words[first, 1]
            # Take in the real onset and decay, where there are any.
            start -= self._silent[max(0, start - 3) : start][::-1].cumprod().sum()
            end += self._silent[end : end + 6].cumprod().sum()
            before, after = rng.exponential(0.1 * self._rate, 2).astype(int) * (rng.random(2) < 0.8)
            word = np.arange(start, end - 0.5, rng.uniform(0.6, 1.1))
            pieces += [self._pause(start, before)[::-1], word, self._pause(end, after)]
        return np.concatenate(pieces)[:frames]

    def _pause(self, near: int, frames: int) -> np.ndarray:
        return self._pauses[(np.searchsorted(self._pauses, near) + np.arange(frames)) % len(self._pauses)]


def _levelled(corpus: Corpus) -> Iterator[np.ndarray]:
    for index in range(len(corpus)):
        spectra, lengths, _ = corpus.batch(index)
        for spectrum, length in zip(spectra, lengths, strict=True):
            yield (spectrum[:length] - spectrum[:length].logsumexp(1).quantile(0.9)).numpy()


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
