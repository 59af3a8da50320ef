"""Scorers: each turns an observation into a score for every frame and class."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import ClassVar, NamedTuple, Self, TypeVar

import torch
from torch import Tensor

from union_torch import nn, registry
from union_torch.functional import UnionScores, exact_union
from union_torch.functional.features import frame_mask, masked_mean
from union_torch.graph import Graph
from union_torch.nn.union_layer import for_finite_input
from union_torch.registry import roles
from union_torch.systems.methods.noise_estimates import from_added_noise
from union_torch.systems.methods.observation import Observation
from union_torch.systems.model.info import ModelInfo

T = TypeVar("T")
_ORACLE_SNR_DB = 10.0


class FrameScores(NamedTuple):
    """What a scorer hands to the decision.

    Attributes:
        scores: ``(batch, frames, classes)``.
        orders: The order behind each score.
        tuned_as: The scorers whose tuned insertion penalty suits these scores, the nearest first.
        background: The score of a corrupt frame ``(batch, frames)``, for a scorer that drops stretches of time.
    """

    scores: Tensor
    orders: Tensor
    tuned_as: Sequence[str]
    background: Tensor | None = None


class Hypotheses(NamedTuple):
    """What a search of the graph found: ``scores (batch, strings)``, ``paths (batch, strings, frames)``."""

    scores: Tensor
    paths: Tensor
    frames: FrameScores
    graph: Graph


class Scorer:
    """The base of the scorers. Most need only ``score_frames``.

    Args:
        info: About the model.
        name: The name under which it is registered.
        argument: What follows the colon in ``NAME:ARGUMENT``, if anything.

    Attributes:
        takes_order: Whether its argument is an order.
        drops_streams: Whether it can leave streams out, as a union does.
        min_strings: How many distinct strings a search must find for ``rescore``.
    """

    takes_order: ClassVar[bool] = False
    drops_streams: ClassVar[bool] = True
    min_strings: ClassVar[int] = 1

    def __init__(self, info: ModelInfo, name: str, argument: str | None = None) -> None:
        self.info, self.name, self.argument = info, name, argument
        if argument is not None:
            self.check_argument(argument)

    def __str__(self) -> str:
        return self.name if self.argument is None else f"{self.name}:{self.argument}"

    def score_frames(self, observation: Observation) -> UnionScores | Tensor:
        """The scores ``(batch, frames, classes)``, alone or as a union layer's ``with_orders`` gives them."""
        raise NotImplementedError

    def check_argument(self, argument: str) -> None:
        """Raise a ``ValueError`` if the argument makes no sense."""
        if not self.takes_order:
            raise ValueError(f"the scorer {self.name} takes no order")
        if not argument.isdecimal() or int(argument) >= self.info.streams:
            raise ValueError(
                f"the order of {self.name} must be a whole number between 0 and {self.info.streams - 1}, "
                f"as the model has {self.info.streams} streams; got {argument}"
            )

    @property
    def order(self) -> int:
        """The order that was asked for, or else the model's highest."""
        return self.info.max_order if self.argument is None else int(self.argument)

    @property
    def frame_scorer(self) -> "Scorer":
        return self

    @classmethod
    def to_tune(cls, info: ModelInfo, name: str, compensated: bool) -> list[str]:
        """The forms of this scorer for which training tunes a penalty or thresholds."""
        return [name]

    def tuned_as(self) -> list[str]:
        """The scorers whose tuned penalty or thresholds suit this one, the nearest first."""
        relatives = registry.scorers[self.name].tuned_as if self.name in registry.scorers else ()
        return [str(self), self.name, *(relatives or [roles.PLAIN_SCORER])]

    def stacked_on(self, scorer: "Scorer") -> Self:
        raise ValueError(f"only segment stacks on another scorer, as in segment+{scorer}; {self.name} does not")

    def frames(self, observation: Observation) -> FrameScores:
        found = self.score_frames(observation)
        scores, orders = (found, torch.zeros_like(found, dtype=torch.long)) if isinstance(found, Tensor) else found
        if scores.dim() != 3 or scores.shape[:2] != observation.shape:
            raise ValueError(f"the scorer {self} must give (batch, frames, classes), not {tuple(scores.shape)}")
        return FrameScores(scores, orders, self.tuned_as())

    def propose(self, observation: Observation) -> list[FrameScores]:
        """The scores to search. A scorer that judges whole paths may offer several."""
        return [self.frames(observation)]

    def rescore(self, searches: Sequence[Hypotheses], lengths: Tensor) -> Hypotheses:
        """The final strings, the best first, from the search of each proposal."""
        return searches[0]

    def pool(self, frames: FrameScores, lengths: Tensor) -> Tensor:
        """Each class's mean score for a frame, ``(batch, classes)``, by which speakers are ranked."""
        return masked_mean(frames.scores, frame_mask(lengths, frames.scores.shape[1]))[:, 0]


