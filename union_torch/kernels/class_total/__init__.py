"""The marginal union's usual background: the log of each stream's sum over the classes.

It has only a CPU kernel. There, torch takes longer over this sum than the kernel does over the union itself.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, implementation, operator
from union_torch.kernels.cpu_common.memory import prefer_huge_pages


@operator
def class_total(scores: Tensor) -> Tensor:
    """``(..., classes, N) -> (..., N)``, on the CPU back end."""
    totals = _empty_totals(scores)
    if totals.numel():
        implementation("class_total", "cpu").forward(scores.contiguous().view(-1, *scores.shape[-2:]), totals)
    return totals


@backward_operator
def class_total_backward(grad: Tensor, scores: Tensor, totals: Tensor) -> Tensor:
    shares = _empty_shares(grad, scores)
    prefer_huge_pages(shares)
    torch.sub(scores, totals.nan_to_num(0, 0, 0)[..., None, :], out=shares)
    return shares.mul_(math.log2(math.e)).exp2_().mul_(grad[..., None, :])  # Three times as fast as exp.


def _empty_totals(scores: Tensor) -> Tensor:
    return scores.new_empty(*scores.shape[:-2], scores.shape[-1])


def _empty_shares(grad: Tensor, scores: Tensor, *_: Any) -> Tensor:
    return scores.new_empty(scores.shape)


def _save(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
    ctx.save_for_backward(*inputs, output)


def _differentiate(ctx: Any, grad: Tensor) -> Tensor:
    return class_total_backward(grad, *ctx.saved_tensors)


register_fake(class_total, _empty_totals)
register_fake(class_total_backward, _empty_shares)
register_autograd(class_total, _differentiate, setup_context=_save)
