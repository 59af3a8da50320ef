"""Baum-Welch training as a Lightning module."""

from dataclasses import replace
from functools import cache
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from union_torch.config import TrainingConfig
from union_torch.decoding.graphs import one_state
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM
from union_torch.training.corpus import Batch
from union_torch.training.statistics import Statistics, flat_start, split_gaussians

_FIRST_FLOOR = 4.0
MIN_VARIANCE = 1e-6  # For a dimension that never changes, where a share of its variance is no floor.


class EMTraining(LightningModule):
    """One epoch is one EM iteration. The Gaussians double between stages, as far as each class's data allows.

    Args:
        gmm: The mixtures to train in place, from a flat start. One with a single class takes every frame.
        settings: The schedule and the floors.
        mean: The mean of all the features, ``(D,)``.
        variance: Their variance.
        log_transitions: A recogniser's, to train in place too.
        seed: For the directions in which Gaussians split.

    Attributes:
        schedule: The most Gaussians for a class in each epoch. Its length is the ``max_epochs`` to train for.
        history: The mean log-likelihood of a frame at the start of each finished epoch.
    """

    variance: Tensor
    log_transitions: Tensor | None
    statistics: Statistics  # No buffers, or DDP would overwrite each rank's with the first's.

    def __init__(
        self,
        gmm: DiagonalGMM,
        settings: TrainingConfig,
        mean: Tensor,
        variance: Tensor,
        log_transitions: Tensor | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.gmm, self.settings, self.seed, self._given_transitions = gmm, settings, seed, log_transitions
        self.register_buffer("variance", variance)
        self.register_buffer("log_transitions", log_transitions)
        # DDP needs a parameter to train, and checkpoints are only saved while an optimizer counts steps.
        self.clock = nn.Parameter(torch.zeros(()))
        self.schedule, gaussians = [1] * settings.initial_iterations, gmm.means.shape[1]
        while self.schedule[-1] < gaussians:
            self.schedule += [min(2 * self.schedule[-1], gaussians)] * settings.iterations
        self.history: list[float] = []
        flat_start(gmm, mean, self._variance_floor(0))

    def _variance_floor(self, epoch: int) -> Tensor:
        """The floor starts high and sinks during the first stage.

        Broad Gaussians keep the alignments soft until the means have spread out, which avoids many poor optima of a
        flat start. Relaxing a constraint cannot lower the likelihood, so EM stays monotonic.
        """
        remaining = max(0, 1 - (epoch + 1) / self.settings.initial_iterations)
        share = _FIRST_FLOOR**remaining * max(self.settings.variance_floor, 1e-9) ** (1 - remaining)
        return (self.variance * share).clamp_min(MIN_VARIANCE)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.SGD([self.clock], lr=0)

    def on_train_epoch_start(self) -> None:
        self.statistics = Statistics(self.gmm, self.log_transitions)

    def training_step(self, batch: Batch | tuple[()]) -> None:
        if batch:
            graphs = batch.graphs
            if len(self.gmm.means) == 1:
                graphs = replace(_one_state(self.device), columns=batch.lengths.new_zeros(len(batch.lengths), 1))
            self.statistics.add(batch.inputs, batch.lengths, graphs)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        self.statistics.add_up_ranks()
        frames, epoch = self.statistics.frames, self.current_epoch
        self.history.append(float(self.statistics.log_likelihood / frames.sum()))
        self.log("log_likelihood", self.history[-1], prog_bar=True)
        self.statistics.update(self._variance_floor(epoch))
        now, upcoming = (self.schedule[min(index, len(self.schedule) - 1)] for index in (epoch, epoch + 1))
        if upcoming > now:
            targets = (frames / self.settings.frames_per_gaussian + 1e-3).floor().clamp_max(upcoming)
            split_gaussians(self.gmm, targets, torch.Generator().manual_seed(self.seed * 4099 + upcoming))

    def on_fit_end(self) -> None:
        if self._given_transitions is not None and self.log_transitions is not None:
            self._given_transitions.copy_(self.log_transitions)  # Moving to a device made the buffer a copy.

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["history"] = self.history

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.history = checkpoint["history"]


@cache
def _one_state(device: torch.device) -> Graph:
    return one_state(0).to(device)
