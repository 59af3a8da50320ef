"""What a model of phones knows of words: its phones, their tying, and its dictionary."""

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, partial

import numpy as np

from union_torch.data.dictionary import Dictionary, Pronunciations
from union_torch.decoding.phones import PhoneLexicon


@dataclass(frozen=True, eq=False)
class Phones:
    """The fields are those of ``PhoneLexicon``, with a dictionary to pronounce words."""

    names: Sequence[str]
    tying: np.ndarray
    dictionary: Dictionary
    silence_states: int

    def __post_init__(self) -> None:
        count, shape = len(self.names), self.tying.shape
        if len(shape) != 4 or shape[:3] != (count + 1, count, count + 1) or not self.tying.size or self.tying.min() < 0:
            raise ValueError(f"its tying, of shape {shape}, does not suit {count} phones")

    @cached_property
    def classes(self) -> int:
        return int(self.tying.max()) + 1 + self.silence_states

    @cached_property
    def fingerprint(self) -> str:
        return hashlib.sha256(
            repr(self.names).encode() + self.tying.tobytes() + self.dictionary.text.encode()
        ).hexdigest()

    def lexicon(self, own: Dictionary | None = None) -> PhoneLexicon:
        """``own`` is a user's dictionary, which comes before the model's."""
        return PhoneLexicon(self.names, self.tying, partial(_pronounce, self.dictionary, own), self.silence_states)


def _pronounce(dictionary: Dictionary, own: Dictionary | None, word: str) -> Pronunciations:
    for known in (own, dictionary):
        if known is not None and known[word]:
            return known[word]
    if guessed := dictionary.guess([word]).get(word):
        warnings.warn(
            f"{word!r} is not in the dictionary, so it is said as eSpeak NG guesses: {' '.join(guessed[0])}. "
            "To say it otherwise, give it in --dictionary",
            stacklevel=2,
        )
        return guessed
    nearest = get_close_matches(word, [other for other in dictionary.words if other[:2] == word[:2]], 1, 0.8)
    hint = f"did you mean {nearest[0]!r}? Or give" if nearest else "give"
    raise ValueError(f"unknown word {word!r}; {hint} its phones in --dictionary")
