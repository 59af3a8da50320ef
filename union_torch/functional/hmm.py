"""Inference in hidden Markov models, as pure functions of emission scores and a graph."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from union_torch.functional._checks import can_inspect, check_range, compute_dtype, resolve_lengths
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.kernels import hmm as kernel
from union_torch.kernels.hmm import posteriors, reference
from union_torch.kernels.hmm.arcs import sorted_once


class BestPaths(NamedTuple):
    """Each sequence's best ``scores (...)`` and ``paths (..., frames)`` of states.

    A path is -1 in the padding. Where no path exists, it is -1 throughout and the score is ``-inf``.
    """

    scores: Tensor
    paths: Tensor


def hmm_forward(
    emissions: Tensor, graph: Graph, lengths: Tensor | None = None, *, backend: str | None = None
) -> Tensor:
    """Sum the scores of all paths through a graph.

    The gradient is the state posterior for the emissions, and the expected count for an arc's weight.

    Args:
        emissions: Log scores, ``(..., frames, columns)``. Padding may hold anything.
        graph: One graph for all sequences, or a batch with one for each.
        lengths: Frames in each sequence, ``(...)``. All of them if omitted.
        backend: ``"reference"``, ``"cpu"`` or ``"triton"``. The fastest for the device if omitted.

    Returns:
        Log scores, ``(...)``: ``-inf``, with a gradient of zero, where no path exists.
    """
    arguments = kernel_arguments(state_emissions(emissions, graph), graph, lengths)
    backend = backends.choose(backend, emissions)
    if backend == "reference":
        scores = reference.hmm_forward(*arguments, graph.emitting)
    else:
        scores, _ = kernel.hmm_forward(*arguments, backend, graph.emitting, _table(graph, arguments, backend))
    return scores.reshape(emissions.shape[:-2])


def hmm_posteriors(
    emissions: Tensor, graph: Graph, lengths: Tensor | None = None, *, backend: str | None = None
) -> Tensor:
    """The probability of each state in each frame, ``(..., frames, states)``, given the whole sequence.

    Takes the arguments of ``hmm_forward``. The result is zero in the padding and where no path exists. It has
    gradients for the emissions and for the graph's weights.
    """
    per_state = state_emissions(emissions, graph)
    arguments = kernel_arguments(per_state, graph, lengths)
    backend = backends.choose(backend, emissions)
    if backend == "reference":
        found = _by_gradient(*arguments, graph.emitting)
    else:
        found = posteriors.hmm_posteriors(*arguments, backend, graph.emitting, _table(graph, arguments, backend))
    return found.reshape(per_state.shape)


def _by_gradient(emissions: Tensor, *rest: Any) -> Tensor:
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():  # There, torch 2.9 gives zeros.
        with torch.inference_mode(False), torch.no_grad():
            return _by_gradient(emissions.clone(), *(None if part is None else part.clone() for part in rest))
    return torch.func.grad(lambda inputs: reference.hmm_forward(inputs, *rest).sum())(emissions)


def viterbi(emissions: Tensor, graph: Graph, lengths: Tensor | None = None, *, backend: str | None = None) -> BestPaths:
    """Find the best path through a graph. Takes the arguments of ``hmm_forward``; the scores are differentiable."""
    arguments = kernel_arguments(state_emissions(emissions, graph), graph, lengths)
    backend = backends.choose(backend, emissions)
    if backend == "reference":
        scores, paths = reference.viterbi(*arguments, graph.emitting)
    else:
        table = _table(graph, arguments, backend)
        scores, paths, _ = kernel.viterbi(*arguments, backend, graph.emitting, table)
    return BestPaths(scores.reshape(emissions.shape[:-2]), paths.reshape(emissions.shape[:-1]))


def _table(graph: Graph, arguments: tuple[Tensor, ...], backend: str) -> Tensor | None:
    """A sort is a dozen launches on a GPU, so both passes and later calls share one. Compiled code keeps nothing."""
    emissions, _, sources, targets, log_weights, *_ = arguments
    if backend != "triton" or torch.compiler.is_compiling() or not emissions.numel():
        return None
    return sorted_once(graph, sources, targets, log_weights.detach())


def check_graph(emissions: Tensor, graph: Graph) -> None:
    for name, tensor in graph.tensors().items():
        if tensor.device != emissions.device:
            raise ValueError(f"Graph.{name} is on {tensor.device} and emissions on {emissions.device}; use graph.to()")
        if tensor.dim() == 2 and tensor.shape[0] != 1 and emissions.shape[:-2] != tensor.shape[:1]:
            raise ValueError(f"the graph is a batch of {tensor.shape[0]}, but emissions are {tuple(emissions.shape)}")


def state_emissions(emissions: Tensor, graph: Graph) -> Tensor:
    """Check the emissions against the graph, and give each state its column."""
    dtype = compute_dtype(emissions=emissions)
    if emissions.dim() < 2:
        raise ValueError(f"emissions must be (..., frames, columns), not {tuple(emissions.shape)}")
    check_graph(emissions, graph)
    if graph.columns is None:
        if emissions.shape[-1] != graph.num_states:
            raise ValueError(
                f"emissions have {emissions.shape[-1]} columns, but the graph has {graph.num_states} states"
            )
        return emissions.to(dtype)
    check_range("Graph.columns", graph.columns, emissions.shape[-1] - 1)
    columns = graph.columns.long().squeeze(0) if graph.columns.dim() == 2 else graph.columns.long()
    return emissions.to(dtype).gather(-1, columns[..., None, :].expand(*emissions.shape[:-1], -1))


def kernel_arguments(
    emissions: Tensor, graph: Graph, lengths: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Bring the arguments to the one form that every back end takes."""
    batch, (frames, states) = emissions.shape[:-2], emissions.shape[-2:]
    lengths = resolve_lengths(lengths, batch, frames, emissions.device)
    check_range("Graph.sources", graph.sources, states - 1)
    check_range("Graph.targets", graph.targets, states - 1)
    graph.check_non_emitting(values=can_inspect(graph.sources))
    weights = (tensor.to(emissions.dtype) for tensor in (graph.log_weights, graph.log_initial, graph.log_final))
    fields = (graph.sources.long(), graph.targets.long(), *weights)
    size = math.prod(batch)
    graphs = size if any(field.dim() == 2 for field in fields) else 1
    sources, targets, arcs, initial, final = (field.expand(graphs, -1) for field in fields)
    return emissions.reshape(size, frames, states), lengths.reshape(size), sources, targets, arcs, initial, final
