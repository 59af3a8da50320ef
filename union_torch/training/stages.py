"""Stages of EM, which every kind of model goes through."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from union_torch.nn import DiagonalGMM
from union_torch.systems.model.model import Model
from union_torch.training.corpus import Corpus
from union_torch.training.data import Batches
from union_torch.training.em import EMTraining
from union_torch.training.fitting import Fitter


@dataclass
class Stages:
    """Trains the parts of one system. ``moments`` are the mean and variance of its features.

    ``first_means (classes, D)`` take the place of a flat start, if the speech has been aligned already.
    """

    system: Model
    fitter: Fitter
    moments: Sequence[Tensor]
    first_means: Tensor | None = None

    def em(self, stage: str, gmm: DiagonalGMM, corpus: Corpus, log_transitions: Tensor | None = None) -> None:
        settings = self.system.config.training
        if len(gmm.means) == 1:  # One Gaussian of every frame is found in one step.
            settings = replace(settings, initial_iterations=1)
        training = EMTraining(gmm, settings, self.moments[0], self.moments[1], log_transitions, self.fitter.seed)
        if self.first_means is not None and log_transitions is not None:
            gmm.means.data.copy_(self.first_means[:, None])
        self.fitter.fit(stage, training, Batches(corpus, None, False), len(training.schedule))
        gmm.to(self.fitter.job.device)
