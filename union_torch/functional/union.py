"""Union sums over streams of evidence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional._checks import can_inspect, check_order, compute_dtype, resolve_lengths
from union_torch.kernels import backends
from union_torch.kernels import log_union as kernel
from union_torch.kernels import marginal_union as marginal
from union_torch.kernels.class_total import class_total
from union_torch.kernels.log_union import reference
from union_torch.kernels.logspace import finite_or_zero, logsumexp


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
    joint = _by_order(union, dtype)
    if log_prior is not None:
        if log_prior.shape != union.shape[-2:-1]:
            raise ValueError(f"log_prior has shape {tuple(log_prior.shape)}, but there are {union.shape[-2]} classes")
        joint += log_prior
    joint -= finite_or_zero(joint.detach().amax(-1, keepdim=True))
    # The floor keeps denormals out, and keeps an order at which every class is impossible from becoming NaN.
    evidence = joint.clamp_min(-80).exp_().sum(-1, keepdim=True).log()
    scores, orders = (joint - evidence).max(-2)
    return UnionScores(scores, orders)


def marginal_union(union: Tensor, streams: int | Tensor, log_order_prior: Tensor | None = None) -> UnionScores:
    """Sum over the orders, taking all the subsets of one order as equally likely.

    Orders are comparable only if the streams' scores were ratios: each over its density when corrupt.

    Args:
        union: Union log-likelihood ratios, ``(..., classes, orders)``.
        streams: How many streams there were, as a number or ``(...)``. Orders that would keep none are left out.
        log_order_prior: ``(..., orders)``, normalised here. Uniform if omitted.

    Returns:
        The log of the sum, and the order of its largest term.
    """
    dtype = compute_dtype(union=union, log_order_prior=log_order_prior)
    orders = torch.arange(union.shape[-1], dtype=dtype, device=union.device)
    count = (streams.clamp_min(1)[..., None] if isinstance(streams, Tensor) else streams) + 0 * orders
    # The log of the binomial coefficient, as a running product, since ONNX has no lgamma.
    log_subsets = torch.where(orders > 0, (count - orders + 1).clamp_min(1) / orders.clamp_min(1), 1).log().cumsum(-1)
    log_prior = torch.where(orders < count, 0.0 if log_order_prior is None else log_order_prior, -math.inf)
    return sum_orders(_by_order(union, dtype).add_((log_prior.to(dtype).log_softmax(-1) - log_subsets)[..., None]))


def class_average(scores: Tensor, backend: str | None = None) -> Tensor:
    """The log of each stream's mean likelihood: ``(..., classes, streams) -> (..., streams)``.

    It is always finite, so that it can be subtracted from a stream that is impossible.
    """
    totals = class_totals(scores.to(compute_dtype(scores=scores)), backend)
    return torch.where(totals.isfinite(), totals, 0) - math.log(scores.shape[-2])


def class_totals(scores: Tensor, backend: str | None = None) -> Tensor:
    """The log of each stream's sum over the classes."""
    return class_total(scores) if backends.choose(backend, scores) == "cpu" else logsumexp(scores, -2)


def fused_marginal(scores: Tensor, offsets: Tensor, mask: Tensor | None, backend: str) -> UnionScores:
    """``marginal_union`` of all the orders of ``scores (..., classes, streams)`` less ``offsets (..., streams)``,
    in one operator of a compiled back end.
    """
    dtype = compute_dtype(scores=scores, background=offsets)
    offsets = mark_absent(offsets, mask).to(dtype)
    shape = torch.broadcast_tensors(scores, offsets[..., None, :])[0].shape
    if shape != scores.shape:
        scores = scores.expand(shape)
    offsets = offsets.expand(*shape[:-2], shape[-1])
    arguments = scores.to(dtype), offsets, count_present(mask, offsets, scores.shape[-1]).to(dtype)
    return marginal_results(marginal.marginal_union(*arguments, backend), scores.shape[:-1], mask)


def mark_absent(offsets: Tensor, mask: Tensor | None) -> Tensor:
    return offsets if mask is None else torch.where(mask, offsets, math.inf)


def count_present(mask: Tensor | None, like: Tensor, streams: int) -> Tensor:
    """For each row of ``like (..., any)``."""
    return like.new_full(like.shape[:-1], streams) if mask is None else mask.sum(-1).expand(like.shape[:-1])


def marginal_results(results: Sequence[Tensor], shape: Sequence[int], mask: Tensor | None) -> UnionScores:
    scores = results[0].reshape(shape)
    scores = scores if mask is None else torch.where(mask.any(-1, keepdim=True), scores, 0)
    return UnionScores(scores, results[1].reshape(shape).long())


def _by_order(union: Tensor, dtype: torch.dtype) -> Tensor:
    """A copy as ``(..., orders, classes)``, to work on in place. On the CPU, reductions are several times faster with
    the long axis last, and fresh memory costs more than the arithmetic.
    """
    return union.transpose(-1, -2).to(dtype, copy=True, memory_format=torch.contiguous_format)


