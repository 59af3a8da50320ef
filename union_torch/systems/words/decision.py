"""What every way of deciding on words shares."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.pipeline.decision import Decision
from union_torch.systems.pipeline.engine import Found
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window, windows
from union_torch.systems.words.results import Recognition, as_trust
from union_torch.systems.words.stitching import NO_SPEECH, HeardWord, NBest, join_words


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
        return (result if result == NO_SPEECH else self.meaning(result)).unless_below(self.reject)

    def with_trust(self, finding: NBest, trust: np.ndarray) -> NBest:
        front_end = self.scorer.info.front_end
        starts = np.array([front_end.frame_start(frame) for frame in range(len(trust))])

        def trusted(word: HeardWord) -> HeardWord:
            first, after = starts.searchsorted([word.start, word.end])
            return word._replace(trust=as_trust(trust[first:after].sum(0).tolist()))

        return finding._replace(strings=[own._replace(words=[*map(trusted, own.words)]) for own in finding.strings])

    def meaning(self, result: Recognition) -> Recognition:
        """With what the grammar makes of its words."""
        return result
