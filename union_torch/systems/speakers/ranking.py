"""Deciding on a speaker: a ranking by mean score, and the thresholds for claims and strangers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch.functional.features import frame_mask
from union_torch.systems.methods.scorers import FrameScores, Scorer, tuned_value
from union_torch.systems.pipeline.decision import Decided, Decision, count_orders, orders_along, total_order_counts
from union_torch.systems.pipeline.engine import Found
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, windows
from union_torch.systems.speakers.cohort import margin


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
        rejected: Whether the answer is "none of them". It never is unless ``reject`` or ``threshold`` was given.
        order_counts: How many frames were scored at order 0, 1, and so on, for the first speaker.
        margin: With ``reject`` or ``threshold``, what is compared with the threshold: by how much the first speaker
            stands out from other voices.
    """

    ranking: tuple[Candidate, ...]
    rejected: bool = False
    order_counts: tuple[int, ...] = field(default=(), repr=False)
    margin: float | None = field(default=None, compare=False, repr=False)
    _cohort: tuple[float, ...] = field(default=(), compare=False, repr=False)

    @property
    def speaker(self) -> str | None:
        """The most likely speaker, or ``None`` for silence and for "none of them"."""
        return self.ranking[0].speaker if self.ranking and not self.rejected else None

    @property
    def score(self) -> float:
        """That of the most likely speaker."""
        return self.ranking[0].score if self.ranking else -math.inf


@dataclass(frozen=True)
class Verification:
    """Whether a recording is of the speaker that it is claimed to be: it is if the score reaches the threshold."""

    speaker: str
    score: float
    threshold: float

    @property
    def accepted(self) -> bool:
        """Whether the claim holds."""
        return self.score >= self.threshold


class _Leads(NamedTuple):
    """By how much each speaker beats the background model in one window."""

    scores: list[float]
    order_counts: list[int]


@dataclass(frozen=True)
class SpeakerRanking(Decision[Identification]):
    """Ranks the speakers by how far each beats the background model, which is the last class.

    Any classes between the speakers and that are a cohort of other voices.

    Attributes:
        scorer: Pools its scores over time.
        compensated: Whether those are of a compensated model.
        labels: The speakers.
        thresholds: For each scorer, the score needed to accept a claim, and to name the best speaker.
        reject: Whether to answer "none of them" below the second.
        in_place: Two thresholds that stand in for those: the caller's, or the cohort's.
    """

    scorer: Scorer
    compensated: bool
    labels: Sequence[str]
    thresholds: Mapping[str, tuple[float, float]]
    reject: bool = False
    in_place: tuple[float, float] | None = None

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        return windows(samples, info.front_end.sample_rate, info.config.constants, overlap=False)

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        (frames,) = proposals
        means = self.scorer.pool(frames, lengths)
        scores, present = means[:, :-1] - means[:, -1:], frame_mask(lengths, frames.scores.shape[1])
        classes = scores[:, : len(self.labels)].argmax(-1, keepdim=True).expand_as(present)
        orders = orders_along(frames, classes, present)
        findings = list(map(_Leads, scores.tolist(), count_orders(orders, self.scorer.info.streams)))
        return Decided(findings, frames.scores, classes, orders)

    def join(self, found: Sequence[Found], segments: Segments) -> Identification:
        if not found:
            return Identification((), self.reject)
        means = np.mean([finding.scores for _, finding in found], 0)  # The windows are equally long.
        means, cohort = np.split(means, [len(self.labels)])
        order = np.argsort(-means, kind="stable")
        ranking = tuple(map(Candidate, [self.labels[column] for column in order.tolist()], means[order].tolist()))
        if not self.reject:
            return Identification(ranking, False, total_order_counts(found))
        lead = margin(means[order[0]], means[order[1:]], cohort)
        return Identification(ranking, lead < self._thresholds()[1], total_order_counts(found), lead, tuple(cohort))

    def verify(self, result: Identification, speaker: str) -> Verification:
        scores = {candidate.speaker: candidate.score for candidate in result.ranking}
        score, cohort = scores.pop(speaker, -math.inf), result._cohort  # noqa: SLF001
        if cohort:
            score = margin(score, np.array([*scores.values()]), np.array(cohort))
        return Verification(speaker, score, self._thresholds()[0])

    def _thresholds(self) -> tuple[float, float]:
        if self.in_place is not None:
            return self.in_place
        return tuned_value(self.thresholds, self.scorer.tuned_as(), self.compensated, (0.0, 0.0))
