"""The Lightning data module."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler

from union_torch import _distributed
from union_torch._files import PathLike
from union_torch._torch_state import standard_torch
from union_torch.functional.features import lower_median, masked_mean
from union_torch.functional.spectra import pauses
from union_torch.systems.model.model import Model
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import (
    Manifest,
    Recording,
    check_recordings,
    in_own_labels,
    read_rows,
    read_sound,
)
from union_torch.training.corpus import Augmentation, Batch, Corpus, long_enough

_CALIBRATION_RECORDINGS, _CALIBRATION_SECONDS = 1000, 30
_FLOOR_QUANTILE = 0.9


class Shards(DistributedSampler[int]):
    """This process's batches. All processes get equally many, so that none waits for another's gradients forever.

    With ``shuffle``, the order changes each epoch and a few batches are repeated. Without it each batch comes exactly
    once, and empty ones fill up. It asks for the rank only when it is read, after any trainer has started.
    """

    def __init__(self, batches: int, shuffle: bool, seed: int = 0) -> None:
        self.batches, self.shuffle, self.seed, self.epoch = batches, shuffle, seed, 0

    def __len__(self) -> int:
        return math.ceil(self.batches / _distributed.ranks())

    def __iter__(self) -> Iterator[int]:
        size = len(self) * _distributed.ranks()
        if self.shuffle:
            order = np.resize(np.random.default_rng([self.seed, self.epoch]).permutation(self.batches), size).tolist()
        else:
            order = [*range(self.batches), *[-1] * (size - self.batches)]
        # Lazily, since a resumed trainer sets the epoch only after it starts this.
        yield from _distributed.shard(order)


class ReadingAhead(DataLoader):
    """Makes the next batch while this one is used. It takes a thread, as a forked worker could not use the GPU."""

    def __iter__(self) -> Iterator[Any]:  # type: ignore[override]
        batches = super().__iter__()
        device = torch.cuda.current_device() if torch.cuda.is_initialized() else -1  # A new thread starts on GPU 0.
        with ThreadPoolExecutor(1, initializer=torch.cuda.set_device, initargs=(device,)) as pool:
            coming = pool.submit(next, batches, None)
            while (batch := coming.result()) is not None:
                coming = pool.submit(next, batches, None)
                yield batch


class Batches(LightningDataModule):
    """Loaders over corpora."""

    def __init__(self, train: Corpus, dev: Corpus | None, shuffle: bool, seed: int = 0) -> None:
        super().__init__()
        self.corpora, self.shuffle, self.seed = (train, dev), shuffle, seed

    def train_dataloader(self) -> DataLoader:
        return self._loader(self.corpora[0], self.shuffle)

    def val_dataloader(self) -> DataLoader | list[DataLoader]:
        return self._loader(self.corpora[1], False) if self.corpora[1] else []

    def _loader(self, corpus: Corpus, shuffle: bool) -> DataLoader:
        # A loader draws a seed for each epoch; with its own generator, it leaves that of the caller alone.
        sampler = Shards(len(corpus), shuffle, self.seed)
        if self.trainer is not None and self.trainer.strategy.root_device.type == "cuda":
            return ReadingAhead(corpus, None, sampler=sampler, collate_fn=_pinned, generator=torch.Generator())
        return DataLoader(corpus, None, sampler=sampler, collate_fn=_as_it_is, generator=torch.Generator())

    def fingerprint(self) -> str:
        keys = (corpus.key(index) for corpus in self.corpora if corpus for index in range(len(corpus)))
        return hashlib.sha256("".join(keys).encode()).hexdigest()


class SpeechData(Batches):
    """Manifests as batches for ``EMTraining`` or ``GradientTraining``, under a trainer of your own.

    It checks every recording at once. An untrained system also has its level normalisation set from the data.

    Args:
        system: The system that will be trained.
        train: A manifest, or its rows.
        dev: The data for validation, if any.
        for_gradients: Whether to shuffle, and use the batch size for gradient training. If the filter bank is
            learnt, the batches then hold waveforms.
        cache: A folder in which to keep the features. A temporary one if omitted.
        seed: For the order of the batches.

    Attributes:
        mean: The mean of the features, ``(D,)``.
        variance: Their variance.
    """

    @standard_torch(grad=False)
    def __init__(
        self,
        system: Model,
        train: Manifest,
        dev: Manifest | None = None,
        *,
        for_gradients: bool = False,
        cache: PathLike | None = None,
        seed: int = 0,
    ) -> None:
        problems: list[str] = []
        normalize = system.config.text.normalize
        rows, dev_rows = (
            [] if part is None else read_rows(part, system.truth_column, problems, not normalize)
            for part in (train, dev)
        )
        found = check_recordings(SignalChain(system), in_own_labels(system, [*rows, *dev_rows], normalize), problems)
        recordings = long_enough(system, found[: len(rows)], cover_labels=False)
        if not system.front_end.reference_levels.any():
            calibrate_levels(system, recordings)
        self.mean, self.variance = feature_moments(system, recordings)
        self._temporary = TemporaryDirectory(prefix="union-torch-")
        folder = Path(self._temporary.name if cache is None else cache)
        train_corpus, dev_corpus = (
            make_corpus(system, part, folder, augmentations, for_gradients, seed)
            for part, augmentations in ((recordings, speeds(system)), (found[len(rows) :], [Augmentation()]))
        )
        super().__init__(train_corpus, dev_corpus, for_gradients, seed)


def speeds(system: Model) -> list[Augmentation]:
    change = system.config.training.speed_change
    return [Augmentation(speed) for speed in dict.fromkeys((1.0, 1 - change, 1 + change))]


def make_corpus(
    system: Model,
    recordings: Sequence[Recording],
    cache: Path,
    augmentations: Sequence[Augmentation],
    for_gradients: bool = False,
    seed: int = 0,
) -> Corpus:
    config = system.config
    frames = config.gradient.batch_frames if for_gradients else config.training.batch_frames
    waveforms = for_gradients and config.front_end.learn_filters
    return Corpus(system, recordings, frames, cache, augmentations, waveforms=waveforms, seed=seed)


@torch.no_grad()
def calibrate_levels(system: Model, recordings: Sequence[Recording]) -> None:
    front_end = system.front_end
    peaks = torch.cat([front_end.peak_levels(*front_end.log_mel(sound)) for sound in _sample(system, recordings)])
    front_end.reference_levels.copy_(lower_median(peaks, 0)[0])
    floors = []
    for sound in _sample(system, recordings):
        log_mel, lengths = front_end.log_mel(sound[None])
        log_mel = front_end.normalize(log_mel, front_end.level(log_mel, lengths))
        floors.append(masked_mean(log_mel, pauses(log_mel, lengths))[0])
    front_end.reference_noise.copy_(torch.cat(floors).quantile(_FLOOR_QUANTILE, dim=0))


@torch.no_grad()
def feature_moments(system: Model, recordings: Sequence[Recording]) -> tuple[Tensor, Tensor]:
    features = (system.front_end(sound)[0].double().cpu() for sound in _sample(system, recordings))
    parts = [(torch.tensor([len(part)]), part.mean(0), part.var(0, correction=0)) for part in features]
    counts, means, variances = (torch.stack(column) for column in zip(*parts, strict=True))
    mean = (counts * means).sum(0) / counts.sum()
    return mean, (counts * (variances + (means - mean).square())).sum(0) / counts.sum()


def _sample(system: Model, recordings: Sequence[Recording]) -> Iterator[Tensor]:
    """A bounded, even sample, which is the same in every process."""
    chain = SignalChain(system)
    for recording in recordings[:: math.ceil(len(recordings) / _CALIBRATION_RECORDINGS)]:
        sound = chain(read_sound(chain, recording)[:, : _CALIBRATION_SECONDS * system.sample_rate])
        yield torch.tensor(sound, device=system.device)


def _as_it_is(batch: object) -> object:
    return batch


def _pinned(batch: Any) -> object:
    return batch.pin_memory() if isinstance(batch, Batch) else batch
