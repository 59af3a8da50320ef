"""Graphs of words, and the words on a path through them."""

from union_torch.decoding.beam import BeamSearch, SearchState
from union_torch.decoding.compiler import CompiledGrammar
from union_torch.decoding.ctc import CTCLexicon
from union_torch.decoding.grammar import Grammar
from union_torch.decoding.graphs import Lexicon, isolated_words, transcript, weigh, word_loop
from union_torch.decoding.phones import PhoneLexicon
from union_torch.decoding.search import n_best
from union_torch.decoding.timings import WordSpan, word_spans

__all__ = [
    "BeamSearch",
    "CTCLexicon",
    "CompiledGrammar",
    "Grammar",
    "Lexicon",
    "PhoneLexicon",
    "SearchState",
    "WordSpan",
    "isolated_words",
    "n_best",
    "transcript",
    "weigh",
    "word_loop",
    "word_spans",
]
