"""Identifying and verifying speakers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from union_torch._names import unknown
from union_torch.config import Config
from union_torch.functional.features import frame_mask
from union_torch.graph import Graph
from union_torch.systems.base import Audio, Part, System
from union_torch.systems.methods import Method
from union_torch.systems.observation import Observation
from union_torch.systems.pieces import Live


@dataclass(frozen=True)
class Candidate:
    """A speaker, and by how much their model beats the background model in a frame, as a log score."""

    speaker: str
    score: float


@dataclass(frozen=True)
class Identification:
    """Who spoke.

    Attributes:
        ranking: Every known speaker, the most likely first. Empty for silence.
        rejected: Whether the answer is "none of them". It never is unless ``reject`` was asked for.
        order_counts: How many frames were scored at order 0, 1, and so on, for the first speaker.
    """

    ranking: tuple[Candidate, ...]
    rejected: bool = False
    order_counts: tuple[int, ...] = field(default=(), repr=False)

    @property
    def speaker(self) -> str | None:
        """The most likely speaker, or ``None`` for silence and for "none of them"."""
        return self.ranking[0].speaker if self.ranking and not self.rejected else None

    @property
    def score(self) -> float:
        return self.ranking[0].score if self.ranking else -math.inf


@dataclass(frozen=True)
class Verification:
    """Whether a recording is of the speaker that it is claimed to be: it is if the score reaches the threshold."""

    speaker: str
    score: float
    threshold: float

    @property
    def accepted(self) -> bool:
        return self.score >= self.threshold


class SpeakerIdentifier(System[Identification]):
    """A Gaussian mixture for each speaker, then one of all of them: the background model.

    Get one from :func:`union_torch.load` or by training.

    Attributes:
        thresholds: For each scorer, the score needed to accept a claim, and to answer with the best speaker rather
            than "none of them". Each gave equal errors of both kinds on dev data.
    """

    _column, _overlap = "speaker", False

    def __init__(
        self,
        config: Config,
        labels: Sequence[str],
        thresholds: Mapping[str, Sequence[float]] | None = None,
        environments: Sequence[str] = (),
    ) -> None:
        if not labels or len(set(labels)) != len(labels):
            raise ValueError("a speaker identifier needs one or more speakers, each listed once")
        super().__init__(config, labels, len(labels) + 1, environments)
        self.thresholds = {name: (float(claim), float(best)) for name, (claim, best) in (thresholds or {}).items()}
        self._columns = {label: column for column, label in enumerate(labels)}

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
        noise_estimate: Audio = "track",
        channel: int | None = None,
        reject: bool = False,
    ) -> list[Identification]:
        """Rank the speakers for each recording. With ``reject``, one that suits nobody gets "none of them".

        The other arguments are those of :meth:`union_torch.Recognizer.recognize_batch`.
        """
        method = self._method(scoring, order, compensation, noise_estimate, sample_rate)
        results = self._run([self._waveform(item, sample_rate, channel) for item in audio], method)
        return [self._screen(result, method) for result in results] if reject else results

    def verify(self, audio: Audio, speaker: str, sample_rate: int | None = None, **options: Any) -> Verification:
        """Test the claim that a recording is of one speaker, with the options of :meth:`identify_batch`."""
        self._check_known(speaker)
        method = self._method(options.get("scoring"), options.get("order"), options.get("compensation"))
        return self._verdict(self.identify(audio, sample_rate, **options), speaker, method)

    def _check_known(self, speaker: str) -> None:
        if speaker not in self._columns:
            raise unknown("speaker", speaker, self.labels)

    def _verdict(self, result: Identification, speaker: str, method: Method) -> Verification:
        score = next((candidate.score for candidate in result.ranking if candidate.speaker == speaker), -math.inf)
        return Verification(speaker, score, method.tuned(self.thresholds, (0.0, 0.0))[0])

    def _screen(self, result: Identification, method: Method) -> Identification:
        return replace(result, rejected=result.score < method.tuned(self.thresholds, (0.0, 0.0))[1])

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"thresholds": self.thresholds}

    def _truth_graph(self, truth: str) -> Graph:
        return one_state(self._columns[truth])

    def _decide(self, seen: Observation, method: Method, count: int) -> list[tuple[list[float], list[int]]]:
        totals, orders = method.scorer.pool(seen)
        scores = totals[:, :-1] - totals[:, -1:]
        orders = orders.gather(-1, scores.argmax(-1)[:, None, None].expand(-1, orders.shape[1], 1))[..., 0]
        counts = self._order_counts(orders, frame_mask(seen.lengths, orders.shape[1]))
        return list(zip(scores.tolist(), counts, strict=True))

    def _join(self, parts: Sequence[Part], live: Live, method: Method) -> Identification:
        if not parts:
            return Identification(())
        scores, counts = zip(*(part.found for part in parts), strict=True)
        means = np.mean(scores, 0)  # The windows are equally long.
        ranking = (Candidate(self.labels[column], float(means[column])) for column in np.argsort(-means, kind="stable"))
        return Identification(tuple(ranking), order_counts=tuple(np.sum(counts, 0).tolist()))


def one_state(column: int) -> Graph:
    """The graph in which every frame belongs to one class."""
    state, weight = torch.zeros(1, dtype=torch.long), torch.zeros(1)
    return Graph(state, state, weight, weight, weight, columns=torch.tensor([column]))
