"""The posterior over which streams are clean. The rows are the last axis throughout."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from union_torch.functional.features import project
from union_torch.nn._ratios import in_chunks
from union_torch.nn.repair.factors import FactorMixture, log_total
from union_torch.nn.repair.timeline import Timeline

_MINORITY_NATS = 8.0  # What it costs to believe fewer than half of the streams.
_SWITCH_NATS = 8.0  # What it costs for a fault to start or to end.
_NEVER = -1e9
_ROUNDS = 3


class Costs(NamedTuple):
    """What ``fit`` chooses. All but the last are in nats.

    Attributes:
        drop: What it costs to drop any stream of a row that is judged alone.
        stale: How much less likely a plausible reading from another time is, as a fault, than a wild one.
        each: What each dropped stream costs, in each frame.
        sharpness: The power of each frame's evidence. Under 1, it allows for frames that repeat each other.
    """

    drop: Any
    stale: Any
    each: Any
    sharpness: Any


def by_chunks(function: Callable[..., Tensor], values_in_a_row: int, *tensors: Tensor) -> Tensor:
    """A function of ``(..., rows)``, for as many rows at a time as fit a CPU's cache."""
    chunks = zip(*(in_chunks(tensor, values_in_a_row, -1) for tensor in tensors), strict=True)
    results = [function(*parts) for parts in chunks]
    return results[0] if len(results) == 1 else torch.cat(results, -1)


class View:
    """Some rows under a mixture. It gives the log of their density if clean over that if faulty, times ``weight``."""

    def __init__(self, mixture: FactorMixture, values: Tensor, stale: Tensor, weight: Tensor) -> None:
        self.mixture = mixture
        self._standard = mixture.standard(values)
        self._weight = weight
        self._background = by_chunks(partial(mixture.faulty, stale=stale), mixture.means.numel(), self._standard)

    def of_all_subsets(self) -> Tensor:
        """``(subsets, rows)``."""
        faulty = project(self.mixture.subsets.to(self._standard.dtype), self._background)
        return self._weight * (self._map(self.mixture.of_all_subsets) - faulty)

    def around(self, kept: Tensor) -> Tensor:
        """That of each row's subset, and then what each stream gains by being in it: ``(1 + streams, rows)``."""

        def scores(white: Tensor, kept: Tensor) -> Tensor:
            given = self.mixture.given(white, kept)
            return torch.cat([log_total(given.scores)[None], self.mixture.with_each_flipped(white, kept, given)])

        found = self._map(scores, kept)
        gains = (found[:1] - found[1:]) * (2 * kept - 1) - self._background
        return self._weight * torch.cat([found[:1] - (kept * self._background).sum(0), gains])

    def _map(self, function: Callable[..., Tensor], *others: Tensor) -> Tensor:
        def whitened(standard: Tensor, *rest: Tensor) -> Tensor:
            return function(self.mixture.whiten(standard), *rest)

        return by_chunks(whitened, self.mixture.values_in_a_row(), self._standard, *others)


def trust_in(view: View, present: Tensor, costs: Costs, timeline: Timeline | None) -> Tensor:
    """Each stream's probability of being clean, for ``present (streams, rows)`` of 1 and 0."""
    each = costs.sharpness * costs.each
    orders = _Orders(present, costs.drop if timeline is None else 0.0, costs.sharpness)

    def prior(gains: Tensor | None) -> Tensor:
        """Each stream's log-odds of being clean, before its own frame is seen."""
        if timeline is None or gains is None:
            return torch.where(present > 0, each, _NEVER)
        return torch.where(present > 0, each + timeline.log_odds((gains + each) * present, _SWITCH_NATS), _NEVER)

    if not view.mixture.lists_subsets:
        return present * _searched(view, present, orders, prior, timeline)
    subsets = view.mixture.subsets.to(present.dtype)
    ratios = view.of_all_subsets() + orders.of(subsets.sum(1, keepdim=True))
    posterior = partial(by_chunks, partial(_log_odds, subsets), len(subsets), ratios)
    odds = prior(None)
    for _ in range(0 if timeline is None else _ROUNDS):
        odds = prior(posterior(odds) - odds)
    return present * posterior(odds).sigmoid()


class _Orders:
    """The log-prior of a subset by its size. It is even over the sizes, and over the subsets of each.

    Dropping any stream costs ``first`` more, and so does keeping fewer than half of those that are present.
    """

    def __init__(self, present: Tensor, first: Tensor | float, sharpness: Tensor) -> None:
        sizes = torch.arange(present.shape[0] + 1, dtype=present.dtype, device=present.device)
        log_factorials = sizes.clamp_min(1).log().cumsum(0)
        dropped = (present.sum(0) - sizes[:, None]).clamp_min(0)
        rests = log_factorials[dropped.long()]
        table = sharpness * (log_factorials[:, None] + rests - rests[:1])
        self._table = table - first * (dropped > 0) - _MINORITY_NATS * (dropped > sizes[:, None]).to(present.dtype)

    def of(self, sizes: Tensor) -> Tensor:
        """For ``sizes (any, rows)``, or the same ones ``(any, 1)`` in all the rows."""
        return self._table.gather(0, sizes.long().clamp(0, self._table.shape[0] - 1).expand(-1, self._table.shape[1]))


def _log_odds(subsets: Tensor, ratios: Tensor, prior: Tensor) -> Tensor:
    """Each stream's posterior log-odds, from the sum over every subset."""
    joint = ratios + project(subsets, prior)
    weights = (joint - joint.detach().amax(0)).clamp_min(-70).exp()
    return project(subsets.T, weights).log() - project(1 - subsets.T, weights).log()


def _searched(
    view: View, present: Tensor, orders: _Orders, prior: Callable[[Tensor], Tensor], timeline: Timeline | None
) -> Tensor:
    """Sum over the few subsets that a search visits, and over each one's neighbours.

    Faults hide each other, so the search first drops ever more of the streams that fit worst, up to half, whether that
    pays or not. Each step judges every stream afresh. The last two keep whichever streams pay.
    """
    streams = len(view.mixture.layout.streams)
    counts = sorted({round((streams // 2) ** (step / 3)) for step in range(4)})
    kept = present
    visited = []
    for step in range(len(counts) + 3):
        found = view.around(kept)
        size = kept.sum(0, keepdim=True)
        fewer, same, more = orders.of(torch.cat([size - 1, size, size + 1]))
        gains = found[1:] + torch.where(kept > 0, same - fewer, more - same)
        visited.append((kept, found[0] + same, gains))
        odds = prior(gains)
        keys = (gains + odds).detach()
        if step >= len(counts):
            kept = present * (keys > 0)
            continue
        if timeline is not None:  # The chain's odds are bounded, so they tie among the streams that look worst.
            keys = keys + timeline.totals(gains.detach().clamp(-30, 30) * present) / 10
        place = present.sum(0, keepdim=True).div(2).floor().clamp_max(counts[step]).long()
        lowest = torch.where(present > 0, keys, math.inf).topk(counts[step] + 1, 0, largest=False).values
        kept = present * (keys >= lowest.gather(0, place))
    subsets, ratios, gains = (torch.stack(parts) for parts in zip(*visited, strict=True))
    shares = torch.cat([orders.of(torch.zeros_like(size)), ratios + (subsets * odds).sum(1)]).softmax(0)[1:]
    return (shares[:, None] * (gains + odds).sigmoid()).sum(0)
