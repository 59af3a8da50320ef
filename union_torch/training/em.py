"""Baum-Welch training as a Lightning module."""

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from union_torch.systems.base import System
from union_torch.training.corpus import Batch
from union_torch.training.statistics import Statistics, flat_start, split_gaussians

_FIRST_FLOOR = 4.0
_MIN_VARIANCE = 1e-6  # For a dimension that never changes, where a share of its variance is no floor.


class EMTraining(LightningModule):
    """One epoch is one EM iteration. The Gaussians double between stages, as far as each class's data allows.

    Args:
        system: The system to train, from a flat start.
        mean: The mean of all the features, ``(D,)``.
        variance: Their variance.
        seed: For the directions in which Gaussians split.

    Attributes:
        schedule: The most Gaussians for a class in each epoch.
        history: The mean log-likelihood of a frame at the start of each finished epoch.
    """

    variance: Tensor

    def __init__(self, system: System, mean: Tensor, variance: Tensor, seed: int = 0) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.system, self.seed, self.settings = system, seed, system.config.training
        self.statistics = Statistics(system.gmm)
        self.register_buffer("variance", variance)
        self.schedule = [1] * self.settings.initial_iterations
        while self.schedule[-1] < system.config.model.gaussians:
            self.schedule += [min(2 * self.schedule[-1], system.config.model.gaussians)] * self.settings.iterations
        self.history: list[float] = []
        flat_start(system.gmm, mean, self._variance_floor(0))

    def _variance_floor(self, epoch: int) -> Tensor:
        """The floor starts high and sinks during the first stage.

        Broad Gaussians keep the alignments soft until the means have spread out, which avoids many poor optima of a
        flat start. Relaxing a constraint cannot lower the likelihood, so EM stays monotonic.
        """
        remaining = max(0, 1 - (epoch + 1) / self.settings.initial_iterations)
        share = _FIRST_FLOOR**remaining * max(self.settings.variance_floor, 1e-9) ** (1 - remaining)
        return (self.variance * share).clamp_min(_MIN_VARIANCE)

    @property
    def _log_transitions(self) -> Tensor | None:
        return getattr(self.system, "log_transitions", None)

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        return []

    def on_train_epoch_start(self) -> None:
        self.statistics.reset()

    def training_step(self, batch: Batch) -> None:
        self.statistics.add(self.system.gmm, self._log_transitions, *batch)

    def transfer_batch_to_device(self, batch: Batch, device: torch.device, dataloader_idx: int) -> Batch:
        return Batch(batch.features.to(device), batch.lengths.to(device), batch.graphs.to(device))

    def on_train_epoch_end(self) -> None:
        for total in self.statistics.buffers():
            total.copy_(self.trainer.strategy.reduce(total, reduce_op="sum"))
        frames = self.statistics.counts.sum(1)
        self.history.append(float(self.statistics.log_likelihood / frames.sum()))
        self.statistics.update(self.system.gmm, self._log_transitions, self._variance_floor(self.current_epoch))
        now, upcoming = self.schedule[self.current_epoch], self.schedule[self.current_epoch :][:2][-1]
        if upcoming > now:
            targets = (frames / self.settings.frames_per_gaussian).floor().clamp_max(upcoming)
            split_gaussians(self.system.gmm, targets, torch.Generator().manual_seed(self.seed * 4099 + upcoming))
