"""One form for transcripts, however they were typed: lower case, no punctuation, and numerals in English words."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Container, Iterable
from functools import cached_property
from itertools import groupby

from union_torch.spoken import numbers
from union_torch.spoken.quantities import read_quantity
from union_torch.spoken.tokens import core

_NUMBERS = {*numbers.ONES, *numbers.TENS, *numbers.SCALES.values(), *numbers.ORDINALS.values(), "oh"}
# A number with a sign, money, a share, degrees or minutes, whose meaning would go with its punctuation.
_QUANTITY = re.compile(
    r"(?<!\S)(?=[^\s\d]{0,4}\d)(?:[(\"]?[-+\u2212$€£¥₹]\S+(?: [a-z]+illion\b)?|\S{0,40}?(?:[%°$€£¥₹]|\d:\d\d)\S*)"
)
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


def as_listed(word: str, is_listed: Callable[[str], bool]) -> str | None:
    """The entry of a dictionary, such as ``dr.`` or ``007``, that a word is but for the punctuation around it."""
    typed = lower(word).replace("\u2019", "'")
    bare = typed if typed.isalpha() else lower(core(typed))
    forms = [] if " " in typed else [typed, f"{bare}.", bare]
    return next((form for form in forms if form and form in typed and is_listed(form)), None)


class Normalizer:
    """Brings transcripts to one form.

    A numeral of one or two digits, or a round one, is read as a number, and any other digit by digit. If the
    vocabulary has the words for only one of those readings, that one is taken. Signs, money and times are read
    as they are in phrases.

    Args:
        vocabulary: A model's labels, or the transcripts that it will be trained on.
        enabled: If not, only accents and spaces are brought to one form.
    """

    def __init__(self, vocabulary: Iterable[str] = (), enabled: bool = True) -> None:
        self._enabled, self._words, self._spellings = enabled, set[str](), dict[str, str]()
        self._vocabulary = texts = set(vocabulary)
        # A word that is spelt out settles how a numeral is read, and so does a lone digit.
        plain = (_QUANTITY.sub("", text) for text in texts)
        spelt = (_NUMERAL.sub(lambda found: found[0] if len(found[0]) == 1 else "", text) for text in plain)
        self._words = {word for text in spelt for word in self(text).split()}
        self._spellings = {word.casefold(): word for word in sorted(self._words)}  # Straße and STRASSE.

    def __call__(self, text: str) -> str:
        if not self._enabled:
            return normalize(text)
        if text.isascii() and text.isalpha():  # A long list of phrases asks for each of its words.
            return self._spellings.get(text.lower(), text.lower())
        parts = _TAG.split(lower(unicodedata.normalize("NFKC", text).replace("\u00ad", "")))
        parts[::2] = [self._as_words(_QUANTITY.sub(self._say, part)) for part in parts[::2]]
        return " ".join(self._spellings.get(word.casefold(), word) for word in " ".join(parts).split())

    def _as_words(self, text: str) -> str:
        return _without_punctuation(_NUMERAL.sub(self._spell, text))

    def _say(self, found: re.Match) -> str:
        """Its usual reading, unless the vocabulary has only another, or has its signs as words of their own."""
        if not (quantity := read_quantity(core(found[0]))):
            return found[0]
        ways = [*quantity.readings, self._as_words(found[0])]
        return f" {next((way for way in ways if self._words.issuperset(way.split())), ways[0])} "

    def _spell(self, found: re.Match) -> str:
        digits = "".join(str(int(digit)) for digit in found[1] if digit != ",")
        readings = [numbers.digits(digits)]
        if len(digits) <= 12 and (digits[0] != "0" or len(digits) == 1):
            is_number = len(digits) <= 2 or digits.endswith("00") or "," in found[1] or found[2] or found[3]
            readings.insert(0 if is_number else 1, numbers.cardinal(int(digits)))
        known = (words for words in readings if not found[3] and self._words.issuperset(words.split()))
        words = next(known, readings[0])
        after = f"point {numbers.digits(found[2])} " if found[2] else ""
        return f" {numbers.ordinal(words) if found[3] else words} {after}"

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

    def as_labels(self, text: str, own: Container[str] = ()) -> str:
        """A transcript in the vocabulary's own labels, which may have been stored before any were normalised.

        ``own`` has further words that stay as they are typed.
        """
        typed, words = (lower(text) if self._enabled else normalize(text)).split(), list[str]()
        kept = [self._as_typed(word, own) for word in typed]
        for is_kept, run in groupby(zip(kept, typed, strict=True), lambda pair: pair[0] is not None):
            said = " ".join(label or word for label, word in run)
            words += [said] if is_kept else [self._labels.get(word, word) for word in self(said).split()]
        return " ".join(words)

    def _as_typed(self, word: str, own: Container[str]) -> str | None:
        if word in self._vocabulary:
            return word
        return as_listed(word, own.__contains__) if own else None

    @cached_property
    def _labels(self) -> dict[str, str]:
        return {
            self(label): label for label in sorted(self._vocabulary, key=lambda label: (self(label) == label, label))
        }


def _without_punctuation(text: str) -> str:
    """An apostrophe or a hyphen stays inside a word, but for a hyphen between numbers. And a.m. leaves one word."""
    text = re.sub(r"(?<=\w)['\u2019\u02bc](?=\w)", "\0", re.sub("[\0\1]", " ", text))
    text = re.sub(r"\b(\w+)-(?=(\w+))", lambda found: found[1] + (" " if {*found.groups()} <= _NUMBERS else "\1"), text)
    text = re.sub(r"\b(?:[^\W\d]\.){2,}", lambda found: found[0].replace(".", "") + " ", text)
    kept = (" " if unicodedata.category(letter)[0] == "P" and letter not in _SPOKEN else letter for letter in text)
    return "".join(kept).replace("\0", "'").replace("\1", "-")
