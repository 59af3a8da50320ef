"""The epochs of ``EMTraining`` for an ``HMM``."""

import math
from collections.abc import Iterator
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, cast

from pytorch_lightning import Trainer
from torch.utils.data import DistributedSampler

from union_torch.nn import HMM
from union_torch.nn.fitting.baum_welch import BaumWelch
from union_torch.nn.fitting.sequences import Labelled, LoaderReader, in_batches

if TYPE_CHECKING:
    from union_torch.training.em import EMTraining


class HMMEpochs:
    def __init__(self, hmm: HMM, seed: int, tolerance: float, warm_start: bool) -> None:
        self._hmm = hmm
        self._seed = seed
        self._tolerance = tolerance
        self._warm_start = warm_start

    def start(self, trainer: Trainer, history: list[float]) -> None:
        """Survey the data. A run that resumes does so again, so that a checkpoint need hold none of it."""
        self._loader = cast(Any, trainer.train_dataloader)
        self._reader = LoaderReader(self._hmm, self._loader)
        self._training = BaumWelch(self._hmm, self._seed, self._tolerance, history)
        count = trainer.num_training_batches
        self._items = 0
        batches = islice(self._loader, None if count == math.inf else int(count))
        for padded in in_batches(self._hmm, chain.from_iterable(map(self._sequences, batches))):
            self._training.survey(padded)
        self._reader.check_lengths()
        self._training.start(keep_parameters=self._warm_start or bool(history))
        self._training.fit_costs()
        self._is_whole = False
        trainer.should_stop = self._training.has_converged

    def on_host(self, batch: Any) -> Iterator[Any]:
        """Lightning and DDP do not look inside an iterator, so the batch's lengths stay where they cost no wait."""
        return iter([batch])

    def begin(self, _: "EMTraining") -> None:
        self._is_whole = False

    def add(self, batch: Iterator[Any], index: int) -> None:
        if index == 0:
            self._is_whole = True
            self._items = 0
        if self._is_whole:  # An epoch that resumes midway has lost its earlier sums, and so changes nothing.
            for padded in in_batches(self._hmm, self._sequences(next(batch))):
                self._training.add(padded)

    def end(self, module: "EMTraining") -> None:
        if self._is_whole:
            self._training.update()
            self._training.fit_costs()
            module.trainer.should_stop |= self._training.has_converged

    def _sequences(self, batch: Any) -> list[Labelled]:
        """A distributed sampler repeats items to give every process as many. EM must count each once."""
        sequences = self._reader.unpack(batch)
        batcher = getattr(self._loader, "batch_sampler", None)
        sampler = getattr(batcher or self._loader, "sampler", None)
        if not isinstance(sampler, DistributedSampler):
            return sequences
        share = range(sampler.rank, len(sampler.dataset), sampler.num_replicas)  # type: ignore[arg-type]
        left = max(0, len(share) - self._items)
        self._items += len(sequences) if batcher else 1
        return sequences[:left] if batcher or not left else sequences
