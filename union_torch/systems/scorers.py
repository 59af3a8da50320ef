"""Scorers: each turns an observation into a score for every frame and class, and from there into a decision."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from union_torch import nn
from union_torch.decoding import n_best
from union_torch.functional import UnionScores, viterbi
from union_torch.functional.features import frame_mask, masked_mean
from union_torch.graph import Graph
from union_torch.systems.compensators import true_noise
from union_torch.systems.observation import Observation

_ORACLE_SNR_DB = 15.0
_FILLER_SHARE = 0.4


class Search(NamedTuple):
    """What a recogniser gives a scorer to search with.

    Attributes:
        graph: Gives the grammar, weighted with a scorer's insertion penalty.
        durations: The histogram of each state's durations in training.
        strings: How many distinct strings are wanted.
    """

    graph: Callable[["Scorer"], Graph]
    durations: Tensor
    strings: int


class Decoding(NamedTuple):
    """``scores (batch, strings)``, ``paths (batch, strings, frames)``, and ``orders (batch, frames, classes)``."""

    scores: Tensor
    paths: Tensor
    orders: Tensor


class Shape(NamedTuple):
    """What a scorer must know of the model.

    ``bands`` gives the band of each stream, and the last ``silence_states`` classes are those of silence.
    """

    streams: int
    bands: list[int]
    max_order: int
    isolated: bool
    frame_seconds: float
    silence_states: int


@dataclass(frozen=True, eq=False)
class Scorer:
    """The base of the scorers. A new one is a class, and a line in ``SCORERS``.

    Attributes:
        shape: Of the model.
        argument: What follows the colon in the spec, if anything.
    """

    name: ClassVar[str]
    takes_order: ClassVar[bool] = False
    drops_streams: ClassVar[bool] = True
    needs_words: ClassVar[bool] = False
    shape: Shape
    argument: str | None = None

    def __post_init__(self) -> None:
        if self.argument is None:
            return
        if not self.takes_order:
            raise ValueError(f"the scorer {self.name} takes no order")
        if not self.argument.isdecimal() or int(self.argument) >= self.shape.streams:
            raise ValueError(
                f"the order of {self.name} must be a whole number between 0 and {self.shape.streams - 1}, "
                f"as the model has {self.shape.streams} streams; got {self.argument}"
            )

    def __str__(self) -> str:
        return self.name if self.argument is None else f"{self.name}:{self.argument}"

    @property
    def order(self) -> int:
        return self.shape.max_order if self.argument is None else int(self.argument)

    @property
    def frame_scorer(self) -> "Scorer":
        return self

    def relatives(self) -> list[str]:
        """The scorers whose tuned penalty or thresholds suit this one, the nearest first."""
        return [str(self), self.name, "product"]

    def stacked_on(self, scorer: "Scorer") -> Self:
        raise ValueError(f"only segment stacks on another scorer, as in segment+{scorer}; {self.name} does not")

    def score_frames(self, seen: Observation) -> UnionScores:
        raise NotImplementedError

    def decode(self, seen: Observation, search: Search) -> Decoding:
        """Find the best strings of words."""
        frames = self.score_frames(seen)
        return Decoding(*best_paths(frames.scores, search.graph(self), seen.lengths, search.strings), frames.orders)

    def pool(self, seen: Observation) -> UnionScores:
        """Each class's mean score for a frame ``(batch, classes)``, and its order in each frame."""
        scores, orders = self.score_frames(seen)
        return UnionScores(masked_mean(scores, frame_mask(seen.lengths, scores.shape[1]))[:, 0], orders)


def best_paths(scores: Tensor, graph: Graph, lengths: Tensor, count: int) -> tuple[Tensor, Tensor]:
    if count > 1:
        return n_best(scores, graph, lengths, n=count)
    best = viterbi(scores, graph, lengths)
    return best.scores[:, None], best.paths[:, None]


class ProductScorer(Scorer):
    name, drops_streams = "product", False

    def score_frames(self, seen: Observation) -> UnionScores:
        return nn.Product().with_orders(seen.evidence)


