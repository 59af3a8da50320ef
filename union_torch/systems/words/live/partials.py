"""The text of the utterance under way. It is worked out only when it is read, but does not depend on when that is."""

from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from union_torch.registry import roles
from union_torch.systems.pipeline.frame_engine import FrameEngine
from union_torch.systems.pipeline.pipeline import Decide, Pipeline
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.live.running_search import RunningSearch
from union_torch.systems.words.live.track import Samples, SpeechTrack
from union_torch.systems.words.search import WordSearch

_GROWTH = 1.125  # By so much an utterance must grow before all of it is read again.
_NOTHING = Samples(0, 0)


class PartialsByPiece:
    """Each new piece of the utterance goes through a running search, once."""

    def __init__(self, pipeline: Pipeline, search: RunningSearch) -> None:
        self._pipeline = pipeline
        self._search = search
        self.clear()

    def clear(self) -> None:
        self._span = _NOTHING
        self._unread = deque[tuple[Samples, SpeechOdds]]()
        self._text = ""
        self._search.restart()

    def follow(self, track: SpeechTrack, span: Samples, *, has_paused: bool) -> None:
        if self._span == _NOTHING or span.start != self._span.start:
            self.clear()
            self._span = Samples(span.start, span.start)
        if span.stop > self._span.stop:
            self._unread.append((Samples(self._span.stop, span.stop), track.odds_by_sample()))
            self._span = span

    def text(self, track: SpeechTrack) -> str:
        if not self._unread:
            return self._text
        while self._unread:
            piece, speech = self._unread.popleft()
            samples = self._pipeline.microphones(track.channels(piece, self._pipeline))[0]
            self._search.hear(samples, np.interp(np.linspace(*piece, len(samples)), *speech))
        self._text = self._search.text
        return self._text


class PartialsByRereading:
    """The whole utterance is read again, and a long one less often."""

    def __init__(self, read: Callable[[Samples], str]) -> None:
        self._read = read
        self.clear()

    def clear(self) -> None:
        self._span = _NOTHING
        self._text: str | None = ""

    def follow(self, track: SpeechTrack, span: Samples, *, has_paused: bool) -> None:
        has_grown = span.stop - span.start >= _GROWTH * (self._span.stop - self._span.start)
        if span != self._span and (has_grown or has_paused):
            self._span = span
            self._text = None

    def text(self, track: SpeechTrack) -> str:
        if self._text is None:
            self._text = self._read(self._span)
        return self._text


def partials_for(
    pipeline: Pipeline, decision: Any, score: Callable[[Samples], Decide]
) -> PartialsByPiece | PartialsByRereading:
    """Signal stages, a union of microphones and other engines need the whole utterance."""
    options = pipeline.options
    needs_all = pipeline.signal.stages or options.enhance or options.channel == roles.UNITED
    if needs_all or not isinstance(pipeline.engine, FrameEngine) or not isinstance(decision, WordSearch):
        return PartialsByRereading(lambda span: score(span)(decision).text)
    return PartialsByPiece(pipeline, RunningSearch(pipeline.engine, decision))
