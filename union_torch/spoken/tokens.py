"""Cutting a written phrase into tokens, and finding the ways in which people say each."""

import re
import unicodedata
from typing import NamedTuple

from union_torch.spoken import numbers
from union_torch.spoken.numbers import NUMERAL, Number
from union_torch.spoken.quantities import MONEY, SCALES, UNITS, read_quantity, unit

MAX_RANGE, MAX_PIECES = 10_000, 100
_MOST_READINGS, _MOST_INITIALS = 48, 5
_SYMBOLS = {
    "&": ["and"],
    "+": ["plus"],
    "@": ["at"],
    "#": ["number", "hash", "sharp"],
    "*": ["star", "times"],
    "=": ["equals"],
    "<": ["less than"],
    ">": ["greater than"],
    "~": ["about"],
    "\u00d7": ["times", "by"],
    "÷": ["divided by"],
    "±": ["plus or minus"],
    "%": ["percent"],
    "°": ["degrees", "degree"],
} | {coin: [several, one] for coin, (one, several, *_) in MONEY.items()}
# Inside a token these may be said, or not.
_INSIDE = {"_": ["", "underscore"], "/": ["", "slash"], ".": ["dot", ""]}
_BETWEEN_DIGITS = {"-": ["", "to", "dash", "minus"], ".": ["point", "dot"], ",": ["", "point"], ":": ["", "to"]}
_ALSO_WORDS = ("in", "ms", "mi")  # As units, they need a number just before them.
_OUTER = "\"'()[]{},;:!?¿¡«»\u201c\u201d\u201e\u2018\u3001\u3002"
_PLAIN_FORMS = str.maketrans("\u2212\u2013\u2011\u2019\u02bcº\u2044", "---''°/")
_RANGE = re.compile(r"(\D*?)\(?(-?\d{1,15})\.\.(-?\d{1,15})\)?(\D*)")
_LETTERS = r"[^\x00-@\[-`{-\xbf\xd7\xf7€₹\d]+(?:'[^\W\d_]+)?"
_PIECE = re.compile(rf"(?<![\w.])\.\d+|(?<!\d\.)(?=\d)(?:{NUMERAL})(?:(?i:st|nd|rd|th)\b)?(?!\.?\d)|\d+|{_LETTERS}|.")
_TWO_SYLLABLES = re.compile(r"(?:[^AEIOUY]{0,2}[AEIOUY]+){2}[^AEIOUY]{0,2}")


class Written(NamedTuple):
    """One token of a phrase.

    Attributes:
        text: As it was typed.
        readings: The ways to say it in other words, the most usual first.
        value: Its number, if it is one.
        is_word: Whether it is also said as it stands, like any word.
    """

    text: str
    readings: list[str]
    value: Number | None = None
    is_word: bool = False


def tokens(phrase: str) -> list[list[Written]]:
    """For each token, what may stand there: itself alone, or each number of a range such as ``0..100``."""
    chunks = _chunks(re.sub(r"(?<=\d)\s*\.\.\s*(?=-?\d)", "..", phrase).split())
    is_shouted = phrase.isupper() and len(chunks) > 2  # Then capitals say nothing of initials.
    if chunks and chunks[-1] in ("-", "\u2212"):  # As in a grammar's [-] <number>.
        return [*tokens(" ".join(chunks[:-1])), [Written(chunks[-1], numbers.SIGNS["-"])]]
    return [_in_range(chunk) or [_read(chunk, is_shouted)] for chunk in chunks]


def core(text: str) -> str:
    """Without the punctuation around it, and with one form of each sign."""
    spaced = re.sub("(?<=\\d)(?=[¼½¾\u2150-\u215e])", " ", text.translate(_PLAIN_FORMS))
    plain = unicodedata.normalize("NFKC", spaced).translate(_PLAIN_FORMS)
    return plain.lstrip(_OUTER).rstrip(_OUTER + ".")


def _chunks(words: list[str]) -> list[str]:
    """A number keeps its money, its unit and its sign, though a space lies between."""
    chunks = list[str]()
    for word in words:
        if chunks and not chunks[-1].isalpha() and _belong_together(chunks[-1], word):
            chunks[-1] += f" {word}"
        else:
            chunks.append(word)
    return chunks


def _belong_together(before: str, after: str) -> bool:
    first, second = core(before), core(after)
    if len(first) > MAX_PIECES or before[-1] in _OUTER + ".":
        return False
    if first in ("-", *MONEY) or re.search(r"\d -$", first):
        return second[:1].isdecimal()
    if not first[-1:].isdecimal() or second.lower() in ("in", "x"):
        return False
    is_price = not MONEY.keys().isdisjoint(first)
    is_suffix = second in ("-", *MONEY) or re.fullmatch(r"(?i)[ap]\.?m", second) or (unit(second) and not is_price)
    is_fraction = first.isdecimal() and "/" in second and read_quantity(f"{first} {second}")
    return bool(is_suffix or is_fraction or (is_price and second.lower() in SCALES))


