"""Layers that combine streams of evidence when an unknown few of them are corrupt."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from union_torch.functional import UnionScores, marginal_union, posterior_union, stream_reliability
from union_torch.functional.reliability import reliability_of
from union_torch.functional.union import class_average, sum_orders
from union_torch.nn.evidence import Evidence, StreamScores

Streams = Tensor | Sequence[Tensor] | Evidence


class UnionLayer(nn.Module):
    """Maps per-stream log scores ``(..., classes, streams)`` to ``(..., classes)``.

    The scores may also be a list with a tensor ``(..., classes)`` for each stream, or :class:`Evidence`.

    Every layer takes an optional boolean ``mask (..., streams)``, False for the streams that are known to be absent.
    The result is then that of the other streams alone, with orders capped to keep one, and zero if none is left.

    Args:
        dim: The axis of a tensor's streams. The classes are the last of the other axes.
        backend: As in :func:`~union_torch.functional.log_union`.
    """

    dim = -1  # For a layer that an earlier release pickled.

    def __init__(self, *, dim: int = -1, backend: str | None = None) -> None:
        super().__init__()
        self.dim, self.backend = dim, backend

    def forward(self, scores: Streams, mask: Tensor | None = None, **context: Tensor | None) -> Tensor:
        return self.with_orders(scores, mask, **context).scores

    def with_orders(self, scores: Streams, mask: Tensor | None = None, **context: Tensor | None) -> UnionScores:
        """The layer's output, and the order that it used, or weighted most, for each class."""
        return self._combine(self._evidence(scores, mask), mask, **context)

    def _evidence(self, scores: Streams, mask: Tensor | None) -> Evidence:
        evidence = scores if isinstance(scores, Evidence) else StreamScores(self._stacked(scores), self.backend)
        if mask is None:
            return evidence
        if mask.dtype != torch.bool or mask.shape[-1:] != (evidence.num_streams,):
            raise ValueError(
                f"mask must be booleans (..., {evidence.num_streams}), not {mask.dtype} {tuple(mask.shape)}"
            )
        if not isinstance(evidence, StreamScores):
            return evidence
        rows = evidence.scores.shape[:-2]
        if any(1 != size != row != 1 for size, row in zip(mask.shape[-2::-1], rows[::-1], strict=False)):
            raise ValueError(
                f"mask is {tuple(mask.shape)}, which does not broadcast to {(*rows, evidence.num_streams)}; "
                "for one mask in each sequence, give (batch, 1, streams)"
            )
        # An absent stream may hold anything, even NaN.
        return StreamScores(torch.where(mask[..., None, :], evidence.scores, 0), evidence.backend)

    def _stacked(self, scores: Tensor | Sequence[Tensor]) -> Tensor:
        if isinstance(scores, list | tuple):
            shapes = [tuple(stream.shape) if isinstance(stream, Tensor) else type(stream).__name__ for stream in scores]
            if not scores or any(isinstance(shape, str) or shape != shapes[0] for shape in shapes):
                raise ValueError(f"a list of streams must hold one or more tensors of one shape, not {shapes}")
            return torch.stack(scores, -1)
        if isinstance(scores, Tensor) and self.dim != -1:
            if not -scores.dim() <= self.dim < scores.dim():
                raise ValueError(f"dim is {self.dim}, but the scores are {tuple(scores.shape)}")
            return scores.movedim(self.dim % scores.dim(), scores.dim() - 1)
        return scores  # type: ignore[return-value]

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        raise NotImplementedError


class ConditionalUnion(UnionLayer):
    """The union of a fixed order: assume that exactly ``order`` streams are corrupt (Ming and Smith 2003, eq. 6)."""

    def __init__(self, order: int, *, dim: int = -1, backend: str | None = None) -> None:
        super().__init__(dim=dim, backend=backend)
        self.order = _checked(order)

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        return _at_order(_union(evidence, self.order, mask)[..., -1], self.order)

    def extra_repr(self) -> str:
        return f"order={self.order}"


class Product(ConditionalUnion):
    """The conventional model, which trusts every stream: the union of order 0."""

    def __init__(self, *, dim: int = -1, backend: str | None = None) -> None:
        super().__init__(0, dim=dim, backend=backend)


class MultiBand(UnionLayer):
    """The product with an exponent for each stream: ``weights (streams,)``, or ``(batch, streams)``."""

    weights: Tensor

    def __init__(self, weights: Tensor | Sequence[float], *, dim: int = -1, backend: str | None = None) -> None:
        super().__init__(dim=dim, backend=backend)
        self.register_buffer("weights", weights if isinstance(weights, Tensor) else torch.tensor(weights).float())

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        if self.weights.shape[-1:] != (evidence.num_streams,):
            raise ValueError(f"there are {evidence.num_streams} streams, but weights are {tuple(self.weights.shape)}")
        return _at_order(_union(evidence, 0, mask, weights=self.weights)[..., 0], 0)


class PosteriorUnion(UnionLayer):
    """Each class's log-posterior at the order, up to ``max_order``, that suits it best (Ming, Lin and Smith 2006).

    Args:
        max_order: The most streams that may be corrupt.
        log_prior: Class log-priors, ``(classes,)``. Uniform if omitted.
    """

    log_prior: Tensor | None

    def __init__(
        self, max_order: int, log_prior: Tensor | None = None, *, dim: int = -1, backend: str | None = None
    ) -> None:
        super().__init__(dim=dim, backend=backend)
        self.max_order = _checked(max_order)
        self.register_buffer("log_prior", log_prior)

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        return posterior_union(_union(evidence, self.max_order, mask), self.log_prior)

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


