"""The operators of ``MonitoredUnion`` that pass over every class. ``reference/monitoring.py`` defines each."""

from typing import Any

import torch
from torch import Tensor

from union_torch.kernels.backends import backward_operator, implementation, operator
from union_torch.kernels.gmm import contiguous

MAX_STREAMS = 8  # The products of every pair are kept in registers.
TINY = 1e-9


@operator
def stream_posteriors(logits: Tensor, present: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """``logits`` are ``(rows, classes, N)``, and ``present (rows, N)`` is 1 or 0."""
    found = _empty_posteriors(logits)
    if logits.numel():
        implementation(backend, "monitoring").posteriors(*contiguous(logits, present), *found)
    return found


@backward_operator
def stream_posteriors_backward(grad_logs: Tensor, grad: Tensor, posteriors: Tensor, backend: str) -> Tensor:
    found = _like_first(grad_logs)
    if found.numel():
        implementation(backend, "monitoring").posteriors_backward(*contiguous(posteriors, grad_logs, grad), found)
    return found


@operator
def stream_moments(masses: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    found = _zero_moments(masses)
    if masses.numel():
        implementation(backend, "monitoring").moments(masses.contiguous(), *found)
    return found


@backward_operator
def stream_moments_backward(masses: Tensor, grad_products: Tensor, grad_entropies: Tensor, backend: str) -> Tensor:
    found = _like_first(masses)
    if found.numel():
        inputs = contiguous(masses, grad_products + grad_products.mT, grad_entropies)
        implementation(backend, "monitoring").moments_backward(*inputs, found)
    return found


@operator
def window_sums(values: Tensor, frames: int, window: int, before: int, step: float, first: int, backend: str) -> Tensor:
    """A weight is a constant less a cosine, so three running sums give every window, whatever its length.

    The sums start anew in each block of that length, and a window is the end of one block and the start of the next.
    So nothing is ever subtracted from a sum, and no rounding outlives its window.
    """
    sums = _empty_sums(values, frames)
    if not values.numel():
        return sums.zero_()
    places = torch.arange(2 * window, dtype=torch.float64, device=values.device)
    angles = 2 * step * torch.stack([places, first - places], 1)
    table = torch.cat([angles.cos(), angles.sin()], 1).to(values.dtype)
    if frames:
        implementation(backend, "monitoring").window_sums(values.contiguous(), table, before, sums)
    return sums


def _like_first(tensor: Tensor, *_: Any) -> Tensor:
    return tensor.new_empty(tensor.shape)


def _empty_posteriors(logits: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return _like_first(logits), _like_first(logits)


def _zero_moments(masses: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    rows, streams = masses.shape[::2]
    return masses.new_zeros(rows, streams, streams), masses.new_zeros(rows, streams)


def _empty_sums(values: Tensor, frames: int, *_: Any) -> Tensor:
    return values.new_empty(values.shape[0], frames, values.shape[2])


def _save_posteriors(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.backend = inputs[-1]
    ctx.save_for_backward(output[1])


def _differentiate_posteriors(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    return stream_posteriors_backward(*grads, *ctx.saved_tensors, ctx.backend), None, None


def _save_masses(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.backend = inputs[-1]
    ctx.save_for_backward(inputs[0])


def _differentiate_moments(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    return stream_moments_backward(*ctx.saved_tensors, *grads, ctx.backend), None


def _save_window(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    values, _, *ctx.settings = inputs
    ctx.length = values.shape[1]


def _differentiate_sums(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    """The same sums, with the window turned round."""
    window, before, step, first, backend = ctx.settings
    return window_sums(grad, ctx.length, window, window - 1 - before, step, 1 - first - window, backend), *[None] * 6


stream_posteriors.register_fake(_empty_posteriors)
stream_posteriors_backward.register_fake(_like_first)
stream_posteriors.register_autograd(_differentiate_posteriors, setup_context=_save_posteriors)
stream_moments.register_fake(_zero_moments)
stream_moments_backward.register_fake(_like_first)
stream_moments.register_autograd(_differentiate_moments, setup_context=_save_masses)
window_sums.register_fake(_empty_sums)
window_sums.register_autograd(_differentiate_sums, setup_context=_save_window)
