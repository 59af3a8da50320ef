"""The beam searches over one graph of words. Each is made when it is first needed, and then kept."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.decoding.talk import among_talk, pause_columns, reading_column
from union_torch.graph import Graph
from union_torch.kernels import backends

_PAUSE_COST = 0.15  # In nats, for a frame of pause inside a string.
_REPEAT_COST = 8.0  # For one more string.


class GraphSearches:
    """Sorting a graph's arcs takes longer than searching a short recording.

    Attributes:
        graph: With its transitions weighted.
        beam: ``None`` for a small graph, which is searched exactly.
        any_speech: The number of the word that stands for that, if the graph has it.
    """

    def __init__(self, graph: Graph, beam: float | None = None, any_speech: int | None = None) -> None:
        self.graph = graph
        self.beam = beam
        self.any_speech = any_speech
        self._made = dict[Hashable, decoding.BeamSearch]()

    @cached_property
    def pauses(self) -> Tensor:
        """The classes of silence, on the CPU."""
        with standard_torch(grad=False):
            return pause_columns(self.graph).cpu()

    def ending_anywhere(self) -> "GraphSearches":
        log_final = torch.zeros_like(self.graph.log_final)
        if self.graph.emitting is not None:
            log_final = log_final.masked_fill(~self.graph.emitting, -torch.inf)
        return GraphSearches(replace(self.graph, log_final=log_final), self.beam, self.any_speech)

    def plain(self, penalty: float, scores: Tensor) -> decoding.BeamSearch:
        """For frame scores like these, with that cost for each word."""

        def graph() -> Graph:
            return decoding.weigh(reading_column(self.graph, self.any_speech, scores.shape[-1]), None, penalty)

        return self._search((penalty, backends.choose(None, scores)), graph)

    def among_talk(self, penalty: float, scores: Tensor, *, repeat: bool) -> decoding.BeamSearch:
        """It runs on the CPU, on the scores of a scene. With ``repeat`` it finds any number of strings."""
        plain = self.plain(penalty, scores)
        costs = (_REPEAT_COST, _PAUSE_COST) if repeat else ()
        key = plain, repeat, backends.choose(None, self.pauses)
        return self._search(key, lambda: among_talk(plain.graph.to("cpu"), scores.shape[-1], *costs))

    def _search(self, key: Hashable, make_graph: Callable[[], Graph]) -> decoding.BeamSearch:
        if key not in self._made:
            with standard_torch(grad=False):
                self._made[key] = decoding.BeamSearch(make_graph(), self.beam)
        return self._made[key]
