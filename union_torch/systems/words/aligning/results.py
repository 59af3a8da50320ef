"""What aligning a transcript gives."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from union_torch.systems.words.results import Recognition, Word


class Stretch(NamedTuple):
    """A phone, words that were not said, or speech that has no text. Its ``start`` and ``end`` are in seconds."""

    text: str
    start: float
    end: float

    def later(self, seconds: float) -> "Stretch":
        """The same, with its times moved on by that much."""
        return Stretch(self.text, round(self.start + seconds, 4), round(self.end + seconds, 4))


@dataclass(frozen=True)
class AlignedWord(Word):
    """A word as the transcript writes it.

    Attributes:
        phones: Those in which it was said, if the model is one of phones.
    """

    phones: tuple[Stretch, ...] = field(default=(), repr=False)


@dataclass(frozen=True)
class Alignment(Recognition):
    """The words of a transcript that were found in a recording, in order. Its confidence is the mean of theirs.

    Attributes:
        missing: Each run of words that was not found. It starts and ends where the word before it ends.
        extra: Each stretch of speech that the transcript lacks. It has no text.
        seconds: The time at which the recording ends.
    """

    words: tuple[AlignedWord, ...]
    missing: tuple[Stretch, ...] = ()
    extra: tuple[Stretch, ...] = ()
    seconds: float = 0.0

    @property
    def phones(self) -> tuple[Stretch, ...]:
        """Those of all the words."""
        return tuple(phone for word in self.words for phone in word.phones)

    def later(self, seconds: float) -> "Alignment":
        """The same, with all its times moved on by that much."""

        def moved(stretches: tuple[Stretch, ...]) -> tuple[Stretch, ...]:
            return tuple(own.later(seconds) for own in stretches)

        times = (Stretch("", word.start, word.end).later(seconds) for word in self.words)
        words = tuple(
            replace(word, start=start, end=end, phones=moved(word.phones))
            for word, (_, start, end) in zip(self.words, times, strict=True)
        )
        return replace(
            self, words=words, missing=moved(self.missing), extra=moved(self.extra), seconds=self.seconds + seconds
        )
