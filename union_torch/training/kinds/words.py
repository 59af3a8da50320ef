"""The training of a recogniser whose words each have states of their own."""

from dataclasses import replace

import torch
from torch import Tensor

from union_torch import _distributed
from union_torch.data import DataError, Utterance
from union_torch.data.text import Normalizer
from union_torch.decoding.durations import word_state_visits
from union_torch.functional import viterbi
from union_torch.nn import DiagonalGMM
from union_torch.nn.networks import BandNetworks
from union_torch.systems import Recognizer
from union_torch.training.adaptation.cmllr import train_across_speakers
from union_torch.training.adaptation.noise_adaptive import train_across_noises
from union_torch.training.corpus import Corpus
from union_torch.training.kinds.recipe import AnsweringRecipe
from union_torch.training.speech_epochs import MIN_VARIANCE
from union_torch.training.stages import Stages
from union_torch.training.tuning import choose_penalties

_ALIGNER_GAUSSIANS = 4
_DURATION_BATCHES = 200  # Plenty for a histogram.


class WordsRecipe(AnsweringRecipe[Recognizer]):
    model_class = Recognizer

    def make_model(
        self, rows: list[Utterance], dev_rows: list[Utterance], problems: list[str]
    ) -> tuple[list[Utterance], list[Utterance]]:
        return super().make_model(*self.normalized(rows, dev_rows, problems), problems)

    def normalized(
        self, rows: list[Utterance], dev_rows: list[Utterance], problems: list[str]
    ) -> tuple[list[Utterance], list[Utterance]]:
        """The rows with their transcripts in one spelling."""
        if self.config.adaptive.speaker_rounds:
            nameless = (row for row in rows if not row.speaker)
            problems += [f"{row.origin or row}: speaker adaptive training needs its speaker" for row in nameless]
        normalizer = Normalizer((row.text or "" for row in rows), self.config.text.normalize)
        normalizer.report(row.text or "" for row in (*rows, *dev_rows))
        rows, dev_rows = ([replace(row, text=normalizer(row.text or "")) for row in part] for part in (rows, dev_rows))
        if not self.labels_of(rows):
            raise DataError(*problems or ["the training data has no words"])
        return rows, dev_rows

    def fit_by_em(self, stages: Stages, corpus: Corpus) -> DiagonalGMM | None:
        system, model = self.system, self.system.acoustic_model
        streams = system.front_end.streams
        gmm = model if isinstance(model, DiagonalGMM) else DiagonalGMM(system.num_classes, _ALIGNER_GAUSSIANS, streams)
        stages.em("words", gmm, corpus, system.log_transitions)
        system.to(stages.fitter.job.device)
        occupancy = _record_durations(system, gmm, corpus)
        if isinstance(model, BandNetworks):
            model.log_prior.copy_((occupancy + 1).log().log_softmax(0))
            stages.em("density", model.density, corpus)
        self._fit_adaptively(stages, corpus)
        return None if gmm is model else gmm

    def _fit_adaptively(self, stages: Stages, corpus: Corpus) -> None:
        """A few rounds after EM. They are short, and keep no checkpoints."""
        system, rounds, settings = self.system, self.config.adaptive, self.config.training
        floor = (stages.moments[1] * settings.variance_floor).clamp_min(MIN_VARIANCE).to(system.device)
        if rounds.speaker_rounds:
            train_across_speakers(system, corpus, rounds.speaker_rounds, floor)
        if rounds.noise_rounds:
            forms, seed = self.clean_forms() + self.noisy_forms(self.request.noises), self.request.seed
            sounds = Corpus(
                system, self.recordings, settings.batch_frames, self.cache, forms, waveforms=True, seed=seed
            )
            train_across_noises(system, sounds, rounds.noise_rounds, floor)

    def fit_environment(self, stages: Stages, name: str, gmm: DiagonalGMM, corpus: Corpus) -> None:
        stages.em(name, gmm, corpus, self.system.log_transitions.clone())

    def tune(self) -> None:
        super().tune()
        self.system.insertion_penalties = self.penalties()

    def penalties(self) -> dict[str, float]:
        if self.config.model.grammar != "loop":
            return {}
        request, dev = self.request, self.held_out or self.recordings
        return choose_penalties(self.system, dev, request.seed, request.progress, request.rooms)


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
