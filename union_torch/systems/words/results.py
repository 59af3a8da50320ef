"""What a recogniser answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Word:
    """A word, the seconds at which it starts and ends, and the probability that it is right.

    Attributes:
        trust: Where several microphones were united, the share that each had in this word. The shares add up to 1.
    """

    word: str
    start: float
    end: float
    confidence: float = field(default=1.0, compare=False)
    trust: tuple[float, ...] = field(default=(), compare=False, repr=False)


def as_trust(shares: Sequence[float]) -> tuple[float, ...]:
    """A lone microphone has none."""
    return tuple(round(share / max(sum(shares), 1e-30), 3) for share in shares) if len(shares) > 1 else ()


@dataclass(frozen=True)
class Slot:
    """A tag of a grammar, with what it covers.

    Attributes:
        tag: Its text.
        words: Those that it covers, with their times. There may be none.
        written: The same as the grammar writes them, such as ``"25%"``.
        value: The number that they hold, if they hold just one.
    """

    tag: str
    words: tuple[Word, ...]
    written: str = ""
    value: int | float | None = None

    @property
    def text(self) -> str:
        """The words, joined by spaces."""
        return " ".join(word.word for word in self.words)

    @property
    def start(self) -> float | None:
        """The second at which its first word starts."""
        return self.words[0].start if self.words else None

    @property
    def end(self) -> float | None:
        """The second at which its last word ends."""
        return self.words[-1].end if self.words else None

    @property
    def confidence(self) -> float:
        """The probability that its words are all right: that of the least sure one."""
        return min((word.confidence for word in self.words), default=1.0)


@dataclass(frozen=True)
class Recognition:
    """What was said.

    Attributes:
        words: The words, with their times.
        score: The best path's log score, on the scale of the scorer that was used. Zero for silence.
        alternatives: With ``n_best``, the next best distinct strings, in order.
        order_counts: How many frames of the best path were scored at order 0, 1, and so on.
        tags: Those of the grammar that the words passed, in order.
        confidence: The probability that the whole text is right. Zero if no words were found.
        rejected: Whether words were found, but left out for their low confidence. See ``reject`` in ``Options``.
        written: With ``words`` or a grammar, the phrase as it is written there, such as ``"volume 40%"``.
        slots: For each of the tags, what it covers.
    """

    words: tuple[Word, ...]
    score: float
    alternatives: tuple["Recognition", ...] = ()
    order_counts: tuple[int, ...] = field(default=(), repr=False)
    tags: tuple[str, ...] = ()
    confidence: float = field(default=0.0, compare=False)
    rejected: bool = False
    written: str = field(default="", compare=False, repr=False)
    slots: tuple[Slot, ...] = field(default=(), compare=False, repr=False)

    @property
    def text(self) -> str:
        """The words, joined by spaces."""
        return " ".join(word.word for word in self.words)

    @property
    def start(self) -> float | None:
        """The second at which the first word starts."""
        return self.words[0].start if self.words else None

    @property
    def end(self) -> float | None:
        """The second at which the last word ends."""
        return self.words[-1].end if self.words else None

    @property
    def has_path(self) -> bool:
        """False if the recording is too short for anything that the grammar allows. The text is then empty."""
        return self.score > -math.inf

    def unless_below(self, confidence: float) -> "Recognition":
        """This result, or if its confidence is lower than that, one with no words, which is marked as rejected."""
        if not self.words or self.confidence >= confidence:
            return self
        return replace(self, words=(), alternatives=(), tags=(), rejected=True, written="", slots=())

    def later(self, seconds: float) -> "Recognition":
        """The same, with all its times moved on by that much."""

        def moved(words: Sequence[Word]) -> tuple[Word, ...]:
            return tuple(
                replace(word, start=round(word.start + seconds, 4), end=round(word.end + seconds, 4)) for word in words
            )

        slots = tuple(replace(slot, words=moved(slot.words)) for slot in self.slots)
        alternatives = tuple(own.later(seconds) for own in self.alternatives)
        return replace(self, words=moved(self.words), alternatives=alternatives, slots=slots)
