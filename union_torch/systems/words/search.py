"""Deciding on words: a search over the grammar's graph."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.systems.methods.scorers import FrameScores, Hypotheses, Scorer, tuned_value
from union_torch.systems.pipeline.decision import Decided, Decision, count_orders, orders_along
from union_torch.systems.pipeline.engine import Found
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, windows
from union_torch.systems.words.confidence import confidences, misfits
from union_torch.systems.words.results import Recognition, Slot, as_trust
from union_torch.systems.words.stitching import NO_SPEECH, HeardWord, NBest, WordString, join_words

_MAX_UNCUT_SECONDS = 120
_MAX_TRELLIS = 500_000_000  # Frames times states, of 4 bytes each.


@dataclass(frozen=True)
class WordDecision(Decision[Recognition]):
    """A decision that finds words in overlapping windows, and stitches them together.

    Attributes:
        scorer: Has the last word on the strings that are found.
        reject: The least confidence at which words are given.
    """

    scorer: Scorer
    reject: float = field(default=0.0, kw_only=True)

    def rejecting(self, confidence: float) -> Self:
        return replace(self, reject=confidence)

    def unfinished(self) -> Self:
        """The same decision for sound that stops in the middle of an utterance."""
        return self

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        return windows(samples, info.front_end.sample_rate, info.config.constants, overlap=True)

    def join(self, found: Sequence[Found], segments: Segments) -> Recognition:
        info = self.scorer.info
        result = join_words(found, segments, info.front_end.sample_rate, info.config)
        return (result if result == NO_SPEECH else self._tagged(result)).unless_below(self.reject)

    def with_trust(self, finding: NBest, trust: np.ndarray) -> NBest:
        front_end = self.scorer.info.front_end
        starts = np.array([front_end.frame_start(frame) for frame in range(len(trust))])

        def trusted(word: HeardWord) -> HeardWord:
            first, after = starts.searchsorted([word.start, word.end])
            return word._replace(trust=as_trust(trust[first:after].sum(0).tolist()))

        return finding._replace(strings=[own._replace(words=[*map(trusted, own.words)]) for own in finding.strings])

    def _tagged(self, result: Recognition) -> Recognition:
        return result

    def _heard(self, word: str, first: int, after: int, confidence: float) -> HeardWord:
        """From its first frame, and the one after its last."""
        front_end = self.scorer.info.front_end
        return HeardWord(word, front_end.frame_start(first), front_end.frame_start(after), confidence)


@dataclass(frozen=True)
class WordSearch(WordDecision):
    """Finds the best strings of words.

    Attributes:
        compensated: Whether its scores are of a compensated model.
        graph: With its transitions weighted.
        labels: The words that the graph's numbers stand for.
        penalties: The cost of a word, for each scorer.
        n_best: How many distinct strings are wanted.
        grammar: The one that the graph is of, unless that is the model's own.
        beam: That of the search, or ``None`` for a small graph, which is searched exactly.
        searches: The graph with its arcs weighed and sorted, for each penalty and back end. Copies of this share them.
    """

    compensated: bool
    graph: Graph
    labels: Sequence[str]
    penalties: Mapping[str, float]
    n_best: int = 1
    grammar: decoding.CompiledGrammar | None = None
    beam: float | None = None
    searches: dict[Hashable, decoding.BeamSearch] = field(default_factory=dict, repr=False, compare=False)

    def unfinished(self) -> Self:
        anywhere = torch.zeros_like(self.graph.log_final)
        anywhere = anywhere if self.graph.emitting is None else anywhere.masked_fill(~self.graph.emitting, -math.inf)
        return replace(self, graph=replace(self.graph, log_final=anywhere), n_best=1, grammar=None, searches={})

    @property
    def states(self) -> int:
        return self.graph.num_states if self.beam is None else self.graph.num_states // 4

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        if self.n_best == 1 and not info.isolated and self.grammar is None:
            return super().windows(samples)
        rate, hop = info.front_end.sample_rate, info.front_end.hop_length
        if samples > (most := min(_MAX_UNCUT_SECONDS * rate, _MAX_TRELLIS * hop // self.graph.num_states)):
            raise ValueError(
                f"a grammar, an isolated word or an n-best list takes at most {most / rate:.0f} s of sound, "
                f"not {samples / rate:.0f} s; cut the recording with start and end in a manifest"
            )
        return [Window(0, samples, 0, samples)]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        scores, paths, frames, graph = self.scorer.rescore([self._search(one, lengths) for one in proposals], lengths)
        assert graph.columns is not None
        scores, paths = scores[:, : self.n_best], paths[:, : self.n_best]
        classes, spans = graph.columns[paths.clamp_min(0)], iter(decoding.word_spans(graph, paths.flatten(0, 1)))
        fits = misfits(frames.scores, classes).where(paths >= 0, 0).numpy(force=True)
        orders, findings = orders_along(frames, classes[:, 0], paths[:, 0] >= 0), []
        for row, own, counts in zip(scores.tolist(), fits, count_orders(orders, self.scorer.info.streams), strict=True):
            strings = [self._string(next(spans), score, fit) for score, fit in zip(row, own, strict=True)]
            findings.append(NBest(strings, counts))
        return Decided(findings, frames.scores, classes[:, 0], orders)

    def _string(self, spans: Sequence[Sequence[int]], score: float, misfits: np.ndarray) -> WordString:
        whole, *each = confidences(misfits, [span[1:] for span in spans], self.scorer.info.config.confidence)
        words = [
            self._heard(self.labels[word], first, after, confidence)
            for (word, first, after), confidence in zip(spans, each, strict=True)
        ]
        return WordString(words, score, whole)

    def _search(self, frames: FrameScores, lengths: Tensor) -> Hypotheses:
        search = self.search_for(frames)
        graph = search.graph
        if (count := max(self.n_best, self.scorer.min_strings)) > 1:
            return Hypotheses(*decoding.n_best(frames.scores, graph, lengths, n=count, beam=self.beam), frames, graph)
        best = search(frames.scores, lengths=lengths)
        return Hypotheses(best.scores[:, None], best.paths[:, None], frames, graph)

    def search_for(self, frames: FrameScores) -> decoding.BeamSearch:
        """With the penalty that suits those scores."""
        penalty = tuned_value(self.penalties, frames.tuned_as, self.compensated, 0.0)
        key = self.graph, self.beam, penalty, backends.choose(None, frames.scores)
        if key not in self.searches:
            with standard_torch(grad=False):
                graph = decoding.weigh(self.graph, None, penalty)
                self.searches[key] = decoding.BeamSearch(graph, self.beam)
        return self.searches[key]

    def _tagged(self, result: Recognition) -> Recognition:
        if self.grammar is None or not result.has_path:
            return result
        alternatives = tuple(map(self._tagged, result.alternatives))
        written, spans = self.grammar.meaning(result.text.split())
        slots = tuple(Slot(own.tag, result.words[own.first : own.after], own.written, own.value) for own in spans)
        tags = tuple(slot.tag for slot in slots)
        return replace(result, tags=tags, slots=slots, written=written, alternatives=alternatives)