class Untuned(Scorer):
    """A scorer that borrows what was tuned for another."""

    @classmethod
    def to_tune(cls, info: ModelInfo, name: str, compensated: bool) -> list[str]:
        return []


def make_scorer(kind: type[Scorer], info: ModelInfo, argument: str | None = None) -> Scorer:
    return kind(info, registry.scorers.name_of(kind), argument)


def tuning_key(scorer: object, compensated: bool) -> str:
    """The name under which a model stores what was tuned for a scorer. All compensations share one value."""
    return f"{scorer}/compensated" if compensated else str(scorer)


def tuned_value(table: Mapping[str, T], scorers: Sequence[str], compensated: bool, default: T) -> T:
    """What was tuned for the first of the scorers that has a value, with compensation if possible."""
    keys = (tuning_key(scorer, form) for form in dict.fromkeys([compensated, False]) for scorer in scorers)
    return next((table[key] for key in keys if key in table), default)


class ProductScorer(Scorer):
    drops_streams = False

    def score_frames(self, observation: Observation) -> UnionScores:
        if isinstance(evidence := observation.evidence, nn.StreamScores) and evidence.num_streams == 1:
            scores = evidence.per_stream()[..., 0]
            return UnionScores(scores, scores.new_zeros((), dtype=torch.long).expand_as(scores))
        return for_finite_input(nn.Product()).with_orders(evidence)


class FixedOrderScorer(Scorer):
    takes_order = True

    def __init__(self, info: ModelInfo, name: str, argument: str | None = None) -> None:
        super().__init__(info, name, argument)
        if argument is None:
            raise ValueError("the scorer union needs an order, as in union:2 or --order 2")

    @classmethod
    def to_tune(cls, info: ModelInfo, name: str, compensated: bool) -> list[str]:
        return [f"{name}:{order}" for order in range(1, info.max_order + 1) if info.words and not compensated]

    def tuned_as(self) -> list[str]:
        return [f"{self.name}:{min(self.order, self.info.max_order)}", roles.PLAIN_SCORER]

    def score_frames(self, observation: Observation) -> UnionScores:
        return for_finite_input(nn.ConditionalUnion(self.order)).with_orders(observation.evidence)


class ExactScorer(Untuned):
    """Each stream's posterior of the class is the probability of an event, and all but some must happen."""

    takes_order = True

    def score_frames(self, observation: Observation) -> UnionScores:
        scores = exact_union(observation.evidence.per_stream().log_softmax(-2), self.order)
        return UnionScores(scores, torch.full_like(scores, self.order, dtype=torch.long))


class PosteriorScorer(Scorer):
    takes_order = True

    def score_frames(self, observation: Observation) -> UnionScores:
        return for_finite_input(nn.PosteriorUnion(self.order)).with_orders(observation.evidence)


class AdaptiveScorer(Scorer):
    takes_order = True

    def score_frames(self, observation: Observation) -> UnionScores:
        config = self.info.config
        limited = config.scoring.max_order is not None and config.constants.limit_adaptive
        layer = _adaptive_union(self.order if limited or self.argument else None, config.constants.trust)
        scores, orders = layer.with_orders(
            observation.evidence, background=observation.background, lengths=observation.lengths
        )
        return UnionScores(_with_filler(scores, self.info.silence_states, config.constants.filler_share), orders)


