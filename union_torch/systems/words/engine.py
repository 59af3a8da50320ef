"""The base of an engine that hears words in a way of its own."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

from union_torch.systems.pipeline.engine import Engine, Found, WindowBatch
from union_torch.systems.pipeline.options import Options
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, windows
from union_torch.systems.words.results import Recognition, Word
from union_torch.systems.words.stitching import HeardWord, NBest, WordString, join_words


class WordEngine(Engine[Recognition]):
    """An engine that finds words. Set ``sample_rate`` and write ``find``.

    Long speech is cut into overlapping windows, as the ``constants`` of its ``settings`` say, and their words are
    stitched together. The confidence of a text is the mean of its words'.
    """

    takes: ClassVar[Sequence[str]] = ("reject",)
    reject = 0.0

    def find(self, batch: WindowBatch) -> Sequence[Sequence[Word]]:
        """The words of each window, in order, with their times in seconds from its start."""
        return super().find(batch)

    def windows(self, samples: int) -> list[Window]:
        return windows(samples, self.sample_rate, self.settings.constants, overlap=True)

    def join(self, found: Sequence[Found], segments: Segments) -> Recognition:
        strings = [Found(window, NBest([self._string(words)])) for window, words in found]
        return join_words(strings, segments, self.sample_rate, self.settings).unless_below(self.reject)

    def _string(self, words: Sequence[Word]) -> WordString:
        rate = self.sample_rate
        return WordString.of(
            [HeardWord(one.word, one.start * rate, one.end * rate, one.confidence, one.trust) for one in words], 0
        )

    def with_options(self, options: Options) -> Self:
        return super().with_options(options).rejecting(options.least_confidence(self.settings))

    def rejecting(self, confidence: float) -> Self:
        if confidence == self.reject:
            return self
        engine = copy.copy(self)
        engine.reject = confidence
        return engine

    def unfinished(self) -> Self:
        return self
