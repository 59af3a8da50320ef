"""The ``log_union`` operator, on ``(rows, streams)``."""

from typing import Any

from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, implementation, operator


@operator
def log_union(scores: Tensor, max_order: int, backend: str) -> Tensor:
    union = _empty_union(scores, max_order, backend)
    if union.numel():
        implementation("log_union", backend).forward(scores.contiguous(), union)
    return union


@backward_operator
def log_union_backward(grad: Tensor, scores: Tensor, backend: str) -> Tensor:
    grad_scores = _empty_gradient(grad, scores, backend)
    if grad_scores.numel():
        implementation("log_union", backend).backward(grad.contiguous(), scores.contiguous(), grad_scores)
    return grad_scores


def _empty_union(scores: Tensor, max_order: int, backend: str) -> Tensor:
    return scores.new_empty(scores.shape[0], max_order + 1)


def _empty_gradient(grad: Tensor, scores: Tensor, backend: str) -> Tensor:
    return scores.new_empty(scores.shape)


def _save(ctx: Any, inputs: tuple[Tensor, int, str], output: Tensor) -> None:
    scores, _, ctx.backend = inputs
    ctx.save_for_backward(scores)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
    return log_union_backward(grad, *ctx.saved_tensors, ctx.backend), None, None


register_fake(log_union, _empty_union)
register_fake(log_union_backward, _empty_gradient)
register_autograd(log_union, _differentiate, setup_context=_save)
