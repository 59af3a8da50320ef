"""One form for transcripts, however they were typed: lower case, no punctuation, and numerals in English words."""

import re
import unicodedata
import warnings
from collections.abc import Iterable
from functools import cached_property

_ONES = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
]
_TENS = ["", "", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"]
_SCALES = {10**9: "billion", 10**6: "million", 1000: "thousand", 100: "hundred"}
_ORDINALS = {
    "one": "first",
    "two": "second",
    "three": "third",
    "five": "fifth",
    "eight": "eighth",
    "nine": "ninth",
    "twelve": "twelfth",
}
_NUMBERS = {*_ONES, *_TENS, *_SCALES.values(), *_ORDINALS.values(), "oh"}
_TAG = re.compile(r"(?<!\S)(<[^\s<>]+>|\[[^\s\[\]]+\])(?![^\s.,;:!?])")  # Such as <unk> and [noise].
_NUMERAL = re.compile(r"(?<![^\W_])(\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.(\d+)|(st|nd|rd|th))?(?![^\W_])")
_SPOKEN = "#%&*@_"  # Punctuation to Unicode, but part of a word, or a word, to a speaker.
_EXAMPLES = 3


def normalize(label: str) -> str:
    """One form for accents and for spaces, however they were typed."""
    return unicodedata.normalize("NFC", " ".join(label.replace("\u200b", "").replace("\ufeff", "").split()))


def lower(text: str) -> str:
    """Python lowers the Turkish capital I with a dot to an i and a second dot, which nobody types."""
    return normalize(normalize(text).lower().replace("i\u0307", "i"))


class Normalizer:
    """Brings transcripts to one form.

    A numeral of one or two digits, or a round one, is read as a number, and any other digit by digit. If the
    vocabulary has the words for only one of those readings, that one is taken.

    Args:
        vocabulary: A model's labels, or the transcripts that it will be trained on.
        enabled: If not, only accents and spaces are brought to one form.
    """

    def __init__(self, vocabulary: Iterable[str] = (), enabled: bool = True) -> None:
        self._enabled, self._words, self._spellings = enabled, set[str](), dict[str, str]()
        self._vocabulary = texts = set(vocabulary)
        # A word that is spelt out settles how a numeral is read, and so does a lone digit.
        spelt = (_NUMERAL.sub(lambda found: found[0] if len(found[0]) == 1 else "", text) for text in texts)
        self._words = {word for text in spelt for word in self(text).split()}
        self._spellings = {word.casefold(): word for word in sorted(self._words)}  # Straße and STRASSE.

    def __call__(self, text: str) -> str:
        if not self._enabled:
            return normalize(text)
        parts = _TAG.split(lower(unicodedata.normalize("NFKC", text).replace("\u00ad", "")))
        parts[::2] = [_without_punctuation(_NUMERAL.sub(self._spell, part)) for part in parts[::2]]
        return " ".join(self._spellings.get(word.casefold(), word) for word in " ".join(parts).split())

    def _spell(self, found: re.Match) -> str:
        digits = "".join(str(int(digit)) for digit in found[1] if digit != ",")
        readings = [_digits(digits)]
        if len(digits) <= 12 and (digits[0] != "0" or len(digits) == 1):
            is_number = len(digits) <= 2 or digits.endswith("00") or "," in found[1] or found[2] or found[3]
            readings.insert(0 if is_number else 1, _cardinal(int(digits)))
        words = next((words for words in readings if not found[3] and self._words.issuperset(words)), readings[0])
        if found[3]:
            words[-1] = _ORDINALS.get(words[-1], re.sub("y$", "ie", words[-1]) + "th")
        return f" {' '.join([*words, *(['point', *_digits(found[2])] if found[2] else [])])} "

    def report(self, texts: Iterable[str]) -> None:
        """Tell the user, in one warning, if more than the case of any of these is changed."""
        texts = list(texts)
        changed = [(text, result) for text in texts if (result := self(text)) not in (normalize(text), lower(text))]
        if changed:
            examples = "; ".join(
                f"{text[:60]!r} as {result[:60]!r}" for text, result in dict(changed[:_EXAMPLES]).items()
            )
            warnings.warn(
                f"the punctuation and numerals of {len(changed)} of {len(texts)} transcripts are normalised, such as "
                f"{examples}. To keep them as typed, give --no-normalize-text, or set text.normalize to false",
                stacklevel=3,
            )

    def as_labels(self, text: str) -> str:
        """A transcript in the vocabulary's own labels, which may have been stored before any were normalised."""
        typed = (lower(text) if self._enabled else normalize(text)).split()
        groups = (
            [word] if word in self._vocabulary else [self._labels.get(w, w) for w in self(word).split()]
            for word in typed
        )
        return " ".join(word for group in groups for word in group)

    @cached_property
    def _labels(self) -> dict[str, str]:
        return {
            self(label): label for label in sorted(self._vocabulary, key=lambda label: (self(label) == label, label))
        }


def _without_punctuation(text: str) -> str:
    """An apostrophe or a hyphen stays inside a word, but for a hyphen between numbers. And a.m. leaves one word."""
    text = re.sub(r"(?<=\w)['\u2019\u02bc](?=\w)", "\0", re.sub("[\0\1]", " ", text))
    text = re.sub(r"(\w+)-(?=(\w+))", lambda found: found[1] + (" " if {*found.groups()} <= _NUMBERS else "\1"), text)
    text = re.sub(r"\b(?:[^\W\d]\.){2,}", lambda found: found[0].replace(".", "") + " ", text)
    kept = (" " if unicodedata.category(letter)[0] == "P" and letter not in _SPOKEN else letter for letter in text)
    return "".join(kept).replace("\0", "'").replace("\1", "-")


def _digits(digits: str) -> list[str]:
    return [_ONES[int(digit)] for digit in digits]


def _cardinal(number: int) -> list[str]:
    if number < 20:
        return [_ONES[number]]
    scale = next((scale for scale in _SCALES if number >= scale), 10)
    head = [_TENS[number // 10]] if scale == 10 else [*_cardinal(number // scale), _SCALES[scale]]
    return head + (_cardinal(number % scale) if number % scale else [])
