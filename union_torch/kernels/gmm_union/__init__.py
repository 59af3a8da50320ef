"""The fused ``gmm_union`` operator.

It takes ``features (batch, frames, D)``, optional ``offsets (batch, frames, N)``, and one model for each item of
the batch as a ``table (batch, classes, gaussians, 2 D + N + 1)``. A row of the table holds a Gaussian's means, its
factors ``-1 / (2 variance)``, the log-normaliser of each stream, and its log-weight.
"""

from typing import Any

import torch
from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, contiguous, implementation, operator


@operator
def gmm_union(
    features: Tensor, table: Tensor, offsets: Tensor | None, streams: list[int], max_order: int, backend: str
) -> Tensor:
    union = _empty_union(features, table, offsets, streams, max_order, backend)
    if union.numel():
        implementation("gmm_union", backend).forward(*contiguous(features, table, offsets), tuple(streams), union)
    return union


@backward_operator
def gmm_union_backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: list[int],
    for_frames: bool,
    for_table: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    """Return the gradient of the features and offsets side by side, and that of the table. One not wanted is empty."""
    grad_frames, grad_table = _zero_gradients(
        grad, union, features, table, offsets, streams, for_frames, for_table, backend
    )
    if grad.numel():
        implementation("gmm_union", backend).backward(
            *contiguous(grad, union, features, table, offsets),
            tuple(streams),
            grad_frames if for_frames else None,
            grad_table if for_table else None,
        )
    return grad_frames, grad_table


def make_table(means: Tensor, rest: Tensor) -> Tensor:
    """Join the means to the other columns, which the batch may share."""
    return torch.cat([means, rest.expand(len(means), -1, -1, -1)], -1)


def _empty_union(
    features: Tensor, table: Tensor, offsets: Tensor | None, streams: list[int], max_order: int, backend: str
) -> Tensor:
    return features.new_empty(*features.shape[:2], table.shape[1], max_order + 1)


def _zero_gradients(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: list[int],
    for_frames: bool,
    for_table: bool,
    backend: str,
) -> tuple[Tensor, Tensor]:
    frames = (*features.shape[:2], features.shape[2] + len(streams))
    return features.new_zeros(frames if for_frames else 0), table.new_zeros(table.shape if for_table else 0)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    features, table, offsets, ctx.streams, _, ctx.backend = inputs
    ctx.save_for_backward(output, features, table, offsets)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    for_features, for_table, for_offsets = ctx.needs_input_grad[:3]
    grad_frames, grad_table = gmm_union_backward(
        grad, *ctx.saved_tensors, ctx.streams, for_features or for_offsets, for_table, ctx.backend
    )
    size = sum(ctx.streams)
    return (
        torch.narrow(grad_frames, -1, 0, size) if for_features else None,
        grad_table if for_table else None,
        torch.narrow(grad_frames, -1, size, len(ctx.streams)) if for_offsets else None,
        None,
        None,
        None,
    )


register_fake(gmm_union, _empty_union)
register_fake(gmm_union_backward, _zero_gradients)
register_autograd(gmm_union, _differentiate, setup_context=_save)
