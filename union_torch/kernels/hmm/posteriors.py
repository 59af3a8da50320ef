"""State posteriors as an operator with a gradient, made of the two passes of this package.

The gradient is that of the mean over the paths of a sum over their frames. That mean is a ratio of two forward scores.
The upper one is of a graph with three copies of each state: before one marked frame, in it, and after it.
"""

from typing import Any

import torch
from torch import Tensor
from torch.library import register_autograd, register_fake

from union_torch.kernels.backends import backward_operator, operator
from union_torch.kernels.hmm import gradients_of_use, hmm_backward, hmm_forward
from union_torch.kernels.hmm.arcs import sort_arcs


@operator
def hmm_posteriors(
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
) -> Tensor:
    graph = sources, targets, log_weights, log_initial, log_final, backend, emitting
    return _use(emissions, lengths, *graph, table=table, for_arcs=False)[1]


@backward_operator
def hmm_posteriors_backward(
    grad: Tensor,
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
    """The gradients of the emissions and of each sequence's arcs. They are differences, so float64 computes them."""
    dtype, states = emissions.dtype, emissions.shape[2]
    emissions, log_weights, log_initial, log_final = (
        part.double() for part in (emissions, log_weights, log_initial, log_final)
    )
    total, posteriors, counts = _use(
        emissions, lengths, sources, targets, log_weights, log_initial, log_final, backend, emitting
    )
    never = torch.full_like(log_initial, -torch.inf)
    # An arc into a hub takes no frame, so it stays in its copy.
    into_hub = torch.zeros_like(targets, dtype=torch.bool) if emitting is None else ~emitting[targets]
    tripled = (
        torch.cat([sources, sources + states * into_hub, sources + states, sources + 2 * states], 1),
        torch.cat([targets, targets + states, targets + 2 * states, targets + 2 * states], 1),
        torch.cat([log_weights, log_weights, log_weights.masked_fill(into_hub, -torch.inf), log_weights], 1),
        torch.cat([log_initial, log_initial, never], 1),
        torch.cat([never, log_final, log_final], 1),
        backend,
        None if emitting is None else emitting.repeat(3),
    )
    by_state, by_arc = torch.zeros_like(posteriors), torch.zeros_like(counts)
    for sign in (1, -1):  # Marks are logs, so each sign takes a pass.
        marks = torch.where(posteriors > 0, sign * grad.double(), 0).clamp_min(0).log()
        marked, visits, flows = _use(torch.cat([emissions, emissions + marks, emissions], 2), lengths, *tripled)
        mean = sign * torch.where(total.isneginf(), 0, (marked - total).exp())
        by_state += mean[:, None, None] * (visits.unflatten(2, (3, states)).sum(2) - posteriors)
        by_arc += mean[:, None] * (flows.unflatten(1, (4, sources.shape[1])).sum(1) - counts)
    return by_state.to(dtype), by_arc.to(dtype)


def _use(
    emissions: Tensor, lengths: Tensor, *graph: Any, table: Tensor | None = None, for_arcs: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """Each sequence's score, and how often its paths use each state in each frame, and each arc."""
    sources, targets, log_weights, _, log_final, backend, emitting = graph
    if table is None:
        table = sort_arcs(sources, targets, log_weights, emissions.shape[2], both_ways=backend == "triton")
    scores, alphas = hmm_forward(emissions, lengths, *graph, table)
    saved = alphas, scores, lengths, sources, targets, log_weights, log_final
    return scores, *hmm_backward(torch.ones_like(scores), *saved, backend, emitting, table, for_arcs)


def _empty_posteriors(emissions: Tensor, *_: Any) -> Tensor:
    return emissions.new_empty(emissions.shape)


def _empty_gradients(grad: Tensor, emissions: Tensor, lengths: Tensor, sources: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return _empty_posteriors(emissions), emissions.new_empty(emissions.shape[0], sources.shape[1])


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, ctx.backend, emitting, _ = inputs
    ctx.save_for_backward(*tensors, emitting)


def _differentiate(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    *saved, emitting = ctx.saved_tensors
    by_state, by_arc = hmm_posteriors_backward(grad, *saved, ctx.backend, emitting)
    return gradients_of_use(by_state, by_arc, saved[1], saved[4])


register_fake(hmm_posteriors, _empty_posteriors)
register_fake(hmm_posteriors_backward, _empty_gradients)
register_autograd(hmm_posteriors, _differentiate, setup_context=_save)
