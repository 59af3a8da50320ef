"""What the training of every kind of model has in common: read, fit, tune."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from torch import Tensor

from union_torch.data import DataError, Noise, Utterance
from union_torch.nn import DiagonalGMM
from union_torch.systems.model.model import Model
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Manifest, Recording, check_recordings, read_rows
from union_torch.training.compensation_tables import learn_table, trained_kind
from union_torch.training.corpus import Augmentation, Corpus, long_enough, samples_needed
from union_torch.training.data import Batches, calibrate_levels, feature_moments, make_corpus, speeds
from union_torch.training.fitting import Fitter
from union_torch.training.gradient import GradientTraining
from union_torch.training.kinds.request import Request
from union_torch.training.stages import Stages
from union_torch.training.tuning import check_detector

M = TypeVar("M", bound=Model)
S = TypeVar("S", bound=FrameSystem)
_MAX_SET_ASIDE = 2000


class Recipe(Generic[M]):
    """The training of one model. Making it refuses a request that this kind cannot meet.

    Args:
        request: What was asked for.
        cache: The folder for features.

    Attributes:
        system: The model, which ``read`` makes for the labels of the data.
        recordings: What it is trained on.
        held_out: The dev data.
    """

    model_class: ClassVar[Any]
    system: M
    recordings: list[Recording]
    held_out: list[Recording]

    def __init__(self, request: Request, cache: Path) -> None:
        self.request, self.config, self.cache = request, request.model_config, cache
        self.environment_names = [Path(source.name).name for source in request.environment_noises]

    def read(self, train: Manifest, dev: Manifest | None) -> None:
        """Make the model for the data's labels, and check all the data."""
        column, typed, problems = self.model_class.truth_column, not self.config.text.normalize, list[str]()
        rows = read_rows(train, column, problems, typed)
        dev_rows = [] if dev is None else read_rows(dev, column, problems, typed)
        if not rows:
            raise DataError(*problems or ["the training data has no rows"])
        rows, dev_rows = self.make_model(rows, dev_rows, problems)
        found = check_recordings(SignalChain(self.system), [*rows, *dev_rows], problems, self.request.progress)
        self.recordings = long_enough(self.system, found[: len(rows)])
        self.held_out = [one for one in found[len(rows) :] if one.samples >= samples_needed(self.system, one)]

    def make_model(
        self, rows: list[Utterance], dev_rows: list[Utterance], problems: list[str]
    ) -> tuple[list[Utterance], list[Utterance]]:
        """Set ``system``, and return the rows as it is to be trained on them."""
        self.system = self.model_class(self.config, self.labels_of(rows), environments=self.environment_names)
        return rows, dev_rows

    def labels_of(self, rows: Sequence[Utterance]) -> list[str]:
        truths = (getattr(row, self.model_class.truth_column, "") for row in rows)
        return sorted({label for truth in truths for label in self.model_class.labels_in(truth)})

    def fit(self, fitter: Fitter) -> None:
        """Learn the weights."""
        calibrate_levels(self.system, self.recordings)
        self.run_stages(self.stages(fitter))

    def run_stages(self, stages: Stages) -> None:
        raise NotImplementedError

    def tune(self) -> None:
        """Choose, on dev data, what the weights leave open."""

    def stages(self, fitter: Fitter, first_means: Tensor | None = None) -> Stages:
        return Stages(self.system, fitter, feature_moments(self.system, self.recordings), first_means)

    def corpus(self, augmentations: Sequence[Augmentation]) -> Corpus:
        return make_corpus(self.system, self.recordings, self.cache, augmentations, seed=self.request.seed)

    def clean_forms(self) -> list[Augmentation]:
        """Each speed, alone and in each room."""
        forms = speeds(self.system)
        return forms + [form._replace(room=room) for form in forms for room in self.request.rooms]


class AnsweringRecipe(Recipe[S]):
    """For a recogniser or an identifier: EM, a model for each environment, and then gradients."""

    def read(self, train: Manifest, dev: Manifest | None) -> None:
        super().read(train, dev)
        if dev is None:
            self.recordings, self.held_out = _set_aside(self.system, self.recordings, self.request.seed)

    def run_stages(self, stages: Stages) -> None:
        forms = self.clean_forms() + self.noisy_forms(self.mixed_in())
        aligner = self.fit_by_em(stages, self.corpus(forms))
        environments = zip(self.request.environment_noises, self.system.environment_models, strict=True)
        for number, (source, gmm) in enumerate(environments, 1):
            assert isinstance(gmm, DiagonalGMM)
            self.fit_environment(stages, f"environment{number}", gmm, self.corpus(self.noisy_forms([source])))
        if self.config.gradient.epochs:
            self._fit_by_gradients(stages.fitter, forms, aligner)

    def fit_by_em(self, stages: Stages, corpus: Corpus) -> DiagonalGMM | None:
        """Train the Gaussians. For another kind of acoustic model, it may return Gaussians that align for it."""
        raise NotImplementedError

    def fit_environment(self, stages: Stages, name: str, gmm: DiagonalGMM, corpus: Corpus) -> None:
        raise NotImplementedError

    def mixed_in(self) -> Sequence[Noise]:
        """The noises that the one model is trained in. There are none if they serve something else."""
        table = trained_kind(self.config.scoring.compensation)
        for_table = table is not None and table.needs_noise
        return (
            [] if self.request.environments or self.config.adaptive.noise_rounds or for_table else self.request.noises
        )

    def noisy_forms(self, noises: Sequence[Noise]) -> list[Augmentation]:
        snrs_db = self.request.snrs_db
        return [form._replace(noise=noise, snrs_db=snrs_db) for form in self.clean_forms() for noise in noises]

    def _fit_by_gradients(self, fitter: Fitter, forms: Sequence[Augmentation], aligner: DiagonalGMM | None) -> None:
        system: Any = self.system
        settings, seed = self.config.gradient, self.request.seed
        known = [one for one in self.held_out if set(system.labels_in(one.truth)) <= set(system.labels)]
        train = make_corpus(system, self.recordings, self.cache, forms, True, seed)
        dev = make_corpus(system, known, self.cache, [Augmentation()], True, seed)
        training, data = GradientTraining(system, aligner=aligner), Batches(train, dev, True, seed)
        fitter.fit("gradients", training, data, settings.epochs, settings.patience, precision=settings.precision)

    def tune(self) -> None:
        request, compensation = self.request, self.config.scoring.compensation
        if trained_kind(compensation):
            learn_table(self.system, compensation, self.recordings, request.noises, request.snrs_db, request.seed)
        check_detector(self.system, self.recordings)


def _set_aside(system: Model, recordings: list[Recording], seed: int) -> tuple[list[Recording], list[Recording]]:
    """Split off dev data at random, leaving training more than half of the recordings of every word or speaker."""
    own = set(system.labels)  # Phones can spell a word that training lacks, and their aligner has no labels.
    counts = Counter(label for recording in recordings for label in own.intersection(system.labels_in(recording.truth)))
    spare = Counter({label: (count - 1) // 2 for label, count in counts.items()})
    wanted, aside = min(system.config.training.dev_share * len(recordings), _MAX_SET_ASIDE), set[int]()
    for index in np.random.default_rng(seed).permutation(len(recordings)).tolist():
        labels = own.intersection(system.labels_in(recordings[index].truth))
        if len(aside) < wanted and all(spare[label] for label in labels):
            aside.add(index)
            spare.subtract(labels)
    kept = [recording for index, recording in enumerate(recordings) if index not in aside]
    return kept, [recordings[index] for index in sorted(aside)]
