"""The HMM operators.

They take ``emissions (batch, frames, states)``, ``lengths (batch,)``, and the five tensors of a graph, all with a
leading dimension of 1 or of the batch size. A single graph may also have ``emitting (states,)``. Its other states, the
hubs, are filled in after each frame's emissions, from the same row. Their posteriors are given as zero.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from union_torch.kernels.backends import backward_operator, implementation, operator


class SortedArcs(NamedTuple):
    """Arcs grouped by the state at one end: those of state s are at ``bounds[s]:bounds[s + 1]``."""

    bounds: Tensor
    others: Tensor
    log_weights: Tensor
    order: Tensor


def sort_arcs(ends: Tensor, others: Tensor, log_weights: Tensor, states: int) -> SortedArcs:
    """Group arcs by ``ends`` without waiting on the host. Impossible arcs, such as padding, fall in no group."""
    # Kernels index memory with these, so an arc that names a missing state must not reach them on any device.
    usable = ~log_weights.isneginf() & (others >= 0) & (others < states)
    ends, order = torch.where(usable, ends, states).sort(dim=1, stable=True)
    limits = torch.arange(states + 1, device=ends.device).repeat(ends.shape[0], 1)
    bounds = torch.searchsorted(ends.contiguous(), limits, out_int32=True)
    return SortedArcs(
        bounds,
        others.gather(1, order).int().contiguous(),
        log_weights.gather(1, order).contiguous(),
        order.contiguous(),
    )


@operator
def hmm_forward(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    log_final: Tensor,
    backend: str,
    emitting: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the scores, and the forward variables, shifted so that the largest in each frame is zero."""
    scores, alphas = _blank_forward(emissions)
    if emissions.numel():
        inputs = _prepare(emissions, lengths, sources, targets, log_weights, log_initial, log_final)
        implementation(backend, "hmm").forward(*inputs, scores, alphas, emitting)
    return scores, alphas


@backward_operator
def hmm_backward(
    grad: Tensor,
    alphas: Tensor,
    scores: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_final: Tensor,
    backend: str,
    emitting: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return each sequence's state posteriors and expected arc counts, both times ``grad``."""
    posteriors, counts = _blank_backward(grad, alphas, scores, lengths, sources)
    if alphas.numel():
        lengths = torch.where(scores.isneginf(), 0, lengths.clamp(0, alphas.shape[1]))
        implementation(backend, "hmm").backward(
            grad.contiguous(), alphas.contiguous(), lengths, sources, targets, log_weights, log_final.contiguous(),
            posteriors, counts, emitting,
        )  # fmt: skip
    return posteriors, counts


@operator
def viterbi(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    log_final: Tensor,
    backend: str,
    emitting: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best scores, the state in each frame, and the two arcs that led to it: into it, and into the hub
    before it. All are -1 where there is none.
    """
    scores, paths, arcs = _blank_viterbi(emissions)
    if emissions.numel():
        inputs = _prepare(emissions, lengths, sources, targets, log_weights, log_initial, log_final)
        implementation(backend, "hmm").viterbi(*inputs, scores, paths, arcs, emitting)
    return scores, paths, arcs


def _prepare(
    emissions: Tensor,
    lengths: Tensor,
    sources: Tensor,
    targets: Tensor,
    log_weights: Tensor,
    log_initial: Tensor,
    log_final: Tensor,
) -> tuple[Tensor, Tensor, SortedArcs, Tensor, Tensor]:
    incoming = sort_arcs(targets, sources, log_weights, emissions.shape[2])
    lengths = lengths.clamp(0, emissions.shape[1]).contiguous()
    return emissions.contiguous(), lengths, incoming, log_initial.contiguous(), log_final.contiguous()


def _blank_forward(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return emissions.new_full(emissions.shape[:1], -torch.inf), emissions.new_zeros(emissions.shape)


def _blank_backward(
    grad: Tensor, alphas: Tensor, scores: Tensor, lengths: Tensor, sources: Tensor, *_: Any
) -> tuple[Tensor, Tensor]:
    return alphas.new_zeros(alphas.shape), alphas.new_zeros(alphas.shape[0], sources.shape[1])


def _blank_viterbi(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    paths = emissions.new_full(emissions.shape[:2], -1, dtype=torch.long)
    return emissions.new_full(emissions.shape[:1], -torch.inf), paths, paths.new_full((*paths.shape, 2), -1)


def gradients_of_use(
    occupancy: Tensor, counts: Tensor, lengths: Tensor, log_weights: Tensor
) -> tuple[Tensor | None, ...]:
    """The gradient of every input, from how often each state and arc was used."""
    last = (
        torch.arange(1, occupancy.shape[1] + 1, device=lengths.device) == lengths.clamp_max(occupancy.shape[1])[:, None]
    )
    per_sequence = (counts, occupancy[:, :1].sum(1), (occupancy * last[..., None]).sum(1))
    per_graph = (grad.sum_to_size(log_weights.shape[0], grad.shape[1]) for grad in per_sequence)
    return occupancy, None, None, None, *per_graph, None, None


def _save_forward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, lengths, sources, targets, log_weights, _, log_final, ctx.backend, emitting = inputs
    scores, alphas = output
    ctx.mark_non_differentiable(alphas)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(alphas, scores, lengths, sources, targets, log_weights, log_final, emitting)


def _differentiate_forward(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 9
    *saved, emitting = ctx.saved_tensors
    posteriors, counts = hmm_backward(grad, *saved, ctx.backend, emitting)
    if not any(ctx.needs_input_grad[1:]):
        return posteriors, *(None,) * 8
    return gradients_of_use(posteriors, counts, saved[2], saved[5])


def _save_viterbi(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.states = inputs[0].shape[2]
    ctx.save_for_backward(*output[1:], inputs[1], inputs[4])


def _differentiate_viterbi(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    paths, arcs, lengths, log_weights = ctx.saved_tensors
    visited, arcs = paths[..., None] == torch.arange(ctx.states, device=paths.device), arcs.flatten(1)
    taken = arcs.new_zeros(arcs.shape[0], log_weights.shape[1] + 1).scatter_add(1, arcs + 1, torch.ones_like(arcs))
    return gradients_of_use(visited * grad[:, None, None], taken[:, 1:] * grad[:, None], lengths, log_weights)


hmm_forward.register_fake(_blank_forward)
hmm_backward.register_fake(_blank_backward)
viterbi.register_fake(_blank_viterbi)
hmm_forward.register_autograd(_differentiate_forward, setup_context=_save_forward)
viterbi.register_autograd(_differentiate_viterbi, setup_context=_save_viterbi)
