"""Deciding on words: a search over the grammar's graph, and the stitching of windows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from union_torch import decoding
from union_torch.functional import viterbi
from union_torch.graph import Graph
from union_torch.systems.decision import Decided, Decision, WindowResult, orders_along, total_order_counts
from union_torch.systems.scorers import FrameScores, Hypotheses, Scorer, tuned_value
from union_torch.systems.segments import Segments, Window, windows

_MAX_UNCUT_SECONDS = 120


@dataclass(frozen=True)
class Word:
    """A word, and the seconds at which it starts and ends."""

    word: str
    start: float
    end: float


@dataclass(frozen=True)
class Recognition:
    """What was said.

    Attributes:
        words: The words, with their times.
        score: The best path's log score, on the scale of the scorer that was used. Zero for silence.
        alternatives: With ``n_best``, the next best distinct strings, in order.
        order_counts: How many frames of the best path were scored at order 0, 1, and so on.
        tags: Those of the grammar that the words passed, in order.
    """

    words: tuple[Word, ...]
    score: float
    alternatives: tuple["Recognition", ...] = ()
    order_counts: tuple[int, ...] = field(default=(), repr=False)
    tags: tuple[str, ...] = ()

    @property
    def text(self) -> str:
        """The words, joined by spaces."""
        return " ".join(word.word for word in self.words)

    @property
    def has_path(self) -> bool:
        """False if the recording is too short for anything that the grammar allows. The text is then empty."""
        return self.score > -math.inf


class _NBest(NamedTuple):
    strings: list[list[decoding.WordSpan]]
    scores: list[float]


@dataclass(frozen=True)
class WordSearch(Decision[Recognition]):
    """Finds the best strings of words.

    Attributes:
        scorer: Has the last word on the strings that are found.
        compensated: Whether its scores are of a compensated model.
        graph: With its transitions weighted.
        labels: The words that the graph's numbers stand for.
        penalties: The cost of a word, for each scorer.
        n_best: How many distinct strings are wanted.
        grammar: The one that the graph is of, unless that is the model's own.
    """

    scorer: Scorer
    compensated: bool
    graph: Graph
    labels: Sequence[str]
    penalties: Mapping[str, float]
    n_best: int = 1
    grammar: decoding.CompiledGrammar | None = None

    @property
    def states(self) -> int:
        return self.graph.num_states

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        rate = info.front_end.sample_rate
        if self.n_best == 1 and not info.isolated and self.grammar is None:
            return windows(samples, rate, info.config.constants, overlap=True)
        if samples > _MAX_UNCUT_SECONDS * rate:
            raise ValueError(
                f"a grammar, an isolated word or an n-best list takes at most {_MAX_UNCUT_SECONDS} s of sound, "
                f"not {samples / rate:.0f} s; cut the recording with start and end in a manifest"
            )
        return [Window(0, samples, 0, samples)]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        scores, paths, frames, graph = self.scorer.rescore([self._search(one, lengths) for one in proposals], lengths)
        count = self.n_best
        strings = decoding.word_spans(graph, paths[:, :count].flatten(0, 1))
        findings = [
            _NBest(strings[item * count : (item + 1) * count], row)
            for item, row in enumerate(scores[:, :count].tolist())
        ]
        assert graph.columns is not None
        classes = graph.columns[paths[:, 0].clamp_min(0)]
        return Decided(findings, frames.scores, classes, orders_along(frames, classes, paths[:, 0] >= 0))

    def _search(self, frames: FrameScores, lengths: Tensor) -> Hypotheses:
        penalty = tuned_value(self.penalties, frames.tuned_as, self.compensated, 0.0)
        graph, count = decoding.weigh(self.graph, None, penalty), max(self.n_best, self.scorer.min_strings)
        if count > 1:
            return Hypotheses(*decoding.n_best(frames.scores, graph, lengths, n=count), frames, graph)
        best = viterbi(frames.scores, graph, lengths)
        return Hypotheses(best.scores[:, None], best.paths[:, None], frames, graph)

    def join(self, results: Sequence[WindowResult], segments: Segments) -> Recognition:
        if not results:
            return Recognition((), 0.0)
        ranks = [rank for rank, score in enumerate(results[0].finding.scores) if rank and score > -math.inf]
        best, *others = (self._stitch(results, rank, segments) for rank in (0, *ranks))
        return replace(best, alternatives=tuple(others), order_counts=total_order_counts(results))

    def _stitch(self, results: Sequence[WindowResult], rank: int, segments: Segments) -> Recognition:
        """Each window adds the words that lie after the last one kept, up to the end of its core."""
        front_end = self.scorer.info.front_end
        words, reached, score = [], 0.0, 0.0
        for window, found, _ in results:
            score += found.scores[rank] * (window.core_stop - window.core_start) / (window.stop - window.start)
            reached = max(reached, (window.start + 3 * window.core_start) / 4)
            for word, first, after in found.strings[rank]:
                start, end = window.start + front_end.frame_start(first), window.start + front_end.frame_start(after)
                if reached <= (start + end) / 2 < window.core_stop:
                    times = segments.restore(max(start, reached), is_end=False), segments.restore(end, is_end=True)
                    words.append(Word(self.labels[word], *(round(time / front_end.sample_rate, 4) for time in times)))
                    reached = end
        tags = self.grammar.tags([word.word for word in words]) if self.grammar and score > -math.inf else ()
        return Recognition(tuple(words), score, tags=tags)
