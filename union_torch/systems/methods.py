"""From the names that a user gives to a way of scoring: a scorer, a compensation, and an estimate of the noise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

from union_torch._names import look_up
from union_torch.nn import NoiseEstimate
from union_torch.systems import scorers
from union_torch.systems.compensators import NONE, Step
from union_torch.systems.observation import Observation
from union_torch.systems.scorers import Scorer, Shape
from union_torch.systems.search_scorers import DurationScorer, FixedSegmentScorer, SegmentScorer

T = TypeVar("T")
SCORERS: dict[str, type[Scorer]] = {
    scorer.name: scorer
    for scorer in (
        scorers.ProductScorer,
        scorers.FixedOrderScorer,
        scorers.PosteriorScorer,
        scorers.AdaptiveScorer,
        scorers.FullCombinationScorer,
        scorers.MultiBandScorer,
        scorers.OracleScorer,
        DurationScorer,
        SegmentScorer,
        FixedSegmentScorer,
    )
}
_COMPENSATED = "/compensated"


@dataclass(frozen=True)
class Method:
    scorer: Scorer
    compensation: str
    compensate: Step
    estimate_noise: Callable[[Observation], NoiseEstimate]

    @property
    def key(self) -> str:
        """The name under which training stores what it tunes for this method. All compensations share a value."""
        return f"{self.scorer}{'' if self.compensation == NONE else _COMPENSATED}"

    def tuned(self, table: Mapping[str, T], default: T, scorer: Scorer | None = None) -> T:
        """What training tuned for this method, or for its nearest relative."""
        suffixes = ("",) if self.compensation == NONE else (_COMPENSATED, "")
        keys = (name + suffix for suffix in suffixes for name in (scorer or self.scorer).relatives())
        return next((table[key] for key in keys if key in table), default)


def parse_scorer(spec: str, order: int | None, shape: Shape) -> Scorer:
    """Make the scorer for ``NAME``, ``NAME:ARGUMENT`` or ``segment+SCORER``."""
    first, plus, rest = spec.partition("+")
    if plus:
        return parse_scorer(first, None, shape).stacked_on(parse_scorer(rest, order, shape))
    name, colon, argument = spec.strip().partition(":")
    kind = look_up("scorer", name, SCORERS)
    if order is None:
        return kind(shape, argument if colon else None)
    if not kind.takes_order:
        raise ValueError(f"the scorer {name} takes no order")
    if colon and argument != str(order):
        raise ValueError(f"the scorer {spec!r} already has an order, which is not {order}")
    return kind(shape, str(order))


def lacks_order(spec: str) -> bool:
    """Whether a spec names, without an order, a scorer that takes one."""
    name = spec.rpartition("+")[2].strip()
    return name in SCORERS and SCORERS[name].takes_order
