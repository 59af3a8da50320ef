"""What the back ends of the beam search share. Each has two functions, which work in place on float32.

``advance(emissions, lengths, arcs, beam, scores, gains, origins)`` moves ``scores (batch, states + 1)`` through some
frames. The last state is the start. The best score is kept at 0, and what was taken off is added to ``gains (batch,)``.
A state that is more than ``beam`` behind is dead, and is neither left nor scored. Where a state is reached,
``origins (batch, frames, states)`` gets the emitting state that it was reached from: of equals, the lowest.

``trace(origins, lengths, last, paths)`` follows those back from the states ``last (batch,)``, and leaves there the
states that came before these frames.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.graph import Graph


class Arcs(NamedTuple):
    """A graph's arcs, with one from the start to each initial state, in order of the state that they leave.

    Attributes:
        columns: What each state reads, or -1 if it is non-emitting.
        firsts: Where each state's arcs begin.
        stops: Where they end.
        sources: The state that each arc leaves. Those of non-emitting states come last.
        targets: The state that it enters.
        log_weights: Its weight.
        direct: How many arcs leave emitting states or the start.
    """

    columns: Tensor
    firsts: Tensor
    stops: Tensor
    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    direct: int

    @staticmethod
    def columns_of(graph: Graph) -> Tensor:
        columns = (
            torch.arange(graph.num_states, device=graph.sources.device) if graph.columns is None else graph.columns
        )
        return columns if graph.emitting is None else columns.where(graph.emitting, -1)

    @classmethod
    def of(cls, graph: Graph) -> "Arcs":
        start, device = graph.num_states, graph.sources.device
        states = torch.arange(start + 1, device=device)
        columns = cls.columns_of(graph)
        sources = torch.cat([graph.sources, states[-1].expand(start)])
        targets, weights = torch.cat([graph.targets, states[:-1]]), torch.cat([graph.log_weights, graph.log_initial])
        ranks = states + (start + 1) * torch.cat([columns < 0, columns.new_zeros(1, dtype=torch.bool)])
        possible = (weights > -torch.inf).nonzero()[:, 0]
        keys, order = ranks[sources[possible]].sort(stable=True)
        firsts, stops = (torch.searchsorted(keys, ranks, right=right) for right in (False, True))
        firsts, stops, columns = firsts.int(), stops.int(), columns.int().contiguous()
        sources, targets, weights = (part.detach()[possible[order]] for part in (sources, targets, weights))
        return cls(columns, firsts, stops, sources.int(), targets.int(), weights.float(), int(stops[-1]))
