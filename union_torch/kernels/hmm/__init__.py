"""The HMM operators.

They take ``emissions (batch, frames, states)``, ``lengths (batch,)``, and the five tensors of a graph, all with a
leading dimension of 1 or of the batch size. A single graph may also have ``emitting (states,)``. Its other states, the
hubs, are filled in after each frame's emissions, from the same row. Their posteriors are given as zero.

``table`` is the graph's ``sort_arcs`` both ways. An operator that is not given one sorts for itself.
"""

from typing import Any

import torch
from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, implementation, operator
from union_torch.kernels.hmm.arcs import SortedArcs, sort_arcs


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
    table: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Return the scores, and the forward variables, shifted so that the largest in each frame is zero."""
    scores, alphas = _blank_forward(emissions)
    if emissions.numel():
        incoming = _sorted(sources, targets, log_weights, emissions.shape[2], table)
        inputs = _prepare(emissions, lengths, incoming, log_initial, log_final)
        implementation("hmm", backend).forward(*inputs, scores, alphas, emitting)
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
    table: Tensor | None = None,
    for_arcs: bool = True,
) -> tuple[Tensor, Tensor]:
    """Return each sequence's state posteriors, and ``for_arcs`` its expected arc counts, both times ``grad``."""
    posteriors, counts = _blank_backward(
        grad, alphas, scores, lengths, sources, targets, log_weights, log_final, backend, emitting, table, for_arcs
    )
    if alphas.numel():
        lengths = torch.where(scores.isneginf(), 0, lengths.clamp(0, alphas.shape[1]))
        arcs = _sorted(sources, targets, log_weights, alphas.shape[2], table, both_ways=backend == "triton")
        inputs = grad.contiguous(), alphas.contiguous(), lengths, arcs, log_final.contiguous()
        implementation("hmm", backend).backward(*inputs, posteriors, counts if for_arcs else None, emitting)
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
    table: Tensor | None = None,
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the best scores, the state in each frame, and the two arcs that led to it: into it, and into the hub
    before it. All are -1 where there is none.
    """
    scores, paths, arcs = _blank_viterbi(emissions)
    if emissions.numel():
        incoming = _sorted(sources, targets, log_weights, emissions.shape[2], table)
        inputs = _prepare(emissions, lengths, incoming, log_initial, log_final)
        implementation("hmm", backend).viterbi(*inputs, scores, paths, arcs, emitting)
    return scores, paths, arcs


def _sorted(
    sources: Tensor, targets: Tensor, log_weights: Tensor, states: int, table: Tensor | None, both_ways: bool = False
) -> SortedArcs:
    if table is None:
        table = sort_arcs(sources, targets, log_weights, states, both_ways=both_ways)
    return SortedArcs.of(table if both_ways else table[: len(sources)], log_weights)


def _prepare(
    emissions: Tensor, lengths: Tensor, incoming: SortedArcs, log_initial: Tensor, log_final: Tensor
) -> tuple[Tensor, Tensor, SortedArcs, Tensor, Tensor]:
    lengths = lengths.clamp(0, emissions.shape[1]).contiguous()
    return emissions.contiguous(), lengths, incoming, log_initial.contiguous(), log_final.contiguous()


def _blank_forward(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return emissions.new_full(emissions.shape[:1], -torch.inf), emissions.new_zeros(emissions.shape)


def _blank_backward(
    grad: Tensor, alphas: Tensor, scores: Tensor, lengths: Tensor, sources: Tensor, *rest: Any
) -> tuple[Tensor, Tensor]:
    for_arcs = rest[-1] is not False  # The dispatcher leaves out an argument that has its default.
    return alphas.new_zeros(alphas.shape), alphas.new_zeros(alphas.shape[0], sources.shape[1] if for_arcs else 0)


def _blank_viterbi(emissions: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    paths = emissions.new_full(emissions.shape[:2], -1, dtype=torch.long)
    return emissions.new_full(emissions.shape[:1], -torch.inf), paths, paths.new_full((*paths.shape, 2), -1)


def gradients_of_use(
    occupancy: Tensor, counts: Tensor, lengths: Tensor, log_weights: Tensor
) -> tuple[Tensor | None, ...]:
    """The gradient of every input, from how often each state and arc was used."""
    first = occupancy[:, :1]
    ends = (lengths.clamp_max(occupancy.shape[1]) - 1).clamp_min(0)
    last = occupancy.gather(1, ends[:, None, None].expand_as(first))
    per_sequence = (counts, first.sum(1), last.sum(1))
    per_graph = (grad.sum_to_size(log_weights.shape[0], grad.shape[1]) for grad in per_sequence)
    return occupancy, None, None, None, *per_graph, None, None, None


def _save_forward(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
    _, lengths, sources, targets, log_weights, _, log_final, ctx.backend, emitting, table = inputs
    scores, alphas = output
    ctx.mark_non_differentiable(alphas)
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(alphas, scores, lengths, sources, targets, log_weights, log_final, emitting, table)


def _differentiate_forward(ctx: Any, grad: Tensor | None, _: Tensor | None) -> tuple[Tensor | None, ...]:
    if grad is None:
        return (None,) * 10
    *saved, emitting, table = ctx.saved_tensors
    for_graph = any(ctx.needs_input_grad[1:])
    posteriors, counts = hmm_backward(grad, *saved, ctx.backend, emitting, table, for_graph)
    if not for_graph:
        return posteriors, *(None,) * 9
    return gradients_of_use(posteriors, counts, saved[2], saved[5])


def _save_viterbi(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor, Tensor]) -> None:
    ctx.states = inputs[0].shape[2]
    ctx.save_for_backward(*output[1:], inputs[1], inputs[4])


def _differentiate_viterbi(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    paths, arcs, lengths, log_weights = ctx.saved_tensors
    visited, arcs = paths[..., None] == torch.arange(ctx.states, device=paths.device), arcs.flatten(1)
    if not any(ctx.needs_input_grad[1:]):
        return visited * grad[:, None, None], *(None,) * 9
    taken = arcs.new_zeros(arcs.shape[0], log_weights.shape[1] + 1).scatter_add(1, arcs + 1, torch.ones_like(arcs))
    return gradients_of_use(visited * grad[:, None, None], taken[:, 1:] * grad[:, None], lengths, log_weights)


register_fake(hmm_forward, _blank_forward)
register_fake(hmm_backward, _blank_backward)
register_fake(viterbi, _blank_viterbi)
register_autograd(hmm_forward, _differentiate_forward, setup_context=_save_forward)
register_autograd(viterbi, _differentiate_viterbi, setup_context=_save_viterbi)
