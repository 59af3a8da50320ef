"""Reading words off paths of states."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch.graph import Graph


class WordSpan(NamedTuple):
    """A word's index in the lexicon, its first frame, and the frame after its last."""

    word: int
    start: int
    end: int


def word_spans(graph: Graph, paths: Tensor) -> list[list[WordSpan]]:
    """The words on each of ``paths (batch, frames)``, as :func:`~union_torch.functional.viterbi` gives them."""
    if graph.words is None or graph.word_starts is None:
        raise ValueError("word_spans needs a graph with words and word_starts")
    states = np.full((len(paths), paths.shape[1] + 2), -1)  # Every word then has a frame before it, and one after.
    states[:, 1:-1] = paths.numpy(force=True)
    places = np.arange(len(paths))[:, None], states
    words, starts = (
        field.expand(len(paths), -1).numpy(force=True)[places] for field in (graph.words, graph.word_starts)
    )
    words[states < 0] = -1
    begins = (starts[:, 1:] != 0) & (words[:, 1:] >= 0) & (states[:, 1:] != states[:, :-1])
    ends = (words[:, :-1] >= 0) & (begins | (words[:, 1:] < 0))
    spans: list[list[WordSpan]] = [[] for _ in range(len(paths))]
    found = *begins.nonzero(), words[:, 1:][begins], ends.nonzero()[1]
    for item, start, word, end in zip(*(part.tolist() for part in found), strict=True):
        spans[item].append(WordSpan(word, start, end))
    return spans
