"""Reading words off paths of states."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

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
    paths = pad(paths.cpu(), (0, 1), value=-1)  # So that every word ends.
    words, starts = (
        field.cpu().expand(len(paths), -1).gather(1, paths.clamp_min(0)) for field in (graph.words, graph.word_starts)
    )
    words = torch.where(paths < 0, -1, words)
    begins = starts.bool() & (words >= 0) & (paths != paths.roll(1, 1))
    ends = (words.roll(1, 1) >= 0) & (begins | (words < 0))
    spans: list[list[WordSpan]] = [[] for _ in paths]
    for (item, start), word, (_, end) in zip(
        begins.nonzero().tolist(), words[begins].tolist(), ends.nonzero().tolist(), strict=True
    ):
        spans[item].append(WordSpan(word, start, end))
    return spans
