"""The stages of training that each kind of system goes through."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from union_torch import _distributed
from union_torch.decoding.durations import word_state_visits
from union_torch.functional import viterbi
from union_torch.nn import DiagonalGMM
from union_torch.nn.networks import BandNetworks
from union_torch.systems import Recognizer, SpeakerIdentifier
from union_torch.systems.loading import AnyModel
from union_torch.systems.model.acoustic_models import make_gmm
from union_torch.training.adaptation.means import accumulate, copy_classes, map_means
from union_torch.training.corpus import Corpus
from union_torch.training.data import Batches
from union_torch.training.em import MIN_VARIANCE, EMTraining
from union_torch.training.fitting import Fitter
from union_torch.training.gradient import GradientTraining

_ALIGNER_GAUSSIANS = 4
_DURATION_BATCHES = 200  # Plenty for a histogram.


@dataclass
class Stages:
    """Trains the parts of one system. ``moments`` are the mean and variance of its features.

    ``first_means (classes, D)`` take the place of a flat start, if the speech has been aligned already.
    """

    system: AnyModel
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

    def speakers(self, stage: str, gmm: DiagonalGMM, corpus: Corpus) -> None:
        config = self.system.config
        background = make_gmm(config, 1, gmm.streams)
        self.em(f"{stage}-background", background, corpus)
        if config.model.enrollment == "map":
            copy_classes(background, slice(None), gmm.to(self.fitter.job.device), slice(None))
            map_means(accumulate(gmm, None, corpus), config.model.relevance)
        else:
            self.em(stage, gmm, corpus)
            copy_classes(background, slice(None), gmm, slice(-1, None))

    def words(self, corpus: Corpus) -> DiagonalGMM | None:
        """Train the Gaussians, or for another kind of model return Gaussians that align for it."""
        system, model = self.system, self.system.acoustic_model
        assert isinstance(system, Recognizer)
        streams = system.front_end.streams
        gmm = model if isinstance(model, DiagonalGMM) else DiagonalGMM(system.num_classes, _ALIGNER_GAUSSIANS, streams)
        self.em("words", gmm, corpus, system.log_transitions)
        system.to(self.fitter.job.device)
        occupancy = _record_durations(system, gmm, corpus)
        if isinstance(model, BandNetworks):
            model.log_prior.copy_((occupancy + 1).log().log_softmax(0))
            self.em("density", model.density, corpus)
        return None if gmm is model else gmm

    def adaptive(self, train: Callable[[Recognizer, Corpus, int, Tensor], None], corpus: Corpus, rounds: int) -> None:
        """A few rounds of adaptive training after EM. They are short, and keep no checkpoints."""
        system = self.system
        assert isinstance(system, Recognizer)
        floor = (self.moments[1] * system.config.training.variance_floor).clamp_min(MIN_VARIANCE)
        train(system, corpus, rounds, floor.to(system.device))

    def gradients(self, data: Batches, aligner: DiagonalGMM | None) -> None:
        settings = self.system.config.gradient
        assert isinstance(self.system, Recognizer | SpeakerIdentifier)
        training = GradientTraining(self.system, aligner=aligner)
        self.fitter.fit("gradients", training, data, settings.epochs, settings.patience, precision=settings.precision)


@torch.no_grad()
def _record_durations(system: Recognizer, gmm: DiagonalGMM, corpus: Corpus) -> Tensor:
    """Fill the histograms of state durations from the best paths, and return the frames of each class."""
    durations, occupancy = system.durations.zero_(), torch.zeros_like(system.durations[:, 0])
    for index in _distributed.shard(range(0, len(corpus), len(corpus) // _DURATION_BATCHES + 1)):
        features, lengths, graphs = corpus.batch(index).to(durations.device)
        assert graphs.columns is not None
        paths = viterbi(gmm(features), system.weigh(graphs), lengths).paths
        _, columns, frames = word_state_visits(graphs, paths)
        durations.index_put_(
            (columns, frames.clamp_max(durations.shape[1]) - 1), durations.new_ones(()), accumulate=True
        )
        occupancy += graphs.columns.gather(1, paths.clamp_min(0))[paths >= 0].bincount(minlength=len(occupancy))
    _distributed.add_up(durations)
    return _distributed.add_up(occupancy)
