"""A graph's arcs, grouped by the state at one end, as the HMM kernels read them."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from union_torch.graph import Graph

_kept = WeakKeyDictionary[Graph, tuple[tuple, Tensor]]()


class SortedArcs(NamedTuple):
    """The result of ``sort_arcs``, and the arcs' weights in that order, ``(rows, arcs)``."""

    table: Tensor
    log_weights: Tensor

    @classmethod
    def of(cls, table: Tensor, log_weights: Tensor) -> "SortedArcs":
        graphs, arcs = log_weights.shape
        order = table[:, table.shape[1] - arcs :].long().unflatten(0, (-1, graphs))
        return cls(table, log_weights.expand_as(order).gather(2, order).flatten(0, 1))

    def parts(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The bounds, the other ends, the weights and the places in the graph."""
        arcs = self.log_weights.shape[1]
        bounds, others, order = self.table.split([self.table.shape[1] - 2 * arcs, arcs, arcs], 1)
        return bounds, others, self.log_weights, order


def sort_arcs(sources: Tensor, targets: Tensor, log_weights: Tensor, states: int, *, both_ways: bool = False) -> Tensor:
    """Group the arcs ``(graphs, arcs)`` by the state that they enter, without waiting on the host.

    A graph's row holds ``states + 1`` bounds, then each arc's other end, then its place in the graph. The arcs of state
    s are those from bound s to bound s + 1. Impossible arcs, such as padding, fall in no group. With ``both_ways``, as
    many rows follow in which they are grouped by the state that they leave.
    """
    ends = torch.stack([targets, sources])
    # Kernels index memory with these, so an arc that names a missing state must not reach them on any device.
    unusable = (ends.clamp(0, states - 1) != ends).any(0) | log_weights.isneginf()
    keys, others = (ends, ends.flip(0)) if both_ways else (ends[:1], ends[1:])
    keys, order = keys.masked_fill(unusable, states).sort(stable=True)
    limits = torch.arange(states + 1, device=ends.device).expand(*keys.shape[:2], -1).contiguous()
    return torch.cat([torch.searchsorted(keys, limits), others.gather(2, order), order], 2).int().flatten(0, 1)


def sorted_once(graph: Graph, sources: Tensor, targets: Tensor, log_weights: Tensor) -> Tensor:
    """``sort_arcs`` both ways for a graph on a GPU, which is kept until the graph is changed in place.

    The tensors are the graph's own, in the form that the operators take.
    """
    fields = graph.sources, graph.targets, graph.log_weights
    if not all(map(_shows_changes, fields)) or torch.cuda.is_current_stream_capturing():  # A replay sorts for itself.
        return sort_arcs(sources, targets, log_weights, graph.num_states, both_ways=True)
    stamp = len(sources), log_weights.dtype, *(field._version for field in fields)  # noqa: SLF001
    kept = _kept.get(graph)
    if kept is None or kept[0] != stamp:
        with torch.inference_mode(False):  # Training may use it later.
            kept = _kept[graph] = stamp, sort_arcs(sources, targets, log_weights, graph.num_states, both_ways=True)
    return kept[1]


def _shows_changes(field: Tensor) -> bool:
    """Whether its version counts every write. NumPy may share a CPU's memory, and an optimiser may use ``data``."""
    return type(field) is Tensor and field.is_cuda and not field.requires_grad and not field.is_inference()
