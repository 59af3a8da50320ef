"""Reading words off paths of states."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch._devices import fetch
from union_torch.graph import Graph


class WordSpan(NamedTuple):
    """A word's index in the lexicon, its first frame, and the frame after its last."""

    word: int
    start: int
    end: int


def word_spans(graph: Graph, paths: Tensor) -> list[list[WordSpan]]:
    """The words on each of ``paths (batch, frames)``, as ``viterbi`` gives them."""
    if graph.words is None or graph.word_starts is None:
        raise ValueError("word_spans needs a graph with words and word_starts")
    paths, *fields = fetch(paths, graph.words, graph.word_starts)
    words, starts = (np.atleast_2d(field.numpy()) for field in fields)
    return [
        _spans(path, words[item % len(words)], starts[item % len(starts)]) for item, path in enumerate(paths.tolist())
    ]


def _spans(path: list[int], words: np.ndarray, starts: np.ndarray) -> list[WordSpan]:
    spans, under_way, previous = [], None, -1
    for frame, state in enumerate([*path, -1]):  # So that every word ends.
        if state == previous:
            continue
        word, previous = words.item(state) if state >= 0 else -1, state
        if word < 0 or starts.item(state):
            if under_way:
                spans.append(WordSpan(*under_way, frame))
            under_way = (word, frame) if word >= 0 else None
    return spans
