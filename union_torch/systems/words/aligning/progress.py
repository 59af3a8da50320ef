"""Noticing that a transcript is of another recording, before much time is spent on it."""

from union_torch.systems.words.aligning.runs import STRONG, Path

# In seconds of speech. Until something is found, the whole transcript is searched at first, and then only now and then.
_SEARCHED_THROUGHOUT, _SEARCHED_AGAIN, _GIVEN_UP = 30.0, 120.0, 900.0
_BY_CHANCE = 0.2  # The share of the speech, or of the transcript, that may match though the two are unrelated.


class Progress:
    """How much of a transcript of so many ``tokens`` has been found in the speech so far.

    Attributes:
        looks_far: Whether the next window is worth a search of the parts that are not next.
    """

    def __init__(self, tokens: int) -> None:
        self._tokens = tokens
        self._found_tokens = 0
        self._found_seconds = 0.0
        self._speech_seconds = 0.0
        self._looked_at = 0.0
        self._is_sure = False
        self.looks_far = True

    def note(self, path: Path, speech_frames: int, frame_seconds: float) -> None:
        """Count what one window has settled."""
        self._speech_seconds += speech_frames * frame_seconds
        self._found_tokens += len(path.said)
        self._found_seconds += frame_seconds * sum(said.spans[-1][2] - said.spans[0][1] for said in path.said)
        self._is_sure |= path.gain >= 2 * STRONG
        if self.is_lost:
            self._found_tokens, self._found_seconds = 0, 0.0
        if self.looks_far:
            self._looked_at = self._speech_seconds
        self.looks_far = not self.is_lost or self._speech_seconds >= self._looked_at + _SEARCHED_AGAIN

    def check(self, seconds: float, *, is_last: bool) -> None:
        if self.is_lost and (is_last or self._speech_seconds > _GIVEN_UP):
            raise ValueError(
                f"the transcript does not match the first {seconds:.0f} s of the recording; check that it is the right "
                "one, or if its speech comes later, cut the recording there"
            )

    @property
    def is_lost(self) -> bool:
        """Whether no more has been found than chance would give."""
        by_chance = self._found_seconds < _BY_CHANCE * self._speech_seconds
        by_chance &= self._found_tokens < _BY_CHANCE * self._tokens
        return by_chance and not self._is_sure and self._speech_seconds > _SEARCHED_THROUGHOUT
