"""The scorers that a system can be asked for by name. A new one is a class and a line in ``SCORERS``."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from union_torch._names import look_up
from union_torch.functional import UnionScores
from union_torch.nn import ConditionalUnion, Evidence, PosteriorUnion, Product


@dataclass(frozen=True)
class Observation:
    """A batch of recordings as a scorer sees it.

    Attributes:
        features: ``(batch, frames, D)``.
        lengths: Frames in each recording, ``(batch,)``.
        evidence: What the acoustic model makes of each stream.
    """

    features: Tensor
    lengths: Tensor
    evidence: Evidence


@dataclass(frozen=True)
class Scorer:
    """Turns an observation into a score for each frame and class.

    Attributes:
        order: The order that the user gave, if any.
        max_order: The model's highest order.
    """

    name: ClassVar[str]
    takes_order: ClassVar[bool] = True
    order: int | None
    max_order: int

    def __post_init__(self) -> None:
        if self.order is not None and not self.takes_order:
            raise ValueError(f"the scorer {self.name} takes no order")

    def __str__(self) -> str:
        return self.name if self.order is None else f"{self.name}:{self.order}"

    @property
    def highest_order(self) -> int:
        return self.max_order if self.order is None else self.order

    @classmethod
    def variants(cls, max_order: int) -> list["Scorer"]:
        """The forms of this scorer that each get an insertion penalty of their own."""
        return [cls(None, max_order)]

    def score_frames(self, observation: Observation) -> UnionScores:
        raise NotImplementedError


class ProductScorer(Scorer):
    name, takes_order = "product", False

    def score_frames(self, observation: Observation) -> UnionScores:
        return Product().with_orders(observation.evidence)


class FixedOrderScorer(Scorer):
    name = "union"

    def __post_init__(self) -> None:
        if self.order is None:
            raise ValueError("the scorer union needs an order, as in union:2 or --order 2")

    @classmethod
    def variants(cls, max_order: int) -> list[Scorer]:
        return [cls(order, max_order) for order in range(max_order + 1)]

    def score_frames(self, observation: Observation) -> UnionScores:
        return ConditionalUnion(self.highest_order).with_orders(observation.evidence)


class PosteriorScorer(Scorer):
    name = "posterior"

    def score_frames(self, observation: Observation) -> UnionScores:
        return PosteriorUnion(self.highest_order).with_orders(observation.evidence)


SCORERS = {scorer.name: scorer for scorer in (ProductScorer, FixedOrderScorer, PosteriorScorer)}


def parse_scorer(spec: str, order: int | None, max_order: int, streams: int) -> Scorer:
    """Make the scorer for ``NAME`` or ``NAME:ORDER``."""
    name, colon, given = spec.strip().partition(":")
    scorer = look_up("scorer", name, SCORERS)
    if colon:
        if not given.isdecimal() or order not in (None, int(given)):
            raise ValueError(f"the scorer {spec!r} must have one order, a whole number, as in {name}:2")
        order = int(given)
    if order is not None and not 0 <= order < streams:
        raise ValueError(
            f"the order must be between 0 and {streams - 1}, as the model has {streams} streams; got {order}"
        )
    return scorer(order, max_order)


def lacks_order(spec: str) -> bool:
    """Whether a spec names, without an order, a scorer that takes one."""
    return spec.strip() in SCORERS and SCORERS[spec.strip()].takes_order
