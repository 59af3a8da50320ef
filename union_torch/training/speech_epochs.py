"""The epochs of ``EMTraining`` for a speech model: a flat start, and Gaussians that double between stages."""

from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from union_torch.config import TrainingConfig
from union_torch.decoding.graphs import one_state
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM
from union_torch.training.corpus import Batch
from union_torch.training.statistics import SpeechStatistics, flat_start, split_gaussians

if TYPE_CHECKING:
    from union_torch.training.em import EMTraining

_FIRST_FLOOR = 4.0
MIN_VARIANCE = 1e-6  # For a dimension that never changes, where a share of its variance is no floor.


class SpeechEpochs:
    def __init__(
        self,
        gmm: DiagonalGMM,
        settings: TrainingConfig,
        mean: Tensor,
        variance: Tensor,
        log_transitions: Tensor | None,
        seed: int,
    ) -> None:
        self._gmm = gmm
        self._settings = settings
        self._seed = seed
        self._given_transitions = log_transitions
        self._has_plain_graphs = False
        gaussians = gmm.means.shape[1]
        self.schedule = [1] * settings.initial_iterations
        while self.schedule[-1] < gaussians:
            self.schedule += [min(2 * self.schedule[-1], gaussians)] * settings.iterations
        flat_start(gmm, mean, self._variance_floor(variance, 0))

    def _variance_floor(self, variance: Tensor, epoch: int) -> Tensor:
        """The floor starts high and sinks during the first stage.

        Broad Gaussians keep the alignments soft until the means have spread out, which avoids many poor optima of a
        flat start. Relaxing a constraint cannot lower the likelihood, so EM stays monotonic.
        """
        remaining = max(0, 1 - (epoch + 1) / self._settings.initial_iterations)
        share = _FIRST_FLOOR**remaining * max(self._settings.variance_floor, 1e-9) ** (1 - remaining)
        return (variance * share).clamp_min(MIN_VARIANCE)

    def begin(self, module: "EMTraining") -> None:
        self._statistics = SpeechStatistics(self._gmm, module.log_transitions)

    def add(self, batch: Batch | tuple[()], _: int) -> None:
        if batch:
            graphs = batch.graphs
            if len(self._gmm.means) == 1:
                columns = batch.lengths.new_zeros(len(batch.lengths), 1)
                graphs = replace(_one_state(batch.inputs.device), columns=columns)
            self._has_plain_graphs = graphs.word_starts is None and graphs.num_states > 1
            self._statistics.add_speech(batch.inputs, batch.lengths, graphs)

    def end(self, module: "EMTraining") -> None:
        statistics = self._statistics
        statistics.add_up_ranks()
        epoch = module.current_epoch
        module.history.append(float(statistics.log_likelihood / statistics.frames.sum()))
        statistics.update(self._variance_floor(module.variance, epoch))
        if self._has_plain_graphs and (self._gmm.means - self._gmm.means[0]).square().le(1e-8 * module.variance).all():
            raise ValueError("these graphs treat all the classes alike, so none can part; give EMTraining an nn.HMM")
        now, upcoming = (self.schedule[min(index, len(self.schedule) - 1)] for index in (epoch, epoch + 1))
        if upcoming > now:
            targets = (statistics.frames / self._settings.frames_per_gaussian + 1e-3).floor().clamp_max(upcoming)
            split_gaussians(self._gmm, targets, torch.Generator().manual_seed(self._seed * 4099 + upcoming))

    def hand_back(self, log_transitions: Tensor | None) -> None:
        """Moving to a device made the module's buffer a copy of the caller's transitions."""
        if self._given_transitions is not None and log_transitions is not None:
            self._given_transitions.copy_(log_transitions)


@cache
def _one_state(device: torch.device) -> Graph:
    return one_state(0).to(device)
