"""Layers that combine streams of evidence when an unknown few of them are corrupt."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from union_torch.functional import UnionScores, marginal_union, posterior_union
from union_torch.functional._checks import check_order
from union_torch.functional.reliability import corrupt_shares, reliability_of
from union_torch.functional.union import class_average, sum_orders
from union_torch.nn.evidence import Evidence
from union_torch.nn.union_layer import UnionLayer, UnionOptions, share_kept, without_each


class ConditionalUnion(UnionLayer):
    """The union of a fixed order: assume that exactly ``order`` streams are corrupt (Ming and Smith 2003, eq. 6)."""

    _compares_classes = False

    def __init__(self, order: int, **options: Unpack[UnionOptions]) -> None:
        super().__init__(**options)
        self.order = _checked(order)

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        return _at_order(_union(evidence, self.order, mask)[..., -1], self.order)

    def extra_repr(self) -> str:
        return f"order={self.order}"


class Product(ConditionalUnion):
    """The conventional model, which trusts every stream: the union of order 0."""

    def __init__(self, **options: Unpack[UnionOptions]) -> None:
        super().__init__(0, **options)


class MultiBand(UnionLayer):
    """The product with an exponent for each stream: ``weights (streams,)``, or ``(batch, streams)``."""

    weights: Tensor
    _compares_classes = False

    def __init__(self, weights: Tensor | Sequence[float], **options: Unpack[UnionOptions]) -> None:
        super().__init__(**options)
        self.register_buffer("weights", weights if isinstance(weights, Tensor) else torch.tensor(weights).float())

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        if self.weights.shape[-1:] != (evidence.num_streams,):
            raise ValueError(f"there are {evidence.num_streams} streams, but weights are {tuple(self.weights.shape)}")
        return _at_order(_union(evidence, 0, mask, weights=self.weights)[..., 0], 0)

    def _kept(self, evidence: Evidence, mask: Tensor | None, united: UnionScores, context: dict[str, Any]) -> Tensor:
        """It drops no stream, so its trust is each exponent over the largest."""
        shares = self.weights / self.weights.amax(-1, keepdim=True).clamp_min(torch.finfo(self.weights.dtype).tiny)
        return shares.view(*shares.shape[:-1], *[1] * (united.scores.dim() + 1 - shares.dim()), -1)


class PosteriorUnion(UnionLayer):
    """Each class's log-posterior at the order, up to ``max_order``, that suits it best (Ming, Lin and Smith 2006).

    Args:
        max_order: The most streams that may be corrupt.
        log_prior: Class log-priors, ``(classes,)``. Uniform if omitted. With ``multilabel``, each label's log-odds.
    """

    log_prior: Tensor | None

    def __init__(self, max_order: int, log_prior: Tensor | None = None, **options: Unpack[UnionOptions]) -> None:
        super().__init__(**options)
        self.max_order = _checked(max_order)
        self.register_buffer("log_prior", log_prior)

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        union = _union(evidence, self.max_order, mask)
        if not self.multilabel or self.log_prior is None:
            return posterior_union(union, self.log_prior)
        if self.log_prior.shape != union.shape[-3:-2]:
            raise ValueError(
                f"log_prior has shape {tuple(self.log_prior.shape)}, but there are {union.shape[-3]} labels"
            )
        return posterior_union(union + torch.stack([self.log_prior, torch.zeros_like(self.log_prior)], -1)[..., None])

    def _kept(self, evidence: Evidence, mask: Tensor | None, united: UnionScores, context: dict[str, Any]) -> Tensor:
        whole, *rests = (
            _union(part, self.max_order, mask).gather(-1, united.orders[..., None])[..., 0]
            for part in (evidence, *without_each(evidence, united.scores))
        )
        return share_kept(rests, whole)

    def extra_repr(self) -> str:
        return f"max_order={self.max_order}"


class FullCombination(UnionLayer):
    """The sum, over every subset of the streams, of the subset's likelihood over its marginal likelihood.

    This is eq. 14.23 of Virtanen, Singh and Raj (2013). The marginal of a subset is approximated by the product of
    its streams' marginals, which turns ``2 ** streams`` terms into one union of all orders.
    """

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        streams = evidence.num_streams
        union = _union(evidence, streams - 1, mask, evidence.class_average())
        if mask is not None:
            spare = torch.arange(streams, device=mask.device) >= mask.sum(-1)[..., None, None]
            union = union.masked_fill(spare, -math.inf)
        empty_subset = torch.zeros_like(union.transpose(-1, -2)[..., :1, :])  # Its ratio is 1.
        return sum_orders(torch.cat([union.transpose(-1, -2), empty_subset], -2))


class Prior(NamedTuple):
    """What a marginal union believes before it sees the scores. Its four layers differ only in this.

    Attributes:
        background: Each stream's log score if it is dropped, less its log-odds of being clean, ``(..., streams)``.
        exponents: Of each stream's likelihood, ``(streams,)``.
        log_orders: The prior over the orders, ``(orders,)``. Uniform if omitted.
    """

    background: Tensor
    exponents: Tensor | None = None
    log_orders: Tensor | None = None


class MarginalUnion(UnionLayer):
    """The sum over every subset of the streams, with each number of corrupt streams equally likely.

    A corrupt stream is scored by ``background (..., streams)``, a log-density that ``forward`` takes by name. If
    omitted, it is the stream's average over the classes, so that logits and log-likelihoods serve alike. The evidence
    of a ``DiagonalGMM`` that ``fit`` has fitted brings a background of its own.

    Args:
        max_order: The most streams that may be corrupt. All but one if omitted.
        options: Those of ``UnionLayer``.
    """

    _reads: tuple[str, ...] = ("background",)

    def __init__(self, max_order: int | None = None, **options: Unpack[UnionOptions]) -> None:
        super().__init__(**options)
        self.max_order = None if max_order is None else _checked(max_order)

    def _combine(self, evidence: Evidence, mask: Tensor | None, **context: Any) -> UnionScores:
        return self._sum(evidence, mask, self._prior(evidence, mask, **context))

    def _prior(self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None) -> Prior:
        return Prior(evidence.background(evidence.class_average()) if background is None else background)

    def _sum(self, evidence: Evidence, mask: Tensor | None, prior: Prior) -> UnionScores:
        streams = evidence.num_streams
        max_order = streams - 1 if self.max_order is None else self.max_order
        if max_order == streams - 1 and prior.exponents is None and prior.log_orders is None:
            fused = evidence.marginal(prior.background, mask)
            if fused is not None:
                return fused
        union = _union(evidence, max_order, mask, prior.background, prior.exponents)
        return marginal_union(union, streams if mask is None else mask.sum(-1), prior.log_orders)

    def extra_repr(self) -> str:
        return f"max_order={self.max_order}"


class LearnedUnion(MarginalUnion):
    """``MarginalUnion`` with a prior that training sets. Before training, the two are equal.

    Attributes:
        order_logits: The prior over the orders, ``(max_order + 1,)``.
        log_stream_weights: The log of each stream's exponent, ``(streams,)``.
    """

    def __init__(self, streams: int, max_order: int | None = None, **options: Unpack[UnionOptions]) -> None:
        max_order = streams - 1 if max_order is None else max_order
        super().__init__(max_order, **options)
        self.order_logits = nn.Parameter(torch.zeros(max_order + 1))
        self.log_stream_weights = nn.Parameter(torch.zeros(streams))

    def _prior(self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None) -> Prior:
        exponents = self.log_stream_weights.exp()
        if len(exponents) != evidence.num_streams:
            raise ValueError(f"the layer was made for {len(exponents)} streams, but was given {evidence.num_streams}")
        background = super()._prior(evidence, mask, background).background
        return Prior(background * exponents, exponents, self.order_logits)


class AdaptiveUnion(MarginalUnion):
    """``MarginalUnion`` with a prior that it finds from each sequence: how often each of its streams is clean.

    ``forward`` takes ``lengths`` and ``background`` by name. Scores are sequences, ``(..., frames, classes, streams)``,
    if they have four dimensions or more, or if lengths are given. Otherwise the rows are unrelated, and nothing is
    learnt. For Gaussians, ``utterance_background`` gives the best background.

    Args:
        max_order: The most streams that may be corrupt. All but one if omitted.
        trust: Added to each stream's log-odds of being clean when a background is given, since one that is fitted to
            the sequence fits it too well.
        options: Those of ``UnionLayer``.
    """

    _reads = ("background", "lengths")

    def __init__(self, max_order: int | None = None, *, trust: float = 0.7, **options: Unpack[UnionOptions]) -> None:
        super().__init__(max_order, **options)
        self.trust = trust

    def _prior(
        self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None, lengths: Tensor | None = None
    ) -> Prior:
        trust = 0.0 if background is None else self.trust
        shares = None if background is None else evidence.corruption(background, mask)
        if shares is None or background is None:
            scores = evidence.per_stream(coarse=background is not None)
            if background is None:
                background = evidence.background(class_average(scores, self.backend))
            if lengths is None and scores.dim() < (5 if self.multilabel else 4):
                return Prior(background)
            shares = corrupt_shares(scores - background[..., None, :], mask)
        elif lengths is None and shares.dim() < 3:
            return Prior(background)
        if self.multilabel:  # All the labels judge a stream together.
            log_odds = reliability_of(shares.mean(-2), lengths, None if mask is None else mask[..., 0, :])[..., None, :]
        else:
            log_odds = reliability_of(shares, lengths, mask)
        return Prior(background - log_odds - trust)


def _union(
    evidence: Evidence,
    max_order: int,
    mask: Tensor | None,
    offsets: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    if mask is None:
        return evidence.union(max_order, offsets, weights)
    return evidence.union_of_present(mask, check_order(max_order, evidence.num_streams), offsets, weights)


def _at_order(scores: Tensor, order: int) -> UnionScores:
    return UnionScores(scores, torch.full_like(scores, order, dtype=torch.long))


def _checked(order: int) -> int:
    if not isinstance(order, int) or order < 0:
        raise ValueError(f"an order must be a whole number from 0 up, not {order!r}")
    return order
