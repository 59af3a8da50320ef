"""The training of a speaker identifier."""

from union_torch.nn import DiagonalGMM
from union_torch.systems import SpeakerIdentifier
from union_torch.systems.model.acoustic_models import make_gmm
from union_torch.training.adaptation.means import accumulate, copy_classes, map_means
from union_torch.training.corpus import Corpus
from union_torch.training.kinds.recipe import AnsweringRecipe
from union_torch.training.stages import Stages
from union_torch.training.tuning import choose_thresholds


class SpeakersRecipe(AnsweringRecipe[SpeakerIdentifier]):
    model_class = SpeakerIdentifier

    def fit_by_em(self, stages: Stages, corpus: Corpus) -> None:
        if "gaussians" in self.system.provides:
            self.fit_environment(stages, "speakers", self.system.gmm, corpus)

    def fit_environment(self, stages: Stages, name: str, gmm: DiagonalGMM, corpus: Corpus) -> None:
        """The background model of everyone, and then each speaker's."""
        background = make_gmm(self.config, 1, gmm.streams)
        stages.em(f"{name}-background", background, corpus)
        if self.config.model.enrollment == "map":
            copy_classes(background, slice(None), gmm.to(stages.fitter.job.device), slice(None))
            map_means(accumulate(gmm, None, corpus), self.config.model.relevance)
        else:
            stages.em(name, gmm, corpus)
            copy_classes(background, slice(None), gmm, slice(-1, None))

    def tune(self) -> None:
        super().tune()
        self.system.thresholds = choose_thresholds(self.system, self.held_out, self.request.seed, self.request.progress)
