"""Every place in a stretch of sound at which a string of the grammar fits better than any speech does."""

import math
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.systems.pipeline.engine import Found
from union_torch.systems.sound.segments import runs
from union_torch.systems.words.judging.confidence import Fit, Span
from union_torch.systems.words.judging.scenes import ScoredWindow
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.stitching import NBest, WordString

_WORD_SECONDS, _SPARE_SECONDS, _LONGEST_PAUSE = 0.7, 0.8, 1.5


class Match(NamedTuple):
    """Words, with frames that count from the start of the stretch. It is not ``whole`` if that ends inside it."""

    spans: Sequence[Span]
    whole: bool


class Matcher:
    """Searches with one grammar. Where its strings have no limit, only a ``pause`` of so many seconds ends one.

    Attributes:
        search: As it was given, but it rejects nothing.
        judge: That of the search.
        seconds: The longest that one of its strings is likely to last. It is infinite if they have no limit.
    """

    def __init__(self, search: WordSearch, pause: float) -> None:
        self.search = search.rejecting(0)
        self.judge = search.judge
        self._pause = pause
        counts = self.judge.string_counts
        self._up_to = [max(1.0, total) for total in accumulate(counts)]
        self.seconds = math.inf if self.judge.is_endless else _WORD_SECONDS * (len(counts) - 1) + _SPARE_SECONDS

    def rivals(self, words: int) -> float:
        """How many of its strings have at most so many words."""
        return self._up_to[min(words, len(self._up_to) - 1)]

    @standard_torch(grad=False)
    def matches(self, heard: ScoredWindow, scores: Tensor, *, goes_on: bool = False) -> tuple[Fit, list[Match]]:
        """Also returns how the one path through them all fits. If the sound ``goes_on``, it may end inside a string."""
        search = self.search.search_among_talk(heard.frames, repeat=True)
        graph, scene = search.graph, heard.scene
        assert graph.columns is not None
        paths = search.finish(search.step(search.start(), scores), partial=goes_on).paths
        states, found = paths[0].numpy(), list[Match]()
        for first, after in runs((states >= 0) & (states != graph.num_states - 1)).tolist():
            (spans,) = decoding.word_spans(graph, paths[:, first:after])
            pauses = (later.start - earlier.end for earlier, later in pairwise(spans))
            has_words = any(span.word != self.judge.any_speech for span in spans)
            if has_words and max(pauses, default=0) * scene.frame_seconds <= _LONGEST_PAUSE:
                whole = bool(graph.log_final[states[after - 1]] > -math.inf)
                match = Match([(word, first + start, first + end) for word, start, end in spans], whole)
                if found and self._goes_on(found[-1], match, scene.frame_seconds):
                    match = Match([*found.pop().spans, *match.spans], whole)
                found.append(match)
        return scene.fit(states, graph.columns.numpy()[states]), found

    def _goes_on(self, earlier: Match, later: Match, frame_seconds: float) -> bool:
        if self.seconds < math.inf or (later.spans[0][1] - earlier.spans[-1][2]) * frame_seconds >= self._pause:
            return False
        return not later.whole or self.judge.allows([*earlier.spans, *later.spans])

    def string(self, fit: Fit, match: Match) -> WordString:
        """Its words, judged without the frames around it."""
        return self.judge.string(*self.alone(fit, match), self.score(fit, match))

    def alone(self, fit: Fit, match: Match) -> tuple[Fit, list[Span]]:
        """The frames of a match without those around it."""
        first, after = match.spans[0][1], match.spans[-1][2]
        spans: list[Span] = [(word, start - first, end - first) for word, start, end in match.spans]
        return Fit(*(own[first:after] for own in fit)), spans

    def score(self, fit: Fit, match: Match) -> float:
        """By how many nats it falls behind the best class of each of its frames."""
        own, _ = self.alone(fit, match)
        return -float(np.dot(own.misfits, own.leads))

    def result(self, heard: ScoredWindow, string: WordString) -> Recognition:
        return self.search.join([Found(heard.window, NBest([string]))], heard.segments)
