"""A search for the best path that can be fed its frames a few at a time."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from union_torch._devices import fetch, send
from union_torch.functional import BestPaths
from union_torch.functional._checks import check_range, resolve_lengths
from union_torch.functional.hmm import check_graph
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.kernels.beam_search import Arcs

# A GPU gives each sequence one multiprocessor, which scans every arc, where the CPU visits only the live ones.
_MOST_ON_HOST = 4
# A step over more states and frames than this keeps no origins, but works them out again, a part at a time.
_MOST_ORIGINS, _ORIGINS_IN_A_PART = 1 << 27, 1 << 25


class _Part(NamedTuple):
    """Some frames, with either their ``origins``, or the ``inputs`` of the call that gives those."""

    lengths: Tensor
    origins: Tensor | None
    inputs: tuple[Tensor, Tensor, float] | None = None


class SearchState(NamedTuple):
    """Where a search has got to.

    Attributes:
        scores: Of each state and then the start, behind the best, ``(batch, states + 1)``.
        best: The best one's score, ``(batch,)``.
        history: What it takes to trace the paths back.
    """

    scores: Tensor
    best: Tensor
    history: tuple[_Part, ...] = ()


class BeamSearch:
    """Viterbi's search over one graph, which may have non-emitting states. It holds no state of a recording.

    Call it on whole sequences, or use ``start``, ``step`` and ``finish``. It carries no gradient.

    Args:
        graph: One for all the sequences.
        beam: A state that falls this far behind the best is dropped, and costs nothing more. Exact if omitted.
        backend: As in ``viterbi``. If it is omitted, the CPU searches a batch that is too
            small for a GPU to be faster, and any batch of a device that has no kernels. The state is then on the CPU.
    """

    def __init__(self, graph: Graph, beam: float | None = None, *, backend: str | None = None) -> None:
        if any(tensor.dim() != 1 for tensor in graph.tensors().values()):
            raise ValueError("BeamSearch takes one graph, not a batch of them")
        if beam is not None and not beam > 0:
            raise ValueError(f"beam must be above 0, not {beam}")
        for name in ("sources", "targets"):  # The kernels index memory with these, so they are checked on the host.
            check_range(f"Graph.{name}", getattr(graph, name).cpu(), graph.num_states - 1)
        if graph.columns is not None:
            check_range("Graph.columns", graph.columns.cpu(), 2**31 - 1)
        graph.check_non_emitting()
        self.graph, self.beam, device = graph, math.inf if beam is None else float(beam), graph.log_weights.device
        self._last_column = int(Arcs.columns_of(graph).max())
        free = backend is None and device.type != "cpu" and not os.environ.get(backends.PREFERENCE)
        self._most_on_host = _most_on_host(device) if free else -1
        if self._most_on_host < math.inf:
            self._arcs = Arcs.of(graph)
            self._kernels = backends.implementation("beam_search", backends.choose(backend, graph.log_weights))

    @cached_property
    def _on_host(self) -> "BeamSearch":
        return BeamSearch(self.graph.to("cpu"), self.beam)

    def __call__(self, emissions: Tensor, lengths: Tensor | None = None) -> BestPaths:
        """The best paths for ``emissions (batch, frames, columns)``.

        A sequence whose every complete path fell out of the beam is searched again with none.
        """
        if len(emissions) <= self._most_on_host:
            return self._back(self._on_host(*_to_host(emissions, lengths)))
        best = self.finish(self.step(self.start(len(emissions)), emissions, lengths))
        if self.beam < math.inf and -math.inf in best.scores.tolist():
            lost = best.scores.isneginf().nonzero()[:, 0]
            lengths = resolve_lengths(lengths, emissions.shape[:1], emissions.shape[1], emissions.device)
            again = self._step(self._start(len(lost)), emissions[lost], lengths[lost], math.inf)
            best.scores[lost], best.paths[lost] = self._finish(again, partial=False)
        return best

    def start(self, batch: int = 1) -> SearchState:
        """The state before the first frame of ``batch`` sequences."""
        return self._on_host.start(batch) if batch <= self._most_on_host else self._start(batch)

    def _start(self, batch: int) -> SearchState:
        scores = self._arcs.log_weights.new_full((batch, self.graph.num_states + 1), -math.inf)
        scores[:, -1] = 0
        return SearchState(scores, scores.new_zeros(batch, dtype=torch.float64))

    def step(self, state: SearchState, emissions: Tensor, lengths: Tensor | None = None) -> SearchState:
        """The state after some more ``emissions (batch, frames, columns)``. The one that was given stays as it is."""
        if len(state.scores) <= self._most_on_host:
            return self._on_host.step(state, *_to_host(emissions, lengths))
        return self._step(state, emissions, lengths, self.beam)

    def _step(self, state: SearchState, emissions: Tensor, lengths: Tensor | None, beam: float) -> SearchState:
        if emissions.dim() != 3 or len(emissions) != len(state.scores) or emissions.shape[2] <= self._last_column:
            raise ValueError(
                f"emissions must be ({len(state.scores)}, frames, {self._last_column + 1} or more), "
                f"not {tuple(emissions.shape)}"
            )
        check_graph(emissions, self.graph)
        (batch, frames, _), scores, best = emissions.shape, state.scores.clone(), state.best.clone()
        lengths = (
            resolve_lengths(lengths, emissions.shape[:1], frames, emissions.device).clamp(0, frames).long().contiguous()
        )
        emissions = emissions.detach().float()
        if batch * frames * self.graph.num_states <= _MOST_ORIGINS:
            parts = [_Part(lengths, self._advance(emissions, lengths, beam, scores, best))]
            return SearchState(scores, best, (*state.history, *parts))
        parts = []
        size = max(math.isqrt(frames), _ORIGINS_IN_A_PART // (batch * self.graph.num_states))
        for first in range(0, frames, size):
            inputs = emissions[:, first : first + size].clone()
            parts.append(_Part((lengths - first).clamp(0, size), None, (inputs, scores.clone(), beam)))
            self._advance(inputs, parts[-1].lengths, beam, scores, best)
        return SearchState(scores, best, (*state.history, *parts))

    def _advance(self, emissions: Tensor, lengths: Tensor, beam: float, scores: Tensor, best: Tensor) -> Tensor:
        """Move ``scores`` and ``best`` on in place, and return where each state was reached from."""
        origins = lengths.new_empty(*emissions.shape[:2], self.graph.num_states, dtype=torch.int32)
        if origins.numel():
            self._kernels.advance(emissions.contiguous(), lengths, self._arcs, beam, scores, best, origins)
        return origins

    def finish(self, state: SearchState, *, partial: bool = False) -> BestPaths:
        """The best paths over all the frames so far. With ``partial``, they need not end in a final state."""
        if len(state.scores) <= self._most_on_host:
            return self._back(self._on_host.finish(state, partial=partial))
        return self._finish(state, partial=partial)

    def _back(self, best: BestPaths) -> BestPaths:
        return BestPaths(*(send(part, self.graph.log_weights.device) for part in best))

    def _finish(self, state: SearchState, *, partial: bool) -> BestPaths:
        behind, last = (state.scores[:, :-1] + (0 if partial else self.graph.log_final.detach())).max(1)
        last, paths = last.masked_fill(behind.isneginf(), -1), [last.new_empty(len(last), 0)]
        for lengths, origins, inputs in reversed(state.history):
            if origins is None:
                assert inputs is not None
                emissions, scores, beam = inputs
                origins = self._advance(emissions, lengths, beam, scores.clone(), state.best.clone())
            paths.append(last.new_full(origins.shape[:2], -1))
            if origins.numel():
                self._kernels.trace(origins, lengths, last, paths[-1])
        return BestPaths((state.best + behind).float(), torch.cat(paths[::-1], 1))


def _most_on_host(device: torch.device) -> float:
    """The largest batch that the CPU should search in place of a device."""
    if backends.obstacle("cpu", torch.device("cpu")) and device.type == "cuda":
        return -1
    return math.inf if backends.obstacle("triton", device) else _MOST_ON_HOST


def _to_host(emissions: Tensor, lengths: Tensor | None) -> Sequence[Any]:
    return fetch(emissions, lengths) if isinstance(lengths, Tensor) else (emissions.cpu(), lengths)
