"""Scorers that judge whole paths (Ming and Smith 2003, sections 3.1 and 5)."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from union_torch.decoding.durations import mean_log_duration
from union_torch.functional import UnionScores, segment_union
from union_torch.functional.features import frame_mask
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import (
    AdaptiveScorer,
    FixedOrderScorer,
    FrameScores,
    Hypotheses,
    ProductScorer,
    Scorer,
    Untuned,
    make_scorer,
)
from union_torch.systems.model.info import ModelInfo

# The review's own settings.
_SEGMENT_SECONDS, _RELATIVE_ORDER = 0.16, 0.2
_ISOLATED_SEGMENTS, _ISOLATED_RELATIVE_ORDER = 10, 0.3


class DurationScorer(Untuned):
    """Has each order searched, and keeps the one whose state durations are most like those in training."""

    takes_order = True

    def score_frames(self, observation: Observation) -> UnionScores:
        raise ValueError("the scorer duration chooses among whole paths, so it has no frame scores")

    def propose(self, observation: Observation) -> list[FrameScores]:
        return [
            FrameScores(
                scores,
                scores.new_full((), order, dtype=torch.long).expand_as(scores),
                make_scorer(FixedOrderScorer, self.info, str(order)).tuned_as(),
            )
            for order, scores in enumerate(observation.evidence.union(self.order).unbind(-1))
        ]

    def rescore(self, searches: Sequence[Hypotheses], lengths: Tensor) -> Hypotheses:
        assert self.info.durations is not None
        fits = [mean_log_duration(search.graph, search.paths[:, 0], self.info.durations) for search in searches]
        best, items = torch.stack(fits).argmax(0), torch.arange(len(lengths), device=lengths.device)
        fields = ((search.scores, search.paths, search.frames.scores) for search in searches)
        scores, paths, frames = (torch.stack(field)[best, items] for field in zip(*fields, strict=True))
        orders = best[:, None, None].expand_as(frames)
        return Hypotheses(scores, paths, FrameScores(frames, orders, self.tuned_as()), searches[0].graph)


class SegmentScorer(Untuned):
    """Rescores the best strings, or the speakers, with a union over stretches of time, dropping up to a share."""

    min_strings = 50

    def __init__(self, info: ModelInfo, name: str, argument: str | None = None) -> None:
        super().__init__(info, name, argument)
        self._base: Scorer | None = None

    def check_argument(self, argument: str) -> None:
        with suppress(ValueError):
            if 0 <= float(argument) < 1:
                return
        raise ValueError(f"segment takes the share to drop, from 0 to below 1, as in segment:0.2; got {argument}")

    def __str__(self) -> str:
        return super().__str__() + ("" if self._base is None else f"+{self._base}")

    @property
    def frame_scorer(self) -> Scorer:
        return self._base or make_scorer(ProductScorer, self.info)

    @property
    def _adaptive(self) -> Scorer:
        return make_scorer(AdaptiveScorer, self.info)

    def tuned_as(self) -> list[str]:
        """Backing off caps what noise can gain by a word, as the adaptive union does, so its values come nearest."""
        if isinstance(self.frame_scorer, ProductScorer):
            return [self.name, self._adaptive.name]
        return self.frame_scorer.tuned_as()

    def stacked_on(self, scorer: Scorer) -> Self:
        if isinstance(scorer, SegmentScorer | DurationScorer):
            raise ValueError(f"segment stacks on a scorer of frames, and {scorer.name} is not one")
        self._base = scorer
        return self

    def score_frames(self, observation: Observation) -> UnionScores | Tensor:
        return self.frame_scorer.score_frames(observation)

    def propose(self, observation: Observation) -> list[FrameScores]:
        scores, orders, tuned_as, _ = self.frames(observation)
        background = self._background(observation, scores)
        if background is not None and self.info.words:
            # This covers the edges of a burst, and keeps it from bending every alignment.
            scores = scores.logaddexp(background[..., None] - self.info.config.constants.segment_back_off)
        return [FrameScores(scores, orders, tuned_as, background)]

    def _background(self, observation: Observation, scores: Tensor) -> Tensor | None:
        """The score of a corrupt frame. Other scorers have their own scales, so it is set by the adaptive union's."""
        cost = self.info.config.constants.segment_cost
        if isinstance(self.frame_scorer, ProductScorer):
            return observation.background.sum(-1) - cost
        adaptive = isinstance(self._base, AdaptiveScorer)
        ratios = scores if adaptive else self._adaptive.frames(observation).scores
        return scores.amax(-1) - ratios.amax(-1) - cost

    def _unite(self, scores: Tensor, lengths: Tensor, background: Tensor | None) -> Tensor:
        isolated, front_end = self.info.isolated, self.info.front_end
        return segment_union(
            scores,
            lengths,
            background=background,
            segment_frames=max(1, round(_SEGMENT_SECONDS / (front_end.hop_length / front_end.sample_rate))),
            segments=_ISOLATED_SEGMENTS if isolated else None,
            relative_order=float(self.argument or (_ISOLATED_RELATIVE_ORDER if isolated else _RELATIVE_ORDER)),
        )

    def rescore(self, searches: Sequence[Hypotheses], lengths: Tensor) -> Hypotheses:
        ((scores, paths, frames, graph),) = searches
        assert graph.columns is not None
        along = frames.scores.gather(-1, graph.columns[paths.clamp_min(0)].mT)
        # What a path's score has beyond its frames is its transitions and penalties, which stay.
        rest = scores - torch.where(frame_mask(lengths, along.shape[1])[..., None], along, 0).sum(1)
        rescored = torch.where(scores.isneginf(), scores, rest + self._unite(along, lengths, frames.background))
        scores, ranks = rescored.sort(descending=True, stable=True)
        return Hypotheses(scores, paths.gather(1, ranks[..., None].expand_as(paths)), frames, graph)

    def pool(self, frames: FrameScores, lengths: Tensor) -> Tensor:
        return self._unite(frames.scores, lengths, frames.background) / lengths[:, None]


class FixedSegmentScorer(SegmentScorer):
    """The review's own form, which always drops the whole share."""

    def tuned_as(self) -> list[str]:
        return self.frame_scorer.tuned_as()

    def _background(self, observation: Observation, scores: Tensor) -> None:
        return None
