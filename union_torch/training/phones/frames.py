"""Training a phone network on the class of each frame, in distorted copies of aligned speech."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn.functional import nll_loss

from union_torch.functional.features import without_autocast
from union_torch.systems import Recognizer
from union_torch.training.corpus import Corpus
from union_torch.training.fitting import Fitter
from union_torch.training.metrics import log_train_loss
from union_torch.training.phones.alignment import Alignments, align
from union_torch.training.phones.distortions import Distortions
from union_torch.training.phones.muon import Muon
from union_torch.training.phones.sequences import SequenceLoss
from union_torch.training.phones.tape import Tape, TapeBatches

_WARM_UP, _WEIGHT_DECAY = 0.03, 0.05
_MOST_SOUNDS, _SAMPLED_BATCHES = 2000, 100


class _FrameTraining(LightningModule):
    """After a warm-up, the learning rate goes in a straight line from its peak to a share of that."""

    def __init__(
        self, system: Recognizer, distortions: Distortions, last_share: float, sequences: SequenceLoss | None = None
    ) -> None:
        super().__init__()
        self.network, self.distortions, self.sequences = system.acoustic_model.train(), distortions, sequences
        self._peak, self._last_share = system.config.gradient.learning_rate, last_share
        self._silence = system.num_classes - system.config.model.silence_states

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        spectra, classes = batch
        with without_autocast(self.device):
            heard = self.distortions(spectra, (classes >= self._silence).all(1))
        scores = self.network(heard, classes.new_full(classes.shape[:1], classes.shape[1])).float().log_softmax(-1)
        loss = nll_loss(scores.flatten(0, 1), classes.flatten())
        log_train_loss(self, loss, len(classes))
        return loss if self.sequences is None else loss + self.sequences(scores - self.network.log_prior, classes)

    def configure_optimizers(self) -> Any:
        hidden = {p for p in self.network.parameters() if p.dim() == 2 and p is not self.network.output.weight}
        matrices, others = ([p for p in self.network.parameters() if (p in hidden) == side] for side in (True, False))
        optimizer, steps = Muon(matrices, others, self._peak, _WEIGHT_DECAY), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / (_WARM_UP * steps), 1 - (1 - self._last_share) * step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_on_frames(system: Recognizer, corpus: Corpus, alignments: Alignments, fitter: Fitter) -> None:
    """Train the system's network on the alignments that are given, and then on its own."""
    system.acoustic_model.peaks.copy_(system.front_end.reference_levels)
    distortions, epochs = _distortions(system, corpus, fitter), system.config.gradient.epochs
    if first := (epochs + 1) // 4:  # A network that starts on the worst may learn to align badly.
        with _tape(system, corpus, alignments, 2 * fitter.seed + 1, hard=False) as tape:
            _fit("network", _FrameTraining(system, distortions, 1), tape, first, system, fitter)
        alignments = align(system.to(fitter.job.device).eval(), corpus, fitter.progress)
    distortions.hard = True
    with _tape(system, corpus, alignments, 2 * fitter.seed, hard=True) as tape:
        _fit("realigned", _FrameTraining(system, distortions, 0), tape, epochs - first, system, fitter)


def train_further(
    system: Recognizer, corpus: Corpus, noises: Iterable[np.ndarray], steady_epochs: int, fitter: Fitter
) -> None:
    """Another round for a trained network, on its own alignments, with recorded ``noises`` among the generated ones.

    After the epochs at a steady rate, the rate falls over the config's own, and MMI is added to the loss.
    """
    distortions = _distortions(system, corpus, fitter)
    distortions.hard = distortions.harder = True
    distortions.add_sounds(system.front_end, noises, fitter.seed)
    alignments = align(system.to(fitter.job.device).eval(), corpus, fitter.progress)
    with _tape(system, corpus, alignments, 2 * fitter.seed + 1, hard=True) as tape:
        if steady_epochs:
            _fit("steady", _FrameTraining(system, distortions, 1), tape, steady_epochs, system, fitter)
        tape.seed -= 1
        training = _FrameTraining(system, distortions, 0, SequenceLoss(tape.classes, system.num_classes))
        _fit("sequences", training, tape, system.config.gradient.epochs, system, fitter)


def _distortions(system: Recognizer, corpus: Corpus, fitter: Fitter) -> Distortions:
    corpus.fill_cache()
    corpus.as_waveforms().fill_cache()
    count = min(_MOST_SOUNDS, 4 * system.config.gradient.epochs * len(corpus))
    return Distortions(system.front_end, count, fitter.seed)


@contextmanager
def _tape(system: Recognizer, corpus: Corpus, alignments: Alignments, seed: int, *, hard: bool) -> Iterator[Tape]:
    """It also gives the system the durations and the shares that the classes have there."""
    _count_stays(system, alignments)
    with TemporaryDirectory(prefix="union-torch-") as folder:
        tape = Tape(system, corpus.as_waveforms(), alignments, Path(folder, "tape"), seed, hard)
        sampled = torch.cat([tape[0, index][1].flatten() for index in range(min(len(tape), _SAMPLED_BATCHES))])
        system.acoustic_model.log_prior.copy_((sampled.bincount(minlength=system.num_classes) + 1).log().log_softmax(0))
        yield tape


def _fit(stage: str, training: _FrameTraining, tape: Tape, epochs: int, system: Recognizer, fitter: Fitter) -> None:
    precision = system.config.gradient.precision
    fitter.fit(stage, training, TapeBatches(tape), epochs, precision=precision, gradient_clip_val=1.0)


def _count_stays(system: Recognizer, alignments: Alignments) -> None:
    counts, stays = np.zeros(system.durations.shape), np.ones((system.num_classes, 2))
    for classes, _ in (alignment for batch in alignments for alignment in batch):
        starts = np.flatnonzero(np.diff(classes, prepend=-1))
        frames = np.diff(starts, append=len(classes))
        np.add.at(counts, (classes[starts], frames.clip(max=counts.shape[1]) - 1), 1)
        np.add.at(stays, classes[starts], np.stack([frames - 1, np.ones_like(frames)], 1))
    system.durations.copy_(torch.tensor(counts))
    system.log_transitions.copy_(torch.tensor(stays).log().log_softmax(1))
