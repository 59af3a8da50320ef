"""Recognising strings of words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.config import Config
from union_torch.data.text import Normalizer
from union_torch.decoding import CompiledGrammar
from union_torch.decoding.graphs import AnyLexicon
from union_torch.graph import Graph
from union_torch.nn import FeatureExtractor
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordDecision, WordSearch
from union_torch.systems.words.streaming import Stream

_GRAMMARS = {"loop": decoding.word_loop, "isolated": decoding.isolated_words}
_DURATION_BINS = 32
MAX_WORDS = 2000
_DENSE_WORDS = 30  # Up to here, a model's own loop joins each word to every other.
_EXACT_STATES = 2000  # A smaller graph costs little beside the model, and is searched with no beam.


class Recognizer(System[Recognition]):
    """HMMs of words over Gaussian mixtures or networks. Get one from :func:`union_torch.load` or by training.

    Here each word has states of its own. The subclasses spell words in phones, or in a CTC network's tokens.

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
        if config.units.kind != "words":
            raise ValueError("a model of phones finds its classes in its data, so make it with train")
        lexicon = decoding.Lexicon(tuple(labels), config.model.states, config.model.silence_states)
        if len(labels) > MAX_WORDS:
            raise ValueError(f"a recogniser may have at most {MAX_WORDS:,} words, not {len(labels):,}")
        self._start(config, labels, lexicon, lexicon.num_columns, insertion_penalties, environments)

    def _start(
        self,
        config: Config,
        labels: Sequence[str],
        lexicon: AnyLexicon,
        classes: int,
        insertion_penalties: Mapping[str, float] | None,
        environments: Sequence[str],
        parts: tuple[FeatureExtractor, torch.nn.Module] | None = None,
    ) -> None:
        """What every kind of recogniser does, whatever its words are made of."""
        super().__init__(config, labels, classes, environments, parts)
        self.lexicon = lexicon
        self.insertion_penalties = {name: float(value) for name, value in (insertion_penalties or {}).items()}
        self.register_buffer("log_transitions", torch.full((classes, 2), -math.log(2)))
        self.register_buffer("durations", torch.zeros(classes, _DURATION_BINS))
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
        channel: int | str | None = None,
        n_best: int = 1,
        **options: Any,
    ) -> list[Recognition]:
        """Recognise recordings, which is faster than one at a time.

        ``audio`` holds files, rows of a manifest, or samples as tensors or arrays. ``sample_rate`` is that of the
        samples; files tell their own. The keywords are the fields of :class:`~union_torch.systems.Options`.
        """
        options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
        return self.pipeline(sample_rate, channel=channel, n_best=n_best, **options).run(audio, sample_rate)

    def stream(self, sample_rate: int | None = None, **options: Any) -> Stream:
        """Start to recognise sound that arrives in chunks, at the model's rate if no other is given.

        The keywords are those of :meth:`recognize_batch`.
        """
        rate, detect = self.sample_rate if sample_rate is None else sample_rate, options.pop("detect", None)
        pipeline = self.pipeline(rate, detect=False, **options)
        return Stream(pipeline, rate, self.config.detection.enabled if detect is None else detect)

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> WordDecision:
        reject = self.config.confidence.threshold if options.reject is True else float(options.reject)
        grammar = options.grammar if options.words is None else decoding.Grammar.from_phrases(options.words)
        if grammar is None:
            return replace(self._search_without_grammar(scorer, compensated, options), reject=reject)
        grammar = grammar if isinstance(grammar, decoding.Grammar) else decoding.Grammar.load(grammar)
        compiled = self._compiled(grammar, self._lexicon_for(options), self.config.text.normalize)
        return replace(self._search(scorer, compensated, options, compiled), grammar=compiled, reject=reject)

    def _search_without_grammar(self, scorer: Scorer, compensated: bool, options: Options) -> WordDecision:
        lexicon, penalties = self._lexicon_for(options), self.insertion_penalties
        if isinstance(lexicon, decoding.Lexicon) and len(self.labels) <= _DENSE_WORDS and options.beam is None:
            return WordSearch(
                scorer, compensated, self._to_search(self._grammar), self.labels, penalties, options.n_best
            )
        return self._search(scorer, compensated, options, self._own_grammar(lexicon))

    def _search(self, scorer: Scorer, compensated: bool, options: Options, compiled: CompiledGrammar) -> WordSearch:
        graph, penalties = self._to_search(compiled.graph), self.insertion_penalties
        beam = options.beam or (graph.num_states > _EXACT_STATES and self.config.search.beam) or math.inf
        return WordSearch(scorer, compensated, graph, compiled.words, penalties, options.n_best, beam=beam)

    def _to_search(self, graph: Graph) -> Graph:
        return _with_transitions(graph, self.log_transitions.float().numpy(force=True).tobytes(), self.device)

    def _lexicon_for(self, options: Options) -> AnyLexicon:
        if options.dictionary is not None:
            raise ValueError("a dictionary is for a model of phones, such as english")
        return self.lexicon

    def _own_grammar(self, lexicon: AnyLexicon) -> CompiledGrammar:
        if not self.labels:
            raise ValueError('this model must be told what may be said: give --words, as in "yes,no", or --grammar')
        make = decoding.Grammar.loop if self.config.model.grammar == "loop" else decoding.Grammar.from_phrases
        return self._compiled(make(self.labels), lexicon, normalize=False)

    def _compiled(self, grammar: decoding.Grammar, lexicon: AnyLexicon, normalize: bool) -> CompiledGrammar:
        return _compile(grammar, lexicon, tuple(self.labels), normalize, self.config.search.grammar_weight)

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"insertion_penalties": self.insertion_penalties}

    @staticmethod
    def labels_in(truth: str) -> list[str]:
        return truth.split()

    def truth_graph(self, truth: str) -> Graph:
        return decoding.transcript(self.lexicon, truth.split())

    def min_frames(self, truth: str) -> int:
        return sum(min(map(len, self.lexicon.chains(word))) for word in truth.split()) or len(self.lexicon.silence) or 1

    def answer_graph(self) -> Graph:
        return self.weigh(self._grammar.to(self.device))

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
            return self._own_grammar(self.lexicon).graph.without_non_emitting()


@lru_cache(16)
def _with_transitions(graph: Graph, log_transitions: bytes, device: torch.device) -> Graph:
    with standard_torch(grad=False):
        values = torch.frombuffer(bytearray(log_transitions), dtype=torch.float32).view(-1, 2)
        return decoding.weigh(graph, values).to(device)


@lru_cache(16)
def _compile(
    grammar: decoding.Grammar, lexicon: AnyLexicon, labels: tuple[str, ...], normalize: bool, weight: float
) -> CompiledGrammar:
    with standard_torch(grad=False):
        return CompiledGrammar(grammar, lexicon, Normalizer(labels, normalize).as_labels, weight)
