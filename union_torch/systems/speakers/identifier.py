"""Identifying and verifying speakers."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import nn

from union_torch._names import look_up
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.decoding.graphs import one_state
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.engine import Engine
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.pipeline.options import Options
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.speakers.cohort import Cohort, built_in_cohort
from union_torch.systems.speakers.ranking import Identification, SpeakerRanking, Verification


class SpeakerIdentifier(FrameSystem[Identification]):
    """A Gaussian mixture for each speaker, then one of all of them: the background model.

    Get one by training, or by enrolling people in ``load("speaker-background")``.

    Attributes:
        thresholds: For each tuned scorer, the score needed to accept a claim, and to answer with the best speaker
            rather than "none of them". Each gave equal errors of both kinds on dev data.
    """

    truth_column = "speaker"

    @standard_torch(grad=False)
    def __init__(
        self,
        config: Config,
        labels: Sequence[str],
        thresholds: Mapping[str, Sequence[float]] | None = None,
        environments: Sequence[str] = (),
    ) -> None:
        if len(set(labels)) != len(labels):
            raise ValueError("a speaker identifier needs its speakers each listed once")
        super().__init__(config, labels, len(labels) + 1, environments)
        self.thresholds = {name: (float(claim), float(best)) for name, (claim, best) in (thresholds or {}).items()}
        self._columns = {label: column for column, label in enumerate(labels)}
        self._check_defaults()

    def identify(self, audio: Audio, sample_rate: int | None = None, **options: Any) -> Identification:
        """Rank the speakers for one recording, with the options of ``identify_batch``."""
        return self.identify_batch([audio], sample_rate, **options)[0]

    def identify_batch(
        self, audio: Iterable[Audio], sample_rate: int | None = None, **options: Any
    ) -> list[Identification]:
        """Rank the speakers for each recording.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of ``Options``.
        """
        return self.pipeline(sample_rate, **options).run(audio, sample_rate)

    def verify(self, audio: Audio, speaker: str, sample_rate: int | None = None, **options: Any) -> Verification:
        """Test the claim that a recording is of one speaker, with the options of ``identify_batch``."""
        look_up("speaker", speaker, self._columns)
        pipeline = self.pipeline(sample_rate, **options | {"reject": True})
        assert isinstance(pipeline.decision, SpeakerRanking)
        return pipeline.decision.verify(pipeline.run([audio], sample_rate)[0], speaker)

    def without(self, speakers: Iterable[str] | str) -> Self:
        """Return a copy that has nothing of these speakers' own models. The others stay as they were."""
        gone = {
            look_up("speaker", name, self._columns) for name in ([speakers] if isinstance(speakers, str) else speakers)
        }
        if not isinstance(self.acoustic_model, DiagonalGMM):
            raise ValueError("a speaker cannot be taken out of a network; train it again without them")
        kept = [column for column in range(len(self.labels)) if column not in gone]
        return self._of_classes([self.labels[column] for column in kept], [*kept, len(self.labels)])

    @standard_torch(grad=False)
    def _of_classes(self, labels: Sequence[str], rows: Sequence[int]) -> Self:
        """A copy whose classes are these of its own. The last row is to be the background model."""
        other = copy.deepcopy(self)
        other.labels, other.num_classes = list(labels), len(rows)
        other._columns = {label: column for column, label in enumerate(labels)}  # noqa: SLF001
        for gmm in (other.gmm, *other.environment_models):
            for name, own in list(gmm.named_parameters()):
                setattr(gmm, name, nn.Parameter(own[list(rows)], own.requires_grad))
        return other

    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> Engine[Identification]:
        """To judge a stranger, the cohort is scored too, as further speakers of a copy of the model."""
        if (cohort := self._cohort(options)) is None:
            return super().make_engine(options, chain, sample_rate)
        known = len(self.labels)
        wider = self._of_classes(self.labels, [*range(known), *[known] * (len(cohort.offsets) + 1)])
        wider.gmm.means.data[known:-1] += cohort.offsets.to(wider.gmm.means)
        return FrameSystem.make_engine(wider, options, chain, sample_rate)

    def _cohort(self, options: Options) -> Cohort | None:
        if not (options.reject or options.threshold is not None) or not isinstance(self.acoustic_model, DiagonalGMM):
            return None
        return cohort if (cohort := built_in_cohort()).suits(self.gmm, [*self.thresholds.values()]) else None

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> SpeakerRanking:
        for_words = options.grammar, options.words, options.dictionary, options.beam
        if options.n_best != 1 or any(option is not None for option in for_words):
            raise ValueError(
                "n_best, grammar, words, dictionary and beam are for recognisers; an identifier ranks every speaker"
            )
        if options.reject not in (None, False, True):
            raise ValueError("an identifier takes a number as threshold; reject must be true or false")
        if not self.labels:
            raise ValueError("this model knows nobody yet; add people with enroll, from ten seconds of each")
        reject, in_place = bool(options.reject), None
        if options.threshold is not None:
            reject, in_place = True, (options.threshold, options.threshold)
        elif (cohort := self._cohort(options)) is not None:
            in_place = float(cohort.thresholds[0]), float(cohort.thresholds[1])
        return SpeakerRanking(scorer, compensated, list(self.labels), dict(self.thresholds), reject, in_place)

    def _made_from(self) -> list[object]:
        """A pipeline with a cohort has a copy of the weights."""
        thresholds = ((name, *values) for name, values in self.thresholds.items())
        return [*super()._made_from(), *thresholds, *self.acoustic_model.parameters()]

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"thresholds": self.thresholds}

    def truth_graph(self, truth: str) -> Graph:
        return one_state(self._columns[truth])

    def answer_graph(self) -> Graph:
        speakers = torch.arange(len(self.labels), device=self.device)
        weights = torch.zeros(len(speakers), device=self.device)
        return Graph(speakers, speakers, weights, weights, weights, columns=speakers)