def _in_range(text: str) -> list[Written]:
    if not re.search(r"\d\.\.-?\d", text):
        return []
    if not (found := _RANGE.fullmatch(text)):
        raise ValueError(f"{text[:40]!r} is no range; write two whole numbers, as in 0..100")
    before, *ends, after = found.groups()
    (low, high), width = sorted(map(int, ends)), len(ends[0]) if ends[0].startswith("0") else 0
    if high - low >= MAX_RANGE:
        raise ValueError(f"the range {text[:40]} has {high - low + 1:,} numbers, and the limit is {MAX_RANGE:,}")
    each = [_read(f"{before}{number:0{width}}{after}", False) for number in range(low, high + 1)]
    if width > 1:
        return each
    # They count something, so they are not read digit by digit.
    return [own._replace(readings=numbers.amounts(own.text)) if own.text.isdecimal() else own for own in each]


def _read(text: str, is_shouted: bool) -> Written:
    if text.isalpha() and text.islower() and not unit(text):
        return Written(text, [], is_word=True)
    plain = core(text)
    if len(plain) > 10 * MAX_PIECES:
        raise _too_long(text)
    if quantity := read_quantity(re.sub(r"^- ", "-", plain)):
        as_letters = re.fullmatch(r"[\d.,]+ ?(?!(?i:st|nd|rd|th|[ap]m)$|s$)[A-Za-z]+", plain)  # As in 5G.
        return Written(text, quantity.readings + (_in_pieces(plain) if as_letters else []), quantity.value)
    if re.fullmatch(r"(?:[^\W\d_]\.)+[^\W\d_]", plain):
        return Written(text, [plain.replace(".", ""), plain.replace(".", " ")])
    if (names := unit(plain)) and len(plain) > 1 and plain.lower() not in _ALSO_WORDS:
        return Written(text, [*(_in_pieces(plain) if plain.isalnum() else []), *names[1], *names[0]])
    if plain.isalpha() and plain.isupper() and len(plain) > 1:
        is_word = len(plain) > _MOST_INITIALS or is_shouted or _TWO_SYLLABLES.fullmatch(plain)
        return Written(text, [] if is_shouted else _letters(plain), is_word=bool(is_word))
    is_special = any(own.isdecimal() or own in _SYMBOLS or own in _INSIDE for own in plain.lstrip("."))
    has_initials = not is_shouted and re.search("[A-Z]{2}", plain)
    if re.fullmatch(r"<[^\s<>]+>", plain) or not (is_special or has_initials):
        return Written(text, [], is_word=True)
    return Written(text, _in_pieces(plain))


def _too_long(text: str) -> ValueError:
    return ValueError(f"{text[:40]!r}... is too long for one word; put spaces into it")


def _in_pieces(text: str) -> list[str]:
    """Numbers, letters and symbols, each in any of its readings. Those that stray least from the usual are kept."""
    if len(pieces := [piece for piece in _PIECE.findall(text) if piece != " "]) > MAX_PIECES:
        raise _too_long(text)
    found = [(0, "")]
    for before, piece, after in zip(["", *pieces], pieces, [*pieces[1:], ""], strict=False):
        ways = list(enumerate(_piece(before, piece, after)))
        longer = [(cost + rank, f"{said} {more}".strip()) for cost, said in found for rank, more in ways]
        found = sorted(longer, key=lambda pair: pair[0])[:_MOST_READINGS]
    return list(dict.fromkeys(said for _, said in found if said))


def _piece(before: str, piece: str, after: str) -> list[str]:
    if piece.isdecimal() and len(piece) > 2:  # As in a telephone number, which is read digit by digit.
        usual, *others = numbers.numerals(piece)
        return [usual, *reversed(others)]
    if piece[-1].isdecimal() or piece[0].isdecimal():
        return quantity.readings if (quantity := read_quantity(piece)) else [piece]
    if piece in _BETWEEN_DIGITS and before[-1:].isdecimal() and after[:1].isdecimal():
        return _BETWEEN_DIGITS[piece]
    if piece == "-" and after[:1].isdecimal() and not before[-1:].isalnum():
        return numbers.SIGNS["-"]
    if piece in _SYMBOLS or piece in _INSIDE:
        return _SYMBOLS.get(piece) or _INSIDE[piece]
    if len(piece) == 1 and unicodedata.category(piece)[0] == "P":
        return [""]
    if before[-1:].isdecimal() and (names := UNITS.get(piece)):  # As in 1h30m.
        return [*_letters(piece), *names[1], *names[0]]
    return _letters(piece)


def _letters(run: str) -> list[str]:
    """A short run is also spelt out if it is in capitals, or if it cannot be said."""
    if found := re.fullmatch(rf"([A-Z]{{2,{_MOST_INITIALS}}})('?s)?", run):
        return [run, " ".join(found[1]) + ("'s" if found[2] else "")]
    if not (run.isascii() and run.isalpha()) or len(run) == 1:
        return [run]
    if len(parts := re.findall("[A-Z]{2,}s?(?![a-z])|[A-Z]?[a-z]+|[A-Z]", run)) > 1:  # As in myTV.
        return [run, " ".join(_letters(part)[-1] for part in parts)]
    return [run] if len(run) > _MOST_INITIALS or re.search("(?i)[aeiouy]", run) else [run, " ".join(run)]
