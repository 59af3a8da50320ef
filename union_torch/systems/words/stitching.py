"""Joining the words that were found in overlapping windows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from union_torch.config import Config
from union_torch.systems.pipeline.decision import total_order_counts
from union_torch.systems.pipeline.engine import Found
from union_torch.systems.sound.segments import Segments, SpeechOdds
from union_torch.systems.words.results import Recognition, Word

NO_SPEECH = Recognition((), 0.0)
_USUAL_ODDS = 4.0  # Those of speech at which the threshold of confidence holds as it is.
_USUAL_LEAD = 3.3  # In nats. It speaks neither for speech nor against it.


class HeardWord(NamedTuple):
    """A word, and the samples of its window at which it starts and ends."""

    word: str
    start: float
    end: float
    confidence: float
    trust: tuple[float, ...] = ()


class WordString(NamedTuple):
    """In an average frame of its words, they score ``lead`` more than silence, and ``behind`` less than the best."""

    words: list[HeardWord]
    score: float
    confidence: float
    lead: float = _USUAL_LEAD
    behind: float = 0.0

    @classmethod
    def of(cls, words: list[HeardWord], score: float) -> "WordString":
        """With the mean of its words' confidences."""
        return cls(words, score, sum(word.confidence for word in words) / max(1, len(words)))


class NBest(NamedTuple):
    """What was found in one window: strings, the best first, and how many of its frames had each order."""

    strings: list[WordString]
    order_counts: Sequence[int] = ()


def join_words(found: Sequence[Found], segments: Segments, sample_rate: int, config: Config) -> Recognition:
    """Each finding is an ``NBest``. Where the detector was in doubt, only confident words are given."""
    if not found:
        return NO_SPEECH
    others = [rank for rank, string in enumerate(found[0].finding.strings) if rank and string.score > -math.inf]
    best, *alternatives = (_stitch(found, rank, segments, sample_rate) for rank in (0, *others))
    lead = max(own.finding.strings[0].lead for own in found)
    if segments.speech is not None and not _is_believed(best.confidence, lead, segments.speech, config):
        return NO_SPEECH
    return replace(best, alternatives=tuple(alternatives), order_counts=total_order_counts(found))


def _is_believed(confidence: float, lead: float, speech: SpeechOdds, config: Config) -> bool:
    """The odds of the words and of speech are multiplied, so the more doubt about one, the surer the other must be."""
    if speech.reaches(config.detection.sure):
        return True
    least, for_speech = config.confidence.threshold, config.detection.lead_weight * (lead - _USUAL_LEAD)
    odds = math.exp(min(speech.log_odds.max(initial=-math.inf) + for_speech, 100)) / _USUAL_ODDS
    return confidence * (1 - least) * odds >= least * (1 - confidence)


def _stitch(found: Sequence[Found], rank: int, segments: Segments, sample_rate: int) -> Recognition:
    """Each window adds the words that lie after the last one kept, up to the end of its core."""
    words, reached, score, confidences = [], 0.0, 0.0, []
    for window, finding in found:
        string = finding.strings[rank]
        score += string.score * (window.core_stop - window.core_start) / window.samples
        reached = max(reached, (window.start + 3 * window.core_start) / 4)
        for heard in string.words:
            start, end = window.start + heard.start, window.start + heard.end
            if reached <= (start + end) / 2 < window.core_stop:
                times = segments.restore_word([max(start, reached), end])
                since, until = (round(time / sample_rate, 4) for time in times)
                words.append(Word(heard.word, since, until, heard.confidence, heard.trust))
                confidences.append(string.confidence)
                reached = end
    return Recognition(tuple(words), score, confidence=round(sum(confidences) / max(1, len(confidences)), 4))
