"""Recognising strings of words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data.text import Normalizer
from union_torch.graph import Graph
from union_torch.systems.base import System
from union_torch.systems.inputs import Audio
from union_torch.systems.options import Options
from union_torch.systems.scorers import Scorer
from union_torch.systems.word_search import Recognition, WordSearch

_GRAMMARS = {"loop": decoding.word_loop, "isolated": decoding.isolated_words}
_DURATION_BINS = 32
_MAX_WORDS = 2000


class Recognizer(System[Recognition]):
    """Whole-word HMMs over Gaussian mixtures or networks. Get one from :func:`union_torch.load` or by training.

    Attributes:
        lexicon: The words and their states.
        log_transitions: Each state's log-probability of staying and of moving on, ``(classes, 2)``.
        durations: How often each state lasted 1, 2, ... frames in training, ``(classes, bins)``.
        insertion_penalties: The cost of a word for each scorer, chosen on dev data.
    """

    truth_column = "text"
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
        lexicon = decoding.Lexicon(tuple(labels), config.model.states, config.model.silence_states)
        if len(labels) > _MAX_WORDS:  # A loop joins every word to every other.
            raise ValueError(f"a recogniser may have at most {_MAX_WORDS:,} words, not {len(labels):,}")
        super().__init__(config, labels, lexicon.num_columns, environments)
        self.lexicon = lexicon
        self.insertion_penalties = {name: float(value) for name, value in (insertion_penalties or {}).items()}
        self.register_buffer("log_transitions", torch.full((lexicon.num_columns, 2), -math.log(2)))
        self.register_buffer("durations", torch.zeros(lexicon.num_columns, _DURATION_BINS))
        self._check_defaults()

    def recognize(self, audio: Audio, sample_rate: int | None = None, **options: Any) -> Recognition:
        """Recognise one recording, with the options of :meth:`recognize_batch`."""
        return self.recognize_batch([audio], sample_rate, **options)[0]

    def recognize_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = "track",
        channel: int | None = None,
        n_best: int = 1,
        **options: Any,
    ) -> list[Recognition]:
        """Recognise recordings, which is faster than one at a time.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of :class:`~union_torch.systems.Options`.
        """
        options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
        return self.pipeline(sample_rate, channel=channel, n_best=n_best, **options).run(audio, sample_rate)

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> WordSearch:
        if options.reject:
            raise ValueError("reject is for speaker identifiers")
        grammar = options.grammar if options.words is None else decoding.Grammar.from_phrases(options.words)
        if grammar is None:
            graph, compiled = self.answer_graph(), None
        else:
            grammar = grammar if isinstance(grammar, decoding.Grammar) else decoding.Grammar.load(grammar)
            compiled = _compile(grammar, self.lexicon, self.config.text.normalize)
            graph = self.weigh(compiled.graph.to(self.device))
        return WordSearch(scorer, compensated, graph, self.labels, self.insertion_penalties, options.n_best, compiled)

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"insertion_penalties": self.insertion_penalties}

    @staticmethod
    def labels_in(truth: str) -> list[str]:
        return truth.split()

    def truth_graph(self, truth: str) -> Graph:
        return decoding.transcript(self.lexicon, truth.split())

    def min_frames(self, truth: str) -> int:
        return len(truth.split()) * self.lexicon.states or self.lexicon.silence_states or 1

    def answer_graph(self) -> Graph:
        return self.weigh(self._grammar.to(self.device))

    def weigh(self, graph: Graph) -> Graph:
        return decoding.weigh(graph, self.log_transitions)

    def state_durations(self) -> Tensor:
        return self.durations

    @cached_property
    def _grammar(self) -> Graph:
        with standard_torch(grad=False):  # It is kept, and training may use it later.
            return _GRAMMARS[self.config.model.grammar](self.lexicon)


@lru_cache(16)
def _compile(grammar: decoding.Grammar, lexicon: decoding.Lexicon, normalize: bool) -> decoding.CompiledGrammar:
    return decoding.CompiledGrammar(grammar, lexicon, Normalizer(lexicon.words, normalize).as_labels)
