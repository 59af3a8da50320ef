"""Finding the words among a network's tokens, by asking its tokenizer how they read."""

import unicodedata
from collections.abc import Callable, Sequence

_SPOKEN = "'\u2019%&#@/"  # Punctuation that belongs to a word, or stands for one.


def split_words(decode: Callable[[Sequence[int]], str], tokens: Sequence[int]) -> list[tuple[str, range]]:
    """Each word, and the places of its tokens. A word begins wherever a token puts a space into the reading."""
    words, first, count = list[tuple[str, range]](), 0, 0
    for place in range(len(tokens)):
        text = decode(tokens[first : place + 1]).split()
        if 0 < count < len(text):
            first, text = place, decode(tokens[place : place + 1]).split()
        elif count:
            words.pop()
        if count := len(text):
            words.append((" ".join(text), range(first, place + 1)))
    return words


def is_silent(text: str) -> bool:
    """Whether it holds only spaces, and punctuation that is not said."""
    return all(own.isspace() or (unicodedata.category(own)[0] == "P" and own not in _SPOKEN) for own in text)


def without_marks(word: str) -> str:
    """Without such punctuation at its ends."""
    return word.strip("".join(filter(is_silent, word)))
