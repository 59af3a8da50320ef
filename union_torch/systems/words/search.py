"""Deciding on words: a search over the grammar's graph, and the stitching of windows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple, Self

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.systems.methods.scorers import FrameScores, Hypotheses, Scorer, tuned_value
from union_torch.systems.pipeline.decision import Decided, Decision, WindowResult, orders_along, total_order_counts
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, windows
from union_torch.systems.words.confidence import confidences, misfits
from union_torch.systems.words.results import Recognition, Word

_MAX_UNCUT_SECONDS = 120
_MAX_TRELLIS = 250_000_000  # Frames times states, of 4 bytes each.


TimedWord = tuple[str, int, int]  # With its first frame, and the one after its last.


class NBest(NamedTuple):
    """What was found in one window. Each string has a score, and a confidence for itself and then for each word."""

    strings: list[list[TimedWord]]
    scores: list[float]
    confidences: list[list[float]]


@dataclass(frozen=True)
class WordDecision(Decision[Recognition]):
    """A decision that finds words in overlapping windows, and stitches them together.

    Attributes:
        scorer: Has the last word on the strings that are found.
        reject: The least confidence at which words are given.
    """

    scorer: Scorer
    reject: float = field(default=0.0, kw_only=True)

    def unfinished(self) -> Self:
        """The same decision for sound that stops in the middle of an utterance."""
        return self

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        return windows(samples, info.front_end.sample_rate, info.config.constants, overlap=True)

    def join(self, results: Sequence[WindowResult], segments: Segments) -> Recognition:
        if not results:
            return Recognition((), 0.0)
        ranks = [rank for rank, score in enumerate(results[0].finding.scores) if rank and score > -math.inf]
        best, *others = (self._stitch(results, rank, segments) for rank in (0, *ranks))
        config, counts = self.scorer.info.config, total_order_counts(results)
        doubtful = segments.speech is not None and not segments.speech.reaches(config.detection.sure)
        if doubtful and best.confidence < config.confidence.threshold:
            return Recognition((), 0.0)
        return replace(best, alternatives=tuple(others), order_counts=counts).unless_below(self.reject)

    def _stitch(self, results: Sequence[WindowResult], rank: int, segments: Segments) -> Recognition:
        """Each window adds the words that lie after the last one kept, up to the end of its core."""
        front_end = self.scorer.info.front_end
        words, reached, score, sure = [], 0.0, 0.0, []
        for window, found, _ in results:
            score += found.scores[rank] * (window.core_stop - window.core_start) / (window.stop - window.start)
            reached = max(reached, (window.start + 3 * window.core_start) / 4)
            whole, *each = found.confidences[rank]
            for (word, first, after), confidence in zip(found.strings[rank], each, strict=True):
                start, end = window.start + front_end.frame_start(first), window.start + front_end.frame_start(after)
                if reached <= (start + end) / 2 < window.core_stop:
                    times = segments.restore(max(start, reached), is_end=False), segments.restore(end, is_end=True)
                    since, until = (round(time / front_end.sample_rate, 4) for time in times)
                    words.append(Word(word, since, until, confidence))
                    sure.append(whole)
                    reached = end
        return Recognition(tuple(words), score, confidence=round(sum(sure) / max(1, len(sure)), 4))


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
    """

    compensated: bool
    graph: Graph
    labels: Sequence[str]
    penalties: Mapping[str, float]
    n_best: int = 1
    grammar: decoding.CompiledGrammar | None = None
    beam: float | None = None

    def unfinished(self) -> Self:
        anywhere = torch.zeros_like(self.graph.log_final)
        anywhere = anywhere if self.graph.emitting is None else anywhere.masked_fill(~self.graph.emitting, -math.inf)
        return replace(self, graph=replace(self.graph, log_final=anywhere), n_best=1, grammar=None)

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
        scores, paths, settings = scores[:, : self.n_best], paths[:, : self.n_best], self.scorer.info.config.confidence
        classes, spans = graph.columns[paths.clamp_min(0)], iter(decoding.word_spans(graph, paths.flatten(0, 1)))
        findings, fits = [], misfits(frames.scores, classes).where(paths >= 0, 0).numpy(force=True)
        for row, own in zip(scores.tolist(), fits, strict=True):
            strings = [[(self.labels[word], start, end) for word, start, end in next(spans)] for _ in row]
            sure = [
                confidences(one, [word[1:] for word in words], settings)
                for one, words in zip(own, strings, strict=True)
            ]
            findings.append(NBest(strings, row, sure))
        return Decided(findings, frames.scores, classes[:, 0], orders_along(frames, classes[:, 0], paths[:, 0] >= 0))

    def _search(self, frames: FrameScores, lengths: Tensor) -> Hypotheses:
        penalty = tuned_value(self.penalties, frames.tuned_as, self.compensated, 0.0)
        search = _prepared(self.graph, self.beam, penalty, backends.choose(None, frames.scores))
        graph = search.graph
        if (count := max(self.n_best, self.scorer.min_strings)) > 1:
            return Hypotheses(*decoding.n_best(frames.scores, graph, lengths, n=count, beam=self.beam), frames, graph)
        best = search(frames.scores, lengths=lengths)
        return Hypotheses(best.scores[:, None], best.paths[:, None], frames, graph)

    def _stitch(self, results: Sequence[WindowResult], rank: int, segments: Segments) -> Recognition:
        found = super()._stitch(results, rank, segments)
        return replace(found, tags=self.grammar.tags(found.text.split())) if self.grammar and found.has_path else found


@lru_cache(32)
def _prepared(graph: Graph, beam: float | None, penalty: float, backend: str) -> decoding.BeamSearch:
    """A graph's arcs are weighed and sorted once, for all the batches and calls."""
    with standard_torch(grad=False):
        return decoding.BeamSearch(decoding.weigh(graph, None, penalty), beam, backend=backend)
