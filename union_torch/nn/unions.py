"""Layers that combine streams of evidence when an unknown few of them are corrupt."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from union_torch.functional import UnionScores, log_union, posterior_union


class Evidence(NamedTuple):
    """Per-stream scores that are too many to store, such as those of every Gaussian, known through their union sums.

    Attributes:
        num_streams: How many streams there are.
        union: Takes a highest order, and offsets ``(..., streams)`` to subtract from the streams' scores or ``None``.
            Returns ``(..., classes, orders)``.
    """

    num_streams: int
    union: Callable[[int, Tensor | None], Tensor]


class UnionLayer(nn.Module):
    """Maps per-stream log scores ``(..., classes, streams)``, or :class:`Evidence`, to ``(..., classes)``."""

    def __init__(self, *, backend: str | None = None) -> None:
        super().__init__()
        self.backend = backend

    def forward(self, scores: Tensor | Evidence) -> Tensor:
        return self.with_orders(scores).scores

    def with_orders(self, scores: Tensor | Evidence) -> UnionScores:
        """The layer's output, and the order that it used for each class."""
        raise NotImplementedError

    def _union(self, scores: Tensor | Evidence, max_order: int, offsets: Tensor | None = None) -> Tensor:
        if isinstance(scores, Evidence):
            return scores.union(max_order, offsets)
        return log_union(scores if offsets is None else scores - offsets[..., None, :], max_order, backend=self.backend)


class ConditionalUnion(UnionLayer):
    """The union of a fixed order: assume that exactly ``order`` streams are corrupt (Ming and Smith 2003, eq. 6)."""

    def __init__(self, order: int, *, backend: str | None = None) -> None:
        super().__init__(backend=backend)
        self.order = _checked(order)

    def with_orders(self, scores: Tensor | Evidence) -> UnionScores:
        union = self._union(scores, self.order)[..., -1]
        return UnionScores(union, torch.full_like(union, self.order, dtype=torch.long))

    def extra_repr(self) -> str:
        return f"order={self.order}"


class Product(ConditionalUnion):
    """The conventional model, which trusts every stream: the union of order 0."""

    def __init__(self, *, backend: str | None = None) -> None:
        super().__init__(0, backend=backend)


class PosteriorUnion(UnionLayer):
    """Each class's log-posterior at the order, up to ``max_order``, that suits it best (Ming, Lin and Smith 2006).

    Args:
        max_order: The most streams that may be corrupt.
        log_prior: Class log-priors, ``(classes,)``. Uniform if omitted.
    """

    log_prior: Tensor | None

    def __init__(self, max_order: int, log_prior: Tensor | None = None, *, backend: str | None = None) -> None:
        super().__init__(backend=backend)
        self.max_order = _checked(max_order)
        self.register_buffer("log_prior", log_prior)

    def with_orders(self, scores: Tensor | Evidence) -> UnionScores:
        return posterior_union(self._union(scores, self.max_order), self.log_prior)

    def extra_repr(self) -> str:
        return f"max_order={self.max_order}"


def _checked(order: int) -> int:
    if not isinstance(order, int) or order < 0:
        raise ValueError(f"an order must be a whole number from 0 up, not {order!r}")
    return order
