"""Identifying and verifying speakers."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch

from union_torch._names import look_up
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.decoding.graphs import one_state
from union_torch.graph import Graph
from union_torch.registry import roles
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.pipeline.options import Options
from union_torch.systems.sound.inputs import Audio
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
        """Rank the speakers for one recording, with the options of :meth:`identify_batch`."""
        return self.identify_batch([audio], sample_rate, **options)[0]

    def identify_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = roles.USUAL_NOISE_ESTIMATE,
        channel: int | None = None,
        reject: bool = False,
        **options: Any,
    ) -> list[Identification]:
        """Rank the speakers for each recording.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of :class:`~union_torch.systems.Options`.
        """
        options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
        return self.pipeline(sample_rate, channel=channel, reject=reject, **options).run(audio, sample_rate)

    def verify(self, audio: Audio, speaker: str, sample_rate: int | None = None, **options: Any) -> Verification:
        """Test the claim that a recording is of one speaker, with the options of :meth:`identify_batch`."""
        look_up("speaker", speaker, self._columns)
        pipeline = self.pipeline(sample_rate, **options)
        assert isinstance(pipeline.decision, SpeakerRanking)
        return pipeline.decision.verify(pipeline.run([audio], sample_rate)[0], speaker)

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> SpeakerRanking:
        for_words = options.grammar, options.words, options.dictionary, options.beam
        if options.n_best != 1 or any(option is not None for option in for_words):
            raise ValueError(
                "n_best, grammar, words, dictionary and beam are for recognisers; an identifier ranks every speaker"
            )
        if not isinstance(options.reject, bool) and options.reject not in (0, 1):
            raise ValueError("an identifier has thresholds of its own, so reject must be true or false")
        if not self.labels:
            raise ValueError("this model knows nobody yet; add people with enroll, from ten seconds of each")
        return SpeakerRanking(scorer, compensated, list(self.labels), dict(self.thresholds), bool(options.reject))

    def _made_from(self) -> list[object]:
        return [*super()._made_from(), *((name, *values) for name, values in self.thresholds.items())]

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"thresholds": self.thresholds}

    def truth_graph(self, truth: str) -> Graph:
        return one_state(self._columns[truth])

    def answer_graph(self) -> Graph:
        speakers = torch.arange(len(self.labels), device=self.device)
        weights = torch.zeros(len(speakers), device=self.device)
        return Graph(speakers, speakers, weights, weights, weights, columns=speakers)
