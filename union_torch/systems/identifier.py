"""Identifying speakers."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch

from union_torch.config import Config
from union_torch.functional.features import frame_mask, masked_mean
from union_torch.graph import Graph
from union_torch.systems.base import Audio, System
from union_torch.systems.scorers import Observation, Scorer


@dataclass(frozen=True)
class Candidate:
    """A speaker, and their mean log score for a frame, on the scale of the scorer that was used."""

    speaker: str
    score: float


@dataclass(frozen=True)
class Identification:
    """Who spoke: every known speaker in ``ranking``, the most likely first."""

    ranking: tuple[Candidate, ...]

    @property
    def speaker(self) -> str:
        return self.ranking[0].speaker

    @property
    def score(self) -> float:
        return self.ranking[0].score


class SpeakerIdentifier(System[Identification]):
    """A Gaussian mixture for each speaker. Get one from :func:`union_torch.load` or by training."""

    _column = "speaker"

    def __init__(self, config: Config, labels: Sequence[str]) -> None:
        if not labels or len(set(labels)) != len(labels):
            raise ValueError("a speaker identifier needs one or more speakers, each listed once")
        super().__init__(config, labels, len(labels))

    def identify(
        self, audio: Audio, sample_rate: int | None = None, *, scoring: str | None = None, order: int | None = None
    ) -> Identification:
        """Rank the speakers for one recording. Takes the arguments of :meth:`union_torch.Recognizer.recognize`."""
        return self.identify_batch([audio], sample_rate, scoring=scoring, order=order)[0]

    def identify_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
    ) -> list[Identification]:
        """Like :meth:`identify` on each recording, but faster."""
        scorer = self._scorer(scoring, order)
        return self._run([self._waveform(item, sample_rate) for item in audio], scorer)

    def _truth_graph(self, truth: str) -> Graph:
        state, weight = torch.zeros(1, dtype=torch.long), torch.zeros(1)
        return Graph(state, state, weight, weight, weight, columns=torch.tensor([self.labels.index(truth)]))

    def _decide(self, observation: Observation, scorer: Scorer) -> list[Identification]:
        frames = scorer.score_frames(observation).scores
        totals = masked_mean(frames, frame_mask(observation.lengths, frames.shape[1]))[:, 0]
        scores, speakers = totals.sort(descending=True, stable=True)
        return [
            Identification(
                tuple(Candidate(self.labels[speaker], score) for speaker, score in zip(*ranked, strict=True))
            )
            for ranked in zip(speakers.tolist(), scores.tolist(), strict=True)
        ]
