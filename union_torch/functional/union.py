"""Union sums over streams of evidence."""

from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional._checks import check_order, compute_dtype
from union_torch.kernels import backends
from union_torch.kernels import union as kernel
from union_torch.kernels.reference import union as reference
from union_torch.kernels.reference.logspace import finite_or_zero, logsumexp


class UnionScores(NamedTuple):
    """A score for each class, and the order that gave it. Both are ``(..., classes)``."""

    scores: Tensor
    orders: Tensor


def log_union(log_likelihoods: Tensor, max_order: int, *, backend: str | None = None) -> Tensor:
    """Sum, over all ways to drop M streams, the product of the rest (Ming, Lin and Smith 2006, eq. 3).

    The gradient of entry M is each stream's probability of being kept, and is zero where the entry is ``-inf``.

    Args:
        log_likelihoods: One for each stream, ``(..., streams)``.
        max_order: The largest M, below the number of streams.
        backend: ``"reference"``, ``"cpu"`` or ``"triton"``. The fastest for the device if omitted.

    Returns:
        The log of the sum for M from 0 to ``max_order``, ``(..., max_order + 1)``.
    """
    dtype = compute_dtype(log_likelihoods=log_likelihoods)
    scores = log_likelihoods.to(dtype)
    max_order = check_order(max_order, scores.shape[-1] if scores.dim() else 0)
    backend = backends.choose(backend, scores)
    if backend == "reference":
        return reference.log_union(scores, max_order)
    union = kernel.log_union(scores.reshape(-1, scores.shape[-1]), max_order, backend)
    return union.reshape(*scores.shape[:-1], max_order + 1)


def posterior_union(union: Tensor, log_prior: Tensor | None = None) -> UnionScores:
    """Score each class at the order that makes it most probable (Ming, Lin and Smith 2006, eq. 4 and 7).

    Args:
        union: Conditional union log-likelihoods, ``(..., classes, orders)``.
        log_prior: Class log-priors, ``(classes,)``. Uniform if omitted.

    Returns:
        Each class's highest log-posterior, and the order at which it has it.
    """
    dtype = compute_dtype(union=union, log_prior=log_prior)
    if union.dim() < 2 or 0 in union.shape[-2:]:
        raise ValueError(f"union must be (..., classes, orders), not {tuple(union.shape)}")
    joint = union.to(dtype).mT  # Reductions are several times faster along the long axis.
    if log_prior is not None:
        if log_prior.shape != union.shape[-2:-1]:
            raise ValueError(f"log_prior has shape {tuple(log_prior.shape)}, but there are {union.shape[-2]} classes")
        joint = joint + log_prior
    joint = joint.contiguous()
    joint = joint - finite_or_zero(joint.amax(-1, keepdim=True))
    evidence = logsumexp(joint, -1)[..., None]
    # An order at which every class is impossible says nothing, and must not become NaN.
    scores, orders = (joint - torch.where(evidence.isneginf(), 0, evidence)).max(-2)
    return UnionScores(scores, orders)