class FixedOrderScorer(Scorer):
    name, takes_order = "union", True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.argument is None:
            raise ValueError("the scorer union needs an order, as in union:2 or --order 2")

    def relatives(self) -> list[str]:
        return [f"union:{min(self.order, self.shape.max_order)}", "product"]

    def score_frames(self, seen: Observation) -> UnionScores:
        return nn.ConditionalUnion(self.order).with_orders(seen.evidence)


class PosteriorScorer(Scorer):
    name, takes_order = "posterior", True

    def score_frames(self, seen: Observation) -> UnionScores:
        return nn.PosteriorUnion(self.order).with_orders(seen.evidence)


class AdaptiveScorer(Scorer):
    name, takes_order = "adaptive", True

    def score_frames(self, seen: Observation) -> UnionScores:
        layer = nn.AdaptiveUnion(None if self.argument is None else self.order)
        scores, orders = layer.with_orders(seen.evidence, background=seen.background, lengths=seen.lengths)
        return UnionScores(_with_filler(scores, self.shape.silence_states), orders)


def _with_filler(scores: Tensor, silence_states: int) -> Tensor:
    """Let silence stand for any sound: it scores at least part of the way from the average class to the best.

    Otherwise a noise that changes during a pause is better explained by some word than by silence.
    """
    if not silence_states:
        return scores
    filler = (1 - _FILLER_SHARE) * scores.mean(-1, keepdim=True) + _FILLER_SHARE * scores.amax(-1, keepdim=True)
    return torch.cat([scores[..., :-silence_states], scores[..., -silence_states:].maximum(filler)], -1)


class FullCombinationScorer(Scorer):
    name = "full-combination"

    def relatives(self) -> list[str]:
        return [self.name, "adaptive"]

    def score_frames(self, seen: Observation) -> UnionScores:
        return nn.FullCombination().with_orders(seen.evidence)


class MultiBandScorer(Scorer):
    """An exponent for each band: as given, or else rising from 0 to 1 with the band's estimated SNR."""

    name, drops_streams = "multiband", False

    def __post_init__(self) -> None:
        if self.argument is not None:
            self._given_weights(self.argument)

    def _given_weights(self, argument: str) -> Tensor:
        bands = max(self.shape.bands) + 1
        with suppress(ValueError):
            weights = [float(weight) for weight in argument.split("/")]
            if len(weights) in (bands, self.shape.streams) and min(weights) >= 0 and 0 < sum(weights) < math.inf:
                return torch.tensor(weights)[self.shape.bands if len(weights) == bands else ...]
        raise ValueError(
            f"multiband needs a weight of 0 or more for each of the {bands} bands, or of the {self.shape.streams} "
            f"streams, as in multiband:{'/'.join('1' * bands)}; got {argument!r}"
        )

    def weights(self, seen: Observation) -> Tensor:
        if self.argument is not None:
            return self._given_weights(self.argument).to(seen.log_mel)
        weights = (_snr_db(seen, seen.noise.log_power) / 20).clamp(0.01, 1)
        return weights / weights.amax(-1, keepdim=True)

    def score_frames(self, seen: Observation) -> UnionScores:
        weights = self.weights(seen)
        scores, orders = nn.MultiBand(weights).with_orders(seen.evidence)
        return UnionScores(scores, orders + (weights == 0).sum(-1)[..., None, None])


class OracleScorer(MultiBandScorer):
    """Drops the bands that the added noise reached. The cleanest band always stays."""

    name = "oracle"

    def __post_init__(self) -> None:
        Scorer.__post_init__(self)

    def relatives(self) -> list[str]:
        return ["multiband", "product"]

    def weights(self, seen: Observation) -> Tensor:
        snrs = _snr_db(seen, true_noise(seen).log_power)
        return (snrs >= snrs.amax(-1, keepdim=True).clamp_max(_ORACLE_SNR_DB)).to(snrs.dtype)


def _snr_db(seen: Observation, noise: Tensor) -> Tensor:
    """Each stream's power over that of the noise in it, ``(batch, streams)``."""
    mask = frame_mask(seen.lengths, seen.log_mel.shape[1])
    total, noise = (
        masked_mean(part.expand_as(seen.log_mel).clamp_max(60).exp(), mask)[:, 0] @ seen.front_end.stream_channels.T
        for part in (seen.log_mel, noise)
    )
    return 10 * (total / noise).log10()
