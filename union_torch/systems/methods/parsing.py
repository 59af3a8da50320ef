"""Making the scorer that a caller names."""

from union_torch import registry
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.model.info import ModelInfo


def parse_scorer(spec: str, order: int | None, info: ModelInfo, provided: set[str]) -> Scorer:
    """Make the scorer for ``NAME``, ``NAME:ARGUMENT`` or ``segment+SCORER``, if its needs are provided."""
    first, plus, rest = spec.partition("+")
    if plus:
        return parse_scorer(first, None, info, provided).stacked_on(parse_scorer(rest, order, info, provided))
    name, colon, argument = spec.strip().partition(":")
    entry = registry.scorers[name]
    entry.check(provided)
    if order is None:
        return entry.build(info, name, argument if colon else None)
    if not lacks_order(name):
        raise ValueError(f"the scorer {name} takes no order")
    if colon and argument != str(order):
        raise ValueError(f"the scorer {spec!r} already has an order, which is not {order}")
    return entry.build(info, name, str(order))


def lacks_order(spec: str) -> bool:
    """Whether a spec names, without an order, a scorer that takes one."""
    name = spec.rpartition("+")[2].strip()
    return name in registry.scorers and getattr(registry.scorers[name].factory, "takes_order", False)
