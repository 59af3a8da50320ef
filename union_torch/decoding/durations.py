"""How long paths stay in each state."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.graph import Graph


def word_state_visits(graph: Graph, paths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For every stay of ``paths (batch, frames)`` in a state of a word: the item, its column, and the frames."""
    assert graph.columns is not None
    assert graph.words is not None
    edges = pad(paths, (1, 1), value=-1)
    changes = edges[:, 1:] != edges[:, :-1]
    items, starts = (changes[:, :-1] & (paths >= 0)).nonzero().unbind(1)
    stops = (changes[:, 1:] & (paths >= 0)).nonzero()[:, 1] + 1
    columns, words = (
        field.expand(len(paths), -1)[items, paths[items, starts]] for field in (graph.columns, graph.words)
    )
    return items[words >= 0], columns[words >= 0], (stops - starts)[words >= 0]


def mean_log_duration(graph: Graph, paths: Tensor, counts: Tensor) -> Tensor:
    """Each path's mean log-probability of its durations (Ming and Smith 2003, eq. 7), or ``-inf`` if it has no word.

    Args:
        graph: From one of the builders.
        paths: ``(batch, frames)``.
        counts: How often each column lasted 1, 2, ... frames in training, ``(columns, bins)``. The last bin also
            holds longer stays.
    """
    items, columns, frames = word_state_visits(graph, paths)
    log_probabilities = (counts + 0.1).log().log_softmax(-1)[columns, frames.clamp_max(counts.shape[1]) - 1]
    visits = items.bincount(minlength=len(paths))
    totals = counts.new_zeros(len(paths)).index_add(0, items, log_probabilities)
    return torch.where(visits > 0, totals / visits, -torch.inf)