@lru_cache(16)
def _adaptive_union(max_order: int | None, trust: float) -> nn.AdaptiveUnion:
    return for_finite_input(nn.AdaptiveUnion(max_order, trust=trust))


def _with_filler(scores: Tensor, silence_states: int, share: float) -> Tensor:
    """Let silence stand for any sound: it scores at least a share of the way from the average class to the best.

    Otherwise a noise that changes during a pause is better explained by some word than by silence.
    """
    if not silence_states or not share:
        return scores
    filler = (1 - share) * scores.mean(-1, keepdim=True) + share * scores.amax(-1, keepdim=True)
    return torch.cat([scores[..., :-silence_states], scores[..., -silence_states:].maximum(filler)], -1)


class FullCombinationScorer(Scorer):
    @classmethod
    def to_tune(cls, info: ModelInfo, name: str, compensated: bool) -> list[str]:
        return [name] if info.words and not compensated else []

    def score_frames(self, observation: Observation) -> UnionScores:
        return for_finite_input(nn.FullCombination()).with_orders(observation.evidence)


class MultiBandScorer(Untuned):
    """An exponent for each band: as given, or else rising from 0 to 1 with the band's estimated SNR."""

    drops_streams = False

    def check_argument(self, argument: str) -> None:
        self._given_weights(argument)

    def _given_weights(self, argument: str) -> Tensor:
        stream_bands = self.info.linear_front_end.stream_bands
        bands = max(stream_bands) + 1
        with suppress(ValueError):
            weights = [float(weight) for weight in argument.split("/")]
            if len(weights) in (bands, self.info.streams) and min(weights) >= 0 and 0 < sum(weights) < math.inf:
                return torch.tensor(weights)[stream_bands if len(weights) == bands else ...]
        raise ValueError(
            f"multiband needs a weight of 0 or more for each of the {bands} bands, or of the {self.info.streams} "
            f"streams, as in multiband:{'/'.join('1' * bands)}; got {argument!r}"
        )

    def weights(self, observation: Observation) -> Tensor:
        if self.argument is not None:
            return self._given_weights(self.argument).to(observation.log_mel)
        weights = (_snr_db(observation, observation.noise.log_power) / 20).clamp(0.01, 1)
        return weights / weights.amax(-1, keepdim=True)

    def score_frames(self, observation: Observation) -> UnionScores:
        weights = self.weights(observation)
        scores, orders = for_finite_input(nn.MultiBand(weights)).with_orders(observation.evidence)
        return UnionScores(scores, orders + (weights == 0).sum(-1)[..., None, None])


class OracleScorer(MultiBandScorer):
    """Drops the bands whose true SNR is low, and well below that of the cleanest band.

    The rest are weighted up to make the whole again. Otherwise the insertion penalty, which was tuned for all the
    streams, would outweigh the few that are left, and delete words.
    """

    check_argument = Scorer.check_argument

    def weights(self, observation: Observation) -> Tensor:
        snrs = _snr_db(observation, from_added_noise(observation).log_power)
        kept = (snrs >= (snrs.amax(-1, keepdim=True) - _ORACLE_SNR_DB).clamp_max(_ORACLE_SNR_DB)).to(snrs.dtype)
        return kept / kept.mean(-1, keepdim=True)


def _snr_db(observation: Observation, noise: Tensor) -> Tensor:
    """Each stream's power over that of the noise in it, ``(batch, streams)``."""
    log_mel, channels = observation.log_mel, observation.info.linear_front_end.stream_channels
    mask = frame_mask(observation.lengths, log_mel.shape[1])
    total, noise = (
        masked_mean(part.expand_as(log_mel).clamp_max(60).exp(), mask)[:, 0] @ channels.T for part in (log_mel, noise)
    )
    return 10 * (total / noise).log10()
