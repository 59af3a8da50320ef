"""Graphs in which any speech at all competes with the words."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from union_torch.decoding.graphs import SILENCE
from union_torch.graph import Graph


def reading_column(graph: Graph, word: int | None, column: int) -> Graph:
    """The same graph, with every state of one word reading that column."""
    if word is None:
        return graph
    assert graph.columns is not None
    assert graph.words is not None
    return replace(graph, columns=graph.columns.masked_fill(graph.words == word, column))


def pause_columns(graph: Graph) -> Tensor:
    """Those that the states between words read."""
    assert graph.columns is not None
    assert graph.words is not None
    pauses = graph.words == SILENCE
    return graph.columns[pauses if graph.emitting is None else pauses & graph.emitting].unique()


def among_talk(graph: Graph, column: int, repeat_cost: float | None = None, pause_cost: float = 0.0) -> Graph:
    """One of the graph's strings, with talk before and after it. The talk has new states, which come last.

    Args:
        graph: With all its weights.
        column: What the talk reads.
        repeat_cost: If given, there may be any number of strings, or none, and each costs this much.
        pause_cost: For each frame that a pause inside a string lasts.
    """
    assert graph.words is not None
    before = graph.num_states
    after = before if repeat_cost is not None else before + 1
    added, initial = torch.arange(before, after + 1), graph.log_initial - (repeat_cost or 0)
    firsts, lasts = (weights.isfinite().nonzero()[:, 0] for weights in (initial, graph.log_final))
    pausing = (graph.sources == graph.targets) & (graph.words[graph.sources] == SILENCE)

    def longer(own: Tensor | None, value: float) -> Tensor | None:
        return None if own is None else torch.cat([own, own.new_full(added.shape, value)])

    def only(state: int) -> Tensor:
        return torch.where(added == state, 0, -math.inf)

    return Graph(
        torch.cat([graph.sources, added, torch.full_like(firsts, before), lasts]),
        torch.cat([graph.targets, added, firsts, torch.full_like(lasts, after)]),
        torch.cat([graph.log_weights - pause_cost * pausing, added * 0, initial[firsts], graph.log_final[lasts]]),
        torch.cat([initial, only(before)]),
        torch.cat([graph.log_final, only(after)]),
        longer(graph.columns, column),
        longer(graph.words, SILENCE),
        longer(graph.word_starts, False),
        longer(graph.emitting, True),
    )