def sum_orders(joint: Tensor) -> UnionScores:
    """The log-sum of ``(..., orders, classes)`` over the orders, which it overwrites, and the largest's order."""
    peak = joint.detach().amax(-2)
    terms = joint.sub_(finite_or_zero(peak)[..., None, :]).clamp_min_(-80).exp_()  # Denormals are slow.
    places = torch.arange(joint.shape[-2], dtype=joint.dtype, device=joint.device)[:, None]
    orders = terms.detach().floor().mul_(places).amax(-2).nan_to_num(0, 0).long()  # Faster than argmax.
    return UnionScores(torch.where(peak == -math.inf, peak, peak + terms.sum(-2).log()), orders)


def union_probability(probabilities: Tensor) -> Tensor:
    """The exact probability that any of some independent events happens (Ming and others 2000, eq. 3).

    Args:
        probabilities: Each event's, between 0 and 1 and not logs, ``(..., events)``. Densities will not do.
    """
    dtype = compute_dtype(probabilities=probabilities)
    if probabilities.dim() == 0 or (can_inspect(probabilities) and ((probabilities < 0) | (probabilities > 1)).any()):
        raise ValueError("probabilities must be (..., events), and lie between 0 and 1")
    total = probabilities.new_zeros(probabilities.shape[:-1], dtype=dtype)
    for probability in probabilities.unbind(-1):  # One minus the product of complements would lose small values.
        total = total + probability * (1 - total)
    return total


def exact_union(log_probabilities: Tensor, order: int, *, backend: str | None = None) -> Tensor:
    """The log of the exact probability that all but at most ``order`` of some independent events happen.

    At the highest order this is ``union_probability``. The usual union leaves out its terms for overlaps.

    Args:
        log_probabilities: Each event's, ``(..., events)``. Densities will not do.
        order: The most events that may fail.
        backend: As in ``log_union``.
    """
    dtype = compute_dtype(log_probabilities=log_probabilities)
    happens = log_probabilities.to(dtype).clamp_max(-torch.finfo(dtype).eps)
    fails = (-happens.expm1()).log()
    return logsumexp(log_union(happens - fails, order, backend=backend), -1) + fails.sum(-1)


def segment_union(
    frame_scores: Tensor,
    lengths: Tensor | None = None,
    *,
    segment_frames: int = 10,
    segments: int | None = None,
    relative_order: float = 0.2,
    background: Tensor | None = None,
) -> Tensor:
    """The union over equal stretches of time, so that a burst of noise is dropped (Ming and Smith 2003, eq. 9).

    Args:
        frame_scores: The log score of each frame under each hypothesis, ``(batch, frames, hypotheses)``.
        lengths: Frames in each sequence, ``(batch,)``.
        segment_frames: About how many frames make a segment.
        segments: Cut every sequence into this many instead.
        relative_order: The share of the segments to drop, rounded to a whole number of them.
        background: The log score of each frame if it is corrupt, ``(batch, frames)``. With it, the orders up to
            ``relative_order`` are summed as in ``marginal_union``, so a clean sequence loses no segment.

    Returns:
        ``(batch, hypotheses)``.
    """
    dtype = compute_dtype(frame_scores=frame_scores, background=background)
    if frame_scores.dim() != 3:
        raise ValueError(f"frame_scores must be (batch, frames, hypotheses), not {tuple(frame_scores.shape)}")
    if not 0 <= relative_order < 1 or segment_frames < 1 or (segments is not None and segments < 1):
        raise ValueError("relative_order must be from 0 to below 1, and segment_frames and segments positive")
    batch, frames, hypotheses = frame_scores.shape
    device = frame_scores.device
    lengths = resolve_lengths(lengths, frame_scores.shape[:1], frames, device)[:, None]
    most = segments or frames // segment_frames + 1
    counts = (lengths.clamp_max(segments) if segments else (lengths / segment_frames + 0.5).long()).clamp_min(1)
    orders = (counts * relative_order + 0.5).long().minimum(counts - 1)

    positions = torch.arange(frames, device=device)
    places = torch.where(positions < lengths, positions * counts // lengths.clamp_min(1), most)
    if background is not None:
        background = torch.where(positions < lengths, background, 0)
        frame_scores = frame_scores - background[..., None]
    sums = frame_scores.new_zeros(batch, most + 1, hypotheses, dtype=dtype)
    sums = sums.scatter_add(1, places[..., None].expand_as(frame_scores), frame_scores.to(dtype))[:, :most]
    # A shorter sequence's spare segments are impossible, so its order is higher by their number.
    sums = sums.masked_fill((torch.arange(most, device=device) >= counts)[..., None], -math.inf)
    union = reference.log_union(sums.transpose(-1, -2), most - 1)  # The kernels would compile again for each length.
    steps = torch.arange(most, device=device)
    union = union.gather(-1, (steps.minimum(orders) + most - counts)[:, None].expand_as(union))
    if background is None:
        return union[..., -1]
    log_prior = torch.where(steps <= orders, 0.0, -math.inf)
    return marginal_union(union, counts[:, 0], log_prior).scores + background.sum(1, keepdim=True)
