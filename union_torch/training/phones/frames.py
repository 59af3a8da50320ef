"""Training a phone network on the class of each frame, in distorted copies of aligned speech."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule
from torch import Tensor
from torch.nn.functional import cross_entropy

from union_torch.functional.features import without_autocast
from union_torch.nn import PhoneNetwork
from union_torch.systems import Recognizer
from union_torch.training.corpus import Corpus
from union_torch.training.fitting import Fitter
from union_torch.training.phones.alignment import Alignments, align
from union_torch.training.phones.distortions import Distortions
from union_torch.training.phones.muon import Muon
from union_torch.training.phones.tape import Tape, TapeBatches

_WARM_UP, _WEIGHT_DECAY = 0.03, 0.05
_MOST_SOUNDS, _SAMPLED_BATCHES = 2000, 100


class _FrameTraining(LightningModule):
    """After a warm-up, the learning rate goes in a straight line from its peak to a share of that."""

    def __init__(self, network: PhoneNetwork, distortions: Distortions, peak: float, last_share: float) -> None:
        super().__init__()
        self.network, self.distortions, self._peak, self._last_share = network.train(), distortions, peak, last_share

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        spectra, classes = batch
        with without_autocast(self.device):
            heard = self.distortions(spectra)
        logits = self.network(heard, classes.new_full(classes.shape[:1], classes.shape[1]))
        loss = cross_entropy(logits.flatten(0, 1), classes.flatten())
        self.log("train_loss", loss, prog_bar=True, batch_size=len(classes))
        return loss

    def configure_optimizers(self) -> Any:
        hidden = {p for p in self.network.parameters() if p.dim() == 2 and p is not self.network.output.weight}
        matrices, others = ([p for p in self.network.parameters() if (p in hidden) == side] for side in (True, False))
        optimizer, steps = Muon(matrices, others, self._peak, _WEIGHT_DECAY), self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min((step + 1) / (_WARM_UP * steps), 1 - (1 - self._last_share) * step / steps)
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_on_frames(system: Recognizer, corpus: Corpus, alignments: Alignments | None, fitter: Fitter) -> None:
    """Train the system's network on the alignments that are given, and then on its own.

    A network that was trained before needs none.
    """
    network, settings, sounds = system.acoustic_model, system.config.gradient, corpus.as_waveforms()
    network.peaks.copy_(system.front_end.reference_levels)
    corpus.fill_cache()
    sounds.fill_cache()
    count = min(_MOST_SOUNDS, 4 * settings.epochs * len(corpus))
    distortions = Distortions(system.front_end, count, fitter.seed)

    def fit(stage: str, alignments: Alignments, epochs: int, last_share: int) -> None:
        _count_stays(system, alignments)
        with TemporaryDirectory(prefix="union-torch-") as folder:
            distortions.hard = hard = not last_share  # A network that starts on the worst may learn to align badly.
            tape = Tape(system, sounds, alignments, Path(folder, "tape"), 2 * fitter.seed + last_share, hard)
            sampled = torch.cat([tape[0, index][1].flatten() for index in range(min(len(tape), _SAMPLED_BATCHES))])
            network.log_prior.copy_((sampled.bincount(minlength=system.num_classes) + 1).log().log_softmax(0))
            training = _FrameTraining(network, distortions, settings.learning_rate, last_share)
            fitter.fit(stage, training, TapeBatches(tape), epochs, precision=settings.precision, gradient_clip_val=1.0)

    first = 0 if alignments is None else (settings.epochs + 1) // 4
    if alignments is not None and first:
        fit("network", alignments, first, last_share=1)
    if alignments is None or first:
        alignments = align(system.to(fitter.job.device).eval(), corpus, fitter.progress)
    fit("realigned", alignments, settings.epochs - first, last_share=0)


def _count_stays(system: Recognizer, alignments: Alignments) -> None:
    counts, stays = np.zeros(system.durations.shape), np.ones((system.num_classes, 2))
    for classes, _ in (alignment for batch in alignments for alignment in batch):
        starts = np.flatnonzero(np.diff(classes, prepend=-1))
        frames = np.diff(starts, append=len(classes))
        np.add.at(counts, (classes[starts], frames.clip(max=counts.shape[1]) - 1), 1)
        np.add.at(stays, classes[starts], np.stack([frames - 1, np.ones_like(frames)], 1))
    system.durations.copy_(torch.tensor(counts))
    system.log_transitions.copy_(torch.tensor(stays).log().log_softmax(1))
