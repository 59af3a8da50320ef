"""Recognising strings of words with hidden Markov models (HMMs) of our own."""

import math
from abc import ABC
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data.dictionary import Dictionary
from union_torch.decoding import CompiledGrammar
from union_torch.decoding.graphs import AnyLexicon
from union_torch.graph import Graph
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.pipeline.options import Options
from union_torch.systems.words.decision import WordDecision
from union_torch.systems.words.grammars import GrammarRecognizer
from union_torch.systems.words.graph_searches import GraphSearches
from union_torch.systems.words.judging.judge import Judge
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch

_GRAMMARS = {"loop": decoding.word_loop, "isolated": decoding.isolated_words}
DURATION_BINS = 32
MAX_WORDS = 2000
_DENSE_WORDS = 30  # Up to here, a model's own loop joins each word to every other.


class Recognizer(GrammarRecognizer, FrameSystem[Recognition], ABC):
    """HMMs of words over Gaussian mixtures or networks. Get one from ``union_torch.load`` or by training.

    Here each word has states of its own. A ``PhoneRecognizer`` spells words in phones.

    Attributes:
        lexicon: The words and their states.
        log_transitions: Each state's log-probability of staying and of moving on, ``(classes, 2)``.
        durations: How often each state lasted 1, 2, ... frames in training, ``(classes, bins)``.
        insertion_penalties: The cost of a word for the scorers that were tuned on dev data. The rest borrow one.
    """

    log_transitions: Tensor
    durations: Tensor

    @standard_torch(grad=False)
    def __init__(
        self,
        config: Config,
        labels: Sequence[str],
        insertion_penalties: Mapping[str, float] | None = None,
        environments: Sequence[str] = (),
    ) -> None:
        lexicon, classes = self._make_lexicon(config, labels)
        super().__init__(config, labels, classes, environments)
        self.lexicon = lexicon
        self.insertion_penalties = {name: float(value) for name, value in (insertion_penalties or {}).items()}
        self.register_buffer("log_transitions", torch.full((classes, 2), -math.log(2)))
        self.register_buffer("durations", torch.zeros(classes, DURATION_BINS))
        self._check_defaults()

    def _make_lexicon(self, config: Config, labels: Sequence[str]) -> tuple[AnyLexicon, int]:
        """What its words are made of, and how many classes that has."""
        if config.kind == "phones":
            raise ValueError("a model of phones finds its classes in its data, so make it with train")
        lexicon = decoding.Lexicon(tuple(labels), config.model.states, config.model.silence_states)
        if len(labels) > MAX_WORDS:
            raise ValueError(f"a recogniser may have at most {MAX_WORDS:,} words, not {len(labels):,}")
        return lexicon, lexicon.num_columns

    def _without_grammar(self, scorer: Scorer, compensated: bool, options: Options) -> WordDecision:
        dictionary = self._dictionary(options)
        if isinstance(self.lexicon, decoding.Lexicon) and len(self.labels) <= _DENSE_WORDS and options.beam is None:
            searches = GraphSearches(self._to_search(self._grammar))
            judge = Judge(scorer.info, list(self.labels))
            return WordSearch(scorer, compensated, searches, judge, dict(self.insertion_penalties), options.n_best)
        return self._search(scorer, compensated, options, self._own_grammar(dictionary))

    def _own_grammar(self, dictionary: Dictionary | None = None) -> CompiledGrammar:
        if not self.labels:
            raise ValueError('this model must be told what may be said: give --words, as in "yes,no", or --grammar')
        make = decoding.Grammar.loop if self.config.model.grammar == "loop" else decoding.Grammar.from_phrases
        return self._compiled(make(self.labels), dictionary, normalize=False)

    def _with_transitions(self, graph: Graph) -> Graph:
        return decoding.weigh(graph, self.log_transitions.detach().float().cpu())

    def _made_from(self) -> list[object]:
        transitions = self.log_transitions
        # A write through ``.data`` leaves no mark on a tensor. On a GPU, looking at its values would cost a wait.
        values = transitions.float().numpy(force=True).tobytes() if transitions.is_cpu else None
        return [*super()._made_from(), transitions, values, self.durations]

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"insertion_penalties": self.insertion_penalties}

    def answer_graph(self) -> Graph:
        with standard_torch(grad=False):  # It is kept, so that no training step copies it to the device.
            graph = self._cache.get(("answers", self.device), lambda: self._grammar.to(self.device))
        return self.weigh(graph)

    def class_units(self) -> Tensor:
        return (super().class_units() // self.config.model.states).clamp_max(len(self.labels))

    def weigh(self, graph: Graph) -> Graph:
        return decoding.weigh(graph, self.log_transitions)

    def state_durations(self) -> Tensor:
        return self.durations

    @cached_property
    def _grammar(self) -> Graph:
        with standard_torch(grad=False):  # It is kept, and training may use it later.
            if isinstance(self.lexicon, decoding.Lexicon):
                return _GRAMMARS[self.config.model.grammar](self.lexicon)
            return self._own_grammar().graph
