"""Scorers that judge whole paths (Ming and Smith 2003, sections 3.1 and 5)."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from union_torch.decoding import n_best
from union_torch.decoding.durations import mean_log_duration
from union_torch.functional import UnionScores, segment_union
from union_torch.functional.features import frame_mask
from union_torch.systems.observation import Observation
from union_torch.systems.scorers import (
    AdaptiveScorer,
    Decoding,
    FixedOrderScorer,
    ProductScorer,
    Scorer,
    Search,
    best_paths,
)

_STRINGS, _SEGMENT_SECONDS, _RELATIVE_ORDER = 50, 0.16, 0.2
_ISOLATED_SEGMENTS, _ISOLATED_RELATIVE_ORDER = 10, 0.3
_DROP_COST, _FRAME_BACK_OFF = 2.0, 5.0  # Nats for each frame of a dropped segment, and further for a frame alone.


class DurationScorer(Scorer):
    """Decodes at every order, and keeps the one whose state durations are most like those in training."""

    name, takes_order, needs_words = "duration", True, True

    def score_frames(self, seen: Observation) -> UnionScores:
        raise ValueError("the scorer duration chooses among whole paths, so it has no frame scores")

    def decode(self, seen: Observation, search: Search) -> Decoding:
        union, found, fits = seen.evidence.union(self.order), [], []
        for order in range(self.order + 1):
            graph = search.graph(FixedOrderScorer(self.shape, str(order)))
            found.append(best_paths(union[..., order], graph, seen.lengths, search.strings))
            fits.append(mean_log_duration(graph, found[-1][1][:, 0], search.durations))
        best, items = torch.stack(fits).argmax(0), torch.arange(len(union), device=union.device)
        scores, paths = (torch.stack(parts)[best, items] for parts in zip(*found, strict=True))
        return Decoding(scores, paths, best[:, None, None].expand(union.shape[:-1]))


@dataclass(frozen=True, eq=False)
class SegmentScorer(Scorer):
    """Rescores the best strings, or the speakers, with a union over stretches of time, dropping up to a share."""

    name = "segment"
    base: Scorer | None = None

    def __post_init__(self) -> None:
        self._relative_order()

    def _relative_order(self) -> float:
        if self.argument is None:
            return _ISOLATED_RELATIVE_ORDER if self.shape.isolated else _RELATIVE_ORDER
        with suppress(ValueError):
            if 0 <= float(self.argument) < 1:
                return float(self.argument)
        raise ValueError(f"segment takes the share to drop, from 0 to below 1, as in segment:0.2; got {self.argument}")

    def __str__(self) -> str:
        return super().__str__() + ("" if self.base is None else f"+{self.base}")

    @property
    def frame_scorer(self) -> Scorer:
        return self.base or ProductScorer(self.shape)

    def relatives(self) -> list[str]:
        """Backing off caps what noise can gain by a word, as the adaptive union does, so its penalty suits."""
        return ["adaptive"] if isinstance(self.frame_scorer, ProductScorer) else self.frame_scorer.relatives()

    def stacked_on(self, scorer: Scorer) -> Self:
        if isinstance(scorer, SegmentScorer | DurationScorer):
            raise ValueError(f"segment stacks on a scorer of frames, and {scorer.name} is not one")
        return replace(self, base=scorer)

    def score_frames(self, seen: Observation) -> UnionScores:
        return self.frame_scorer.score_frames(seen)

    def _background(self, seen: Observation, frames: Tensor) -> Tensor | None:
        """The score of a corrupt frame. Other scorers have their own scales, so it is set by the adaptive union's."""
        if isinstance(self.frame_scorer, ProductScorer):
            return seen.background.sum(-1) - _DROP_COST
        ratios = frames if isinstance(self.base, AdaptiveScorer) else AdaptiveScorer(self.shape).score_frames(seen)[0]
        return frames.amax(-1) - ratios.amax(-1) - _DROP_COST

    def _unite(self, frame_scores: Tensor, lengths: Tensor, background: Tensor | None) -> Tensor:
        return segment_union(
            frame_scores,
            lengths,
            background=background,
            segment_frames=max(1, round(_SEGMENT_SECONDS / self.shape.frame_seconds)),
            segments=_ISOLATED_SEGMENTS if self.shape.isolated else None,
            relative_order=self._relative_order(),
        )

    def decode(self, seen: Observation, search: Search) -> Decoding:
        (frames, orders), graph = self.score_frames(seen), search.graph(self)
        assert graph.columns is not None
        background = self._background(seen, frames)
        if background is not None:  # This covers the edges of a burst, and keeps it from bending every alignment.
            frames = frames.logaddexp(background[..., None] - _FRAME_BACK_OFF)
        scores, paths = n_best(frames, graph, seen.lengths, n=max(_STRINGS, search.strings))
        along = frames.gather(-1, graph.columns[paths.clamp_min(0)].mT)
        # What a path's score has beyond its frames is its transitions and penalties, which stay.
        rest = scores - torch.where(frame_mask(seen.lengths, frames.shape[1])[..., None], along, 0).sum(1)
        rescored = torch.where(scores.isneginf(), scores, rest + self._unite(along, seen.lengths, background))
        scores, ranks = rescored.sort(descending=True, stable=True)
        paths = paths.gather(1, ranks[..., None].expand_as(paths))
        return Decoding(scores[:, : search.strings], paths[:, : search.strings], orders)

    def pool(self, seen: Observation) -> UnionScores:
        frames, orders = self.score_frames(seen)
        return UnionScores(
            self._unite(frames, seen.lengths, self._background(seen, frames)) / seen.lengths[:, None], orders
        )


class FixedSegmentScorer(SegmentScorer):
    """The review's own form, which always drops the whole share."""

    name = "segment-fixed"

    def relatives(self) -> list[str]:
        return self.frame_scorer.relatives()

    def _background(self, seen: Observation, frames: Tensor) -> None:
        return None