class MarginalUnion(UnionLayer):
    """The sum over the orders up to ``max_order``, or over all that keep a stream, under a uniform prior.

    A corrupt stream is scored by ``background (..., streams)``, a log-density that ``forward`` takes by name. If
    omitted, it is the stream's average over the classes, so that logits and log-likelihoods serve alike.
    """

    def __init__(self, max_order: int | None = None, *, dim: int = -1, backend: str | None = None) -> None:
        super().__init__(dim=dim, backend=backend)
        self.max_order = None if max_order is None else _checked(max_order)

    def _combine(self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None) -> UnionScores:
        return self._sum(evidence, mask, evidence.class_average() if background is None else background)

    def _sum(
        self,
        evidence: Evidence,
        mask: Tensor | None,
        offsets: Tensor,
        weights: Tensor | None = None,
        log_order_prior: Tensor | None = None,
    ) -> UnionScores:
        max_order = evidence.num_streams - 1 if self.max_order is None else self.max_order
        uniform = max_order == evidence.num_streams - 1 and weights is None and log_order_prior is None
        if uniform and (fused := evidence.marginal(offsets, mask)) is not None:
            return fused
        union = _union(evidence, max_order, mask, offsets, weights)
        return marginal_union(union, evidence.num_streams if mask is None else mask.sum(-1), log_order_prior)

    def extra_repr(self) -> str:
        return f"max_order={self.max_order}"


class LearnedUnion(MarginalUnion):
    """:class:`MarginalUnion` with parameters, which it equals before training.

    Attributes:
        order_logits: The prior over the orders, ``(max_order + 1,)``.
        log_stream_weights: The log of each stream's exponent, ``(streams,)``.
    """

    def __init__(
        self, streams: int, max_order: int | None = None, *, dim: int = -1, backend: str | None = None
    ) -> None:
        super().__init__(streams - 1 if max_order is None else max_order, dim=dim, backend=backend)
        self.order_logits = nn.Parameter(torch.zeros((self.max_order or 0) + 1))
        self.log_stream_weights = nn.Parameter(torch.zeros(streams))

    def _combine(self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None) -> UnionScores:
        weights = self.log_stream_weights.exp()
        if len(weights) != evidence.num_streams:
            raise ValueError(f"the layer was made for {len(weights)} streams, but was given {evidence.num_streams}")
        background = evidence.class_average() if background is None else background
        return self._sum(evidence, mask, background * weights, weights, self.order_logits)


class AdaptiveUnion(MarginalUnion):
    """:class:`MarginalUnion` that first learns, from each sequence, how far to trust each of its streams.

    ``forward`` takes ``lengths`` and ``background`` by name. Scores are sequences, ``(..., frames, classes, streams)``,
    if they have four dimensions or more, or if lengths are given. Otherwise the rows are unrelated, and nothing is
    learnt. For Gaussians, :func:`~union_torch.functional.utterance_background` gives the best background.

    Args:
        max_order: The most streams that may be corrupt. All but one if omitted.
        trust: Added to each stream's log-odds of being clean when a background is given, since one that is fitted to
            the sequence fits it too well.
    """

    trust = 0.7

    def __init__(
        self, max_order: int | None = None, *, trust: float = 0.7, dim: int = -1, backend: str | None = None
    ) -> None:
        super().__init__(max_order, dim=dim, backend=backend)
        self.trust = trust

    def _combine(
        self, evidence: Evidence, mask: Tensor | None, background: Tensor | None = None, lengths: Tensor | None = None
    ) -> UnionScores:
        if background is not None and (shares := evidence.corruption(background, mask)) is not None:
            if lengths is not None or shares.dim() >= 3:
                background = background - reliability_of(shares, lengths, mask) - self.trust
            return self._sum(evidence, mask, background)
        scores = evidence.per_stream(coarse=(given := background is not None))
        background = class_average(scores, self.backend) if background is None else background
        if lengths is not None or scores.dim() >= 4:
            log_odds = stream_reliability(scores - background[..., None, :], lengths, mask)
            if log_odds.requires_grad:  # Or the gradient of a frame with a NaN would reach all the others.
                log_odds = torch.where(scores.sum((-2, -1)).isnan()[..., None], log_odds.detach(), log_odds)
            background = background - log_odds - self.trust * given
        return self._sum(evidence, mask, background)


def _union(
    evidence: Evidence,
    max_order: int,
    mask: Tensor | None,
    offsets: Tensor | None = None,
    weights: Tensor | None = None,
) -> Tensor:
    """The unions of the streams that are present. Absent ones are made impossible, and dropped on top of the order."""
    if mask is None:
        return evidence.union(max_order, offsets, weights)
    last = evidence.num_streams - 1
    if max_order > last:
        raise ValueError(f"the order must be below the number of streams, {last + 1}; got {max_order}")
    union = evidence.union(last, torch.where(mask, 0.0 if offsets is None else offsets, math.inf), weights)
    absent = (~mask).sum(-1)[..., None, None]
    orders = (absent + torch.arange(max_order + 1, device=mask.device)).clamp_max(last)
    return torch.where(absent > last, 0, union.gather(-1, orders.expand(*union.shape[:-1], -1)))


def _at_order(scores: Tensor, order: int) -> UnionScores:
    return UnionScores(scores, torch.full_like(scores, order, dtype=torch.long))


def _checked(order: int) -> int:
    if not isinstance(order, int) or order < 0:
        raise ValueError(f"an order must be a whole number from 0 up, not {order!r}")
    return order
