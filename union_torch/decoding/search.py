"""The best few distinct strings of words, each with its best path."""

import torch
from torch import Tensor

from union_torch.functional import BestPaths
from union_torch.functional.hmm import kernel_arguments, state_emissions
from union_torch.graph import Graph
from union_torch.kernels.backends import implementation
from union_torch.kernels.hmm import sort_arcs


@torch.no_grad()
def n_best(emissions: Tensor, graph: Graph, lengths: Tensor | None = None, *, n: int = 50) -> BestPaths:
    """Find the ``n`` strings with the best paths, exactly. The search runs on the CPU, whatever the device.

    Args:
        emissions: Log scores, ``(batch, frames, columns)``.
        graph: With ``words`` and ``word_starts``.
        lengths: Frames in each sequence, ``(batch,)``.
        n: How many strings to find.

    Returns:
        ``scores (batch, n)``, the best first, and ``paths (batch, n, frames)``. If there are fewer strings, the rest
        have a score of ``-inf`` and a path of -1.
    """
    if graph.words is None or graph.word_starts is None or emissions.dim() != 3 or n < 1:
        raise ValueError("n_best needs emissions (batch, frames, columns), a graph with words, and n of 1 or more")
    arguments = kernel_arguments(state_emissions(emissions, graph), graph, lengths)
    per_state, lengths, sources, targets, *weights = (tensor.cpu() for tensor in arguments)
    arcs = sort_arcs(targets, sources, weights[0].double(), graph.num_states)
    labels = torch.where(graph.word_starts.bool(), graph.words + 1, 0).long().cpu().expand(len(sources), -1)
    scores = torch.full((len(lengths), n), -torch.inf, dtype=torch.float64, device="cpu")
    paths = torch.full((len(lengths), n, per_state.shape[1]), -1, device="cpu")
    inputs = (per_state.double(), lengths, *arcs[:3], weights[1].double(), weights[2].double(), labels)
    implementation("cpu", "n_best").search(*(tensor.contiguous() for tensor in inputs), scores, paths)
    return BestPaths(scores.to(emissions.device, per_state.dtype), paths.to(emissions.device))
