"""The best few distinct strings of words, each with its best path."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from union_torch.functional import BestPaths
from union_torch.functional._checks import check_range, compute_dtype, resolve_lengths
from union_torch.functional.hmm import check_graph
from union_torch.graph import Graph
from union_torch.kernels.backends import implementation
from union_torch.kernels.hmm.arcs import SortedArcs, sort_arcs


@torch.no_grad()
def n_best(
    emissions: Tensor, graph: Graph, lengths: Tensor | None = None, *, n: int = 50, beam: float | None = None
) -> BestPaths:
    """Find the ``n`` strings with the best paths. The search runs on the CPU, whatever the device.

    Args:
        emissions: Log scores, ``(batch, frames, columns)``.
        graph: With ``words`` and ``word_starts``.
        lengths: Frames in each sequence, ``(batch,)``.
        n: How many strings to find.
        beam: As in ``BeamSearch``. Strings that fall further behind are not found. Exact if omitted.

    Returns:
        ``scores (batch, n)``, the best first, and ``paths (batch, n, frames)``. If there are fewer strings, the rest
        have a score of ``-inf`` and a path of -1.
    """
    if graph.words is None or graph.word_starts is None or emissions.dim() != 3 or n < 1:
        raise ValueError("n_best needs emissions (batch, frames, columns), a graph with words, and n of 1 or more")
    check_graph(emissions, graph)
    graph.check_non_emitting()
    dtype, (batch, frames, classes), states = compute_dtype(emissions=emissions), emissions.shape, graph.num_states
    lengths = resolve_lengths(lengths, emissions.shape[:1], frames, emissions.device).cpu()
    graph = graph.to("cpu")
    graph = replace(graph, columns=torch.arange(states, device="cpu")) if graph.columns is None else graph
    size = batch if any(tensor.dim() == 2 for tensor in graph.tensors().values()) else 1
    fields = {name: tensor.expand(size, -1) for name, tensor in graph.tensors().items()}
    for name, limit in (("columns", classes), ("sources", states), ("targets", states)):
        check_range(f"Graph.{name}", fields[name], limit - 1)
    log_weights = fields["log_weights"].double()
    table = sort_arcs(fields["sources"].long(), fields["targets"].long(), log_weights, states)
    arcs = SortedArcs.of(table, log_weights).parts()
    columns = fields["columns"].long() if graph.emitting is None else fields["columns"].long().where(graph.emitting, -1)
    labels = torch.where(fields["word_starts"].bool(), fields["words"] + 1, 0).long()
    ends = fields["log_initial"].double(), fields["log_final"].double()
    scores = torch.full((batch, n), -torch.inf, dtype=torch.float64, device="cpu")
    paths = torch.full((batch, n, frames), -1, device="cpu")
    inputs = [part.contiguous() for part in (emissions.double().cpu(), lengths, columns, *arcs[:3], *ends, labels)]
    for width in dict.fromkeys([beam or math.inf, math.inf]):
        lost = scores[:, 0].isneginf().nonzero()[:, 0].tolist()
        implementation("n_best", "cpu").search(*inputs, scores, paths, beam=float(width), items=lost)
    return BestPaths(scores.to(emissions.device, dtype), paths.to(emissions.device))
