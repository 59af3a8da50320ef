"""From what a caller allows to be said, to the search that finds it."""

import math
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import partial

import torch

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.data.dictionary import Dictionary
from union_torch.data.text import Normalizer
from union_torch.decoding import CompiledGrammar, Grammar
from union_torch.decoding.graphs import AnyLexicon, can_say
from union_torch.decoding.network import Reader, Reading
from union_torch.graph import Graph
from union_torch.registry import roles
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.words.aligning.aligner import TALK_MISFIT, Aligner
from union_torch.systems.words.aligning.transcript import Transcript
from union_torch.systems.words.decision import WordDecision
from union_torch.systems.words.graph_searches import GraphSearches
from union_torch.systems.words.judging import calibration
from union_torch.systems.words.judging.judge import Judge
from union_torch.systems.words.judging.opposites import Opposites
from union_torch.systems.words.judging.plain_misfits import LEAST_CONFIDENCE
from union_torch.systems.words.judging.scenes import Scenes
from union_torch.systems.words.phrases import PhraseReader
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.transcriber import Transcriber

_EXACT_STATES = 2000  # A smaller graph costs little beside the model, and is searched with no beam.


class GrammarRecognizer(Transcriber):
    """A recogniser whose lexicon spells words in the classes that it scores, so that it can search any grammar."""

    lexicon: AnyLexicon
    insertion_penalties: dict[str, float]

    @staticmethod
    def labels_in(truth: str) -> list[str]:
        return truth.split()

    def truth_graph(self, truth: str) -> Graph:
        return decoding.transcript(self.lexicon, truth.split())

    def min_frames(self, truth: str) -> int:
        return sum(min(map(len, self.lexicon.chains(word))) for word in truth.split()) or len(self.lexicon.silence) or 1

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> WordDecision:
        if options.threshold is not None:
            raise ValueError("threshold is for an identifier; a recogniser takes its least confidence as reject")
        reject = options.least_confidence(self.config)
        grammar = options.grammar if options.words is None else Grammar.from_phrases(options.words)
        if grammar is None:
            return self._without_grammar(scorer, compensated, options).rejecting(reject)
        grammar = grammar if isinstance(grammar, Grammar) else Grammar.load(grammar)
        compiled = self._compiled(grammar, dictionary := self._dictionary(options), self.config.text.normalize)
        search = self._search(scorer, compensated, options, compiled)
        opposites = Opposites(compiled, self._lexicon_with(dictionary), scorer.info, self._calibration.talk)
        judge = replace(search.judge, grammar=compiled, opposites=opposites)
        return replace(search, judge=judge, reject=LEAST_CONFIDENCE if options.reject is None else reject)

    def _without_grammar(self, scorer: Scorer, compensated: bool, options: Options) -> WordDecision:
        raise NotImplementedError

    def _search(self, scorer: Scorer, compensated: bool, options: Options, compiled: CompiledGrammar) -> WordSearch:
        graph, beam = self._to_search(compiled.graph), options.beam
        if beam is None and graph.num_states > _EXACT_STATES:
            beam = self.config.search.beam
        searches = GraphSearches(graph, beam or math.inf, compiled.any_speech)
        judge = Judge(scorer.info, compiled.words, compiled.any_speech, self._calibration)
        return WordSearch(scorer, compensated, searches, judge, dict(self.insertion_penalties), options.n_best)

    @property
    def _calibration(self) -> calibration.Calibration:
        return calibration.PHONE_NETWORK if self.config.model.kind == roles.PHONE_NETWORK else calibration.GAUSSIANS

    def _to_search(self, graph: Graph) -> Graph:
        return self._with_transitions(graph).to(self.device)

    def _with_transitions(self, graph: Graph) -> Graph:
        return graph

    def _dictionary(self, options: Options) -> Dictionary | None:
        if options.dictionary is not None:
            raise ValueError("a dictionary is for a model of phones, such as english")
        return None

    def _lexicon_with(self, dictionary: Dictionary | None) -> AnyLexicon:
        return self.lexicon

    def _compiled(self, grammar: Grammar, dictionary: Dictionary | None, normalize: bool) -> CompiledGrammar:
        """It is kept apart from the pipelines, as those of other scorers or devices can share it."""
        key = grammar, dictionary, self.lexicon, tuple(self.labels), normalize, self.config.search.grammar_weight
        return self._cache.get(key, partial(self._compile, grammar, dictionary, normalize))

    @standard_torch(grad=False)
    def _compile(self, grammar: Grammar, dictionary: Dictionary | None, normalize: bool) -> CompiledGrammar:
        lexicon, weight = self._lexicon_with(dictionary), self.config.search.grammar_weight
        if not normalize:
            return CompiledGrammar(grammar, lexicon, Normalizer(self.labels, False).as_labels, weight)
        return CompiledGrammar(grammar, lexicon, weight=weight, read=self._reader(lexicon, dictionary))

    def _reader(self, lexicon: AnyLexicon, dictionary: Dictionary | None) -> Reader:
        own = () if dictionary is None else dictionary.words
        return PhraseReader(self.labels, partial(self._knows, lexicon, own), own)

    def _aligner(self, pipeline: Pipeline[Recognition], text: str) -> Aligner:
        dictionary = self._dictionary(pipeline.options)
        lexicon = self._lexicon_with(dictionary)
        read = self._reader(lexicon, dictionary) if self.config.text.normalize else _as_typed
        scenes = Scenes(pipeline.info, torch.tensor(sorted({*lexicon.silence}), dtype=torch.long), TALK_MISFIT)
        transcript = Transcript(text, read, lexicon)
        return Aligner(pipeline, transcript, scenes, self._calibration, self._with_transitions, self._phone_names())

    def _phone_names(self) -> Sequence[str]:
        """That of each class."""
        return ()

    def _knows(self, lexicon: AnyLexicon, own: Container[str], word: str) -> bool:
        """Whether it can say the word, with no guessing. ``own`` are the words of the user's dictionary."""
        return can_say(lexicon, word)

    def _made_from(self) -> list[object]:
        return [*super()._made_from(), self.lexicon, *self.insertion_penalties.items()]


def _as_typed(text: str) -> list[list[Reading]]:
    return [[Reading([word], word)] for word in text.split()]
