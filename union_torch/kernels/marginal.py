"""The marginal union over all orders, of stored scores and inside Gaussians.

Both operators take each frame's ``offsets (..., N)``, which are ``inf`` for an absent stream, and its ``counts (...)``
of the streams that are present. They give the log of the sum and the order of its largest term, as floats.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from union_torch.kernels.backends import backward_operator, implementation, operator
from union_torch.kernels.gmm import contiguous, make_table

MAX_STREAMS = 100  # The number of subsets of one size must fit in float32.


@cache
def quadrature(streams: int) -> tuple[float, ...]:
    """For each of an even number of Gauss-Legendre nodes q on 0 to 1: q, 1 - q, and q times its weight.

    They are plain numbers, since a CUDA graph may hold neither a copy from the host nor a tensor that outlives it.
    """
    nodes, weights = np.polynomial.legendre.leggauss(streams // 4 * 2 + 2)
    rule = np.stack([1 + nodes, 1 - nodes, (1 + nodes) * weights / 2], 1) / 2
    return tuple(rule.ravel().tolist())


@operator
def marginal_union(scores: Tensor, offsets: Tensor, counts: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """``scores`` are ``(..., classes, N)``. They come in their own shape, as autograd adds to no view in place."""
    results = _empty_results(scores)
    if results[0].numel():
        inputs = contiguous(scores[None].flatten(0, -3), offsets, counts)
        implementation(backend, "marginal").forward(*inputs, *results)
    return results


@backward_operator
def marginal_union_backward(grad: Tensor, scores: Tensor, offsets: Tensor, counts: Tensor, backend: str) -> Tensor:
    grad_scores = _empty_gradient(grad, scores)
    if grad.numel():
        inputs = contiguous(scores[None].flatten(0, -3), offsets, counts, grad)
        implementation(backend, "marginal").backward(*inputs, grad_scores)
    return grad_scores


def _empty_results(scores: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return scores.new_empty(scores.shape[:-1]), scores.new_empty(scores.shape[:-1])


def _empty_gradient(grad: Tensor, scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty(scores.shape)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend = inputs[-1]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*inputs[:-1])


def _differentiate(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    grad_scores = marginal_union_backward(grad, *ctx.saved_tensors, ctx.backend)
    return grad_scores, _less_each_class(grad_scores) if ctx.needs_input_grad[1] else None, None, None


def _less_each_class(values: Tensor) -> Tensor:
    """Minus the sum over the classes. With few streams after them, a CPU is much faster at a product."""
    if not values.is_cpu:
        return -values.sum(-2)
    with torch.autocast("cpu", enabled=False):
        return (values.new_full((1, values.shape[-2]), -1) @ values)[..., 0, :]


@operator
def gmm_marginal(
    features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, counts: Tensor, streams: list[int], backend: str
) -> tuple[Tensor, Tensor]:
    """``means`` and ``rest`` are the table of ``gmm_union`` in two parts, as a batch often shares the second."""
    results = _empty_mixtures(features, means)
    if results[0].numel():
        inputs = contiguous(features, means, rest, offsets, counts)
        implementation(backend, "gmm_marginal").forward(*inputs, tuple(streams), *results)
    return results


@backward_operator
def gmm_marginal_backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor,
    counts: Tensor,
    streams: list[int],
    for_frames: bool,
    for_table: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """As ``gmm_union_backward``."""
    found = _zero_gradients(grad, union, features, table, offsets, counts, streams, for_frames, for_table)
    if grad.numel():
        implementation(backend, "gmm").backward(
            *contiguous(grad[..., None], union[..., None], features, table, offsets),
            tuple(streams),
            found[0] if for_frames else None,
            found[1] if for_table else None,
            counts.contiguous(),
        )
    return found


def _empty_mixtures(features: Tensor, means: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    shape = *features.shape[:2], means.shape[1]
    return features.new_empty(shape), features.new_empty(shape)


def _zero_gradients(grad: Tensor, union: Tensor, features: Tensor, table: Tensor, *rest: Any) -> tuple[Tensor, Tensor]:
    streams, for_frames, for_table = rest[2:5]
    frames = (*features.shape[:2], features.shape[2] + len(streams))
    return features.new_zeros(frames if for_frames else 0), table.new_zeros(table.shape if for_table else 0)


def _save_mixtures(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.streams, ctx.backend = inputs[-2:]
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(output[0], *inputs[:-2])


def _differentiate_mixtures(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    (union, features, means, rest, offsets, counts), needs = ctx.saved_tensors, ctx.needs_input_grad
    for_frames, for_table, size = needs[0] or needs[3], needs[1] or needs[2], features.shape[-1]
    inputs = features, make_table(means, rest), offsets, counts
    by_frame, by_row = gmm_marginal_backward(grad, union, *inputs, ctx.streams, for_frames, for_table, ctx.backend)
    frames = (by_frame[..., :size], by_frame[..., size:]) if for_frames else (None, None)
    model = (by_row[..., :size], by_row[..., size:].sum_to_size(rest.shape)) if for_table else (None, None)
    return frames[0], *model, frames[1], None, None, None


marginal_union.register_fake(_empty_results)
marginal_union_backward.register_fake(_empty_gradient)
marginal_union.register_autograd(_differentiate, setup_context=_save)
gmm_marginal.register_fake(_empty_mixtures)
gmm_marginal_backward.register_fake(_zero_gradients)
gmm_marginal.register_autograd(_differentiate_mixtures, setup_context=_save_mixtures)
