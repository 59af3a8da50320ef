"""The marginal union inside each Gaussian of a mixture. ``offsets`` and ``counts`` are as in ``marginal_union``.

It has no reference of its own: ``gmm_union`` of every order, and then ``functional.marginal_union``, define it.
"""

from typing import Any

from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, contiguous, implementation, operator
from union_torch.kernels.gmm_union import make_table


@operator
def gmm_marginal(
    features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, counts: Tensor, streams: list[int], backend: str
) -> tuple[Tensor, Tensor]:
    """``means`` and ``rest`` are the table of ``gmm_union`` in two parts, as a batch often shares the second."""
    results = _empty_mixtures(features, means)
    if results[0].numel():
        inputs = contiguous(features, means, rest, offsets, counts)
        implementation("gmm_marginal", backend).forward(*inputs, tuple(streams), *results)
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
        implementation("gmm_union", backend).backward(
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


register_fake(gmm_marginal, _empty_mixtures)
register_fake(gmm_marginal_backward, _zero_gradients)
register_autograd(gmm_marginal, _differentiate_mixtures, setup_context=_save_mixtures)
