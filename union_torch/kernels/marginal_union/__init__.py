"""The marginal union over all the orders of stored scores.

It takes each frame's ``offsets (..., N)``, which are ``inf`` for an absent stream, and its ``counts (...)`` of the
streams that are present. It gives the log of the sum and the order of its largest term, as floats. It has no reference
of its own: ``log_union`` of every order, and then ``functional.marginal_union``, define it.
"""

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, contiguous, implementation, operator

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
        implementation("marginal_union", backend).forward(*inputs, *results)
    return results


@backward_operator
def marginal_union_backward(grad: Tensor, scores: Tensor, offsets: Tensor, counts: Tensor, backend: str) -> Tensor:
    grad_scores = _empty_gradient(grad, scores)
    if grad.numel():
        inputs = contiguous(scores[None].flatten(0, -3), offsets, counts, grad)
        implementation("marginal_union", backend).backward(*inputs, grad_scores)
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


register_fake(marginal_union, _empty_results)
register_fake(marginal_union_backward, _empty_gradient)
register_autograd(marginal_union, _differentiate, setup_context=_save)
