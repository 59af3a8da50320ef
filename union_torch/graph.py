"""The state graph of a hidden Markov model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch._devices import send

_ARC_FIELDS = ("sources", "targets", "log_weights")
# Padding makes arcs that cannot be taken and states that cannot be reached.
_PADDING = {"log_weights": -math.inf, "log_initial": -math.inf, "log_final": -math.inf, "words": -1}


@dataclass(frozen=True, eq=False)
class Graph:
    """States joined by sparse weighted arcs. A state emits one frame each time it is visited.

    Any field may have a leading batch dimension, which gives each sequence its own graph. Weights are natural logs,
    need not be normalised, and may require gradients.

    Attributes:
        sources: The state that each arc leaves, ``(arcs,)``.
        targets: The state that each arc enters, ``(arcs,)``.
        log_weights: The weight of each arc, ``(arcs,)``.
        log_initial: The weight of starting in each state, ``(states,)``.
        log_final: The weight of ending in each state, ``(states,)``.
        columns: The column of the emissions that each state reads, ``(states,)``. State i reads column i if omitted.
        words: The word that each state belongs to, or -1 for none, ``(states,)``.
        word_starts: Whether entering each state from another one begins a word, ``(states,)``.
        emitting: False for a state that a path passes through between two frames, ``(states,)``. Such states let many
            arcs meet. No arc joins two of them, and no path starts or ends in one. All states emit if omitted.
    """

    sources: Tensor
    targets: Tensor
    log_weights: Tensor
    log_initial: Tensor
    log_final: Tensor
    columns: Tensor | None = None
    words: Tensor | None = None
    word_starts: Tensor | None = None
    emitting: Tensor | None = None

    def __post_init__(self) -> None:
        for name, tensor in self.tensors().items():
            like = "sources" if name in _ARC_FIELDS else "log_initial"
            if tensor.dim() not in (1, 2) or tensor.shape[-1:] != getattr(self, like).shape[-1:]:
                raise ValueError(
                    f"Graph.{name} has shape {tuple(tensor.shape)}; it must be (size,) or (batch, size), "
                    f"with the size of {like}, {tuple(getattr(self, like).shape)}"
                )
            if tensor.is_floating_point() != name.startswith("log_"):
                kind = "integers" if tensor.is_floating_point() else "floats"
                raise ValueError(f"Graph.{name} must hold {kind}, not {tensor.dtype}")
        if self.num_states == 0:
            raise ValueError("a Graph needs at least one state")

    @property
    def num_states(self) -> int:
        return self.log_initial.shape[-1]

    @classmethod
    def from_dense(cls, log_initial: Tensor, log_transitions: Tensor, log_final: Tensor | None = None) -> Self:
        """Make a graph from a transition matrix. Entries of ``-inf`` cost a search nothing.

        Args:
            log_initial: ``(states,)`` or ``(batch, states)``.
            log_transitions: From row to column, ``(states, states)`` or ``(batch, states, states)``.
            log_final: Shaped like ``log_initial``. A path may end anywhere if omitted.
        """
        states = log_initial.shape[-1] if log_initial.dim() else 0
        if log_transitions.dim() not in (2, 3) or log_transitions.shape[-2:] != (states, states):
            raise ValueError(
                f"log_transitions has shape {tuple(log_transitions.shape)}, but log_initial has {states} states"
            )
        weights = log_transitions.flatten(-2)
        arcs = torch.arange(states * states, device=weights.device)
        # Pruning makes shapes depend on values, which a GPU would be waited for. The kernels pass over such arcs.
        if weights.is_cpu and not torch.compiler.is_compiling() and weights.isneginf().any():
            arcs = arcs[~torch.atleast_2d(weights).isneginf().all(0)]
            weights = weights[..., arcs]
        final = torch.zeros_like(log_initial) if log_final is None else log_final
        return cls(arcs // states, arcs % states, weights, log_initial, final)

    @classmethod
    def stack(cls, graphs: Sequence["Graph"]) -> Self:
        """Pad single graphs of any sizes into a batch, one for each sequence. Non-emitting states are expanded."""
        members = [graph.without_non_emitting().tensors() for graph in graphs]
        if not members or any(member.keys() != members[0].keys() for member in members):
            raise ValueError("Graph.stack needs one or more graphs that all have the same fields")
        if any(tensor.dim() != 1 for member in members for tensor in member.values()):
            raise ValueError("Graph.stack takes single graphs, not batches")
        return cls(
            **{
                name: pad_sequence([member[name] for member in members], True, _PADDING.get(name, 0))
                for name in members[0]
            }
        )

    def check_non_emitting(self, *, values: bool = True) -> None:
        """Raise a ``ValueError`` if the non-emitting states break the rules that ``emitting`` gives.

        Without ``values``, only the shapes are checked, which needs no wait for a device.
        """
        if self.emitting is None:
            return
        if self.emitting.dtype != torch.bool or any(tensor.dim() != 1 for tensor in self.tensors().values()):
            raise ValueError("Graph.emitting must be booleans, in a single graph; give a batch to Graph.stack")
        if not values:
            return
        joined = ~self.emitting[self.sources] & ~self.emitting[self.targets]
        if joined.any() or self.log_initial.maximum(self.log_final)[~self.emitting].isfinite().any():
            raise ValueError("a non-emitting state may be neither initial, nor final, nor joined to another")

    def without_non_emitting(self) -> Self:
        """The same paths, with an arc for each way through a non-emitting state. The states keep their numbers."""
        if self.emitting is None:
            return self
        self.check_non_emitting()
        into, out_of = ((~self.emitting[ends]).nonzero()[:, 0] for ends in (self.targets, self.sources))
        hubs, order = self.sources[out_of].sort(stable=True)
        firsts, stops = (torch.searchsorted(hubs, self.targets[into], right=right) for right in (False, True))
        pairs = torch.repeat_interleave(stops - firsts)
        offsets = torch.arange(len(pairs), device=pairs.device) - (stops - firsts).cumsum(0)[pairs]
        into, out_of = into[pairs], out_of[order[stops[pairs] + offsets]]
        direct = self.emitting[self.sources] & self.emitting[self.targets]
        return replace(
            self,
            sources=torch.cat([self.sources[direct], self.sources[into]]),
            targets=torch.cat([self.targets[direct], self.targets[out_of]]),
            log_weights=torch.cat([self.log_weights[direct], self.log_weights[into] + self.log_weights[out_of]]),
            emitting=None,
        )

    def to(self, device: torch.device | str) -> Self:
        """Return the graph on a device: itself, if it is there already."""
        moved = {name: send(tensor, device) for name, tensor in self.tensors().items()}
        return self if all(tensor is getattr(self, name) for name, tensor in moved.items()) else type(self)(**moved)

    def tensors(self) -> dict[str, Tensor]:
        """The fields that it has, by name."""
        names = (*_ARC_FIELDS, "log_initial", "log_final", "columns", "words", "word_starts", "emitting")
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}
