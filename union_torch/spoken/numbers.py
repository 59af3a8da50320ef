"""Numbers in English words, and back. Every list of readings has the most usual first."""

import re
from collections.abc import Sequence
from itertools import groupby

ONES = ["zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve"]
ONES += ["thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"]
TENS = ["", "", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety"]
SCALES = {10**12: "trillion", 10**9: "billion", 10**6: "million", 1000: "thousand", 100: "hundred"}
ORDINALS = {
    "one": "first",
    "two": "second",
    "three": "third",
    "five": "fifth",
    "eight": "eighth",
    "nine": "ninth",
    "twelve": "twelfth",
}
NUMERAL = r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|\.\d+"
SIGNS = {"": [""], "-": ["minus", "negative"], "+": ["plus"], "±": ["plus or minus"]}
MOST_DIGITS = 15  # A longer numeral is only ever read digit by digit.
Number = int | float


def cardinal(number: int) -> str:
    if number < 20:
        return ONES[number]
    scale = next((scale for scale in SCALES if number >= scale), 10)
    head = TENS[number // 10] if scale == 10 else f"{cardinal(number // scale)} {SCALES[scale]}"
    return f"{head} {cardinal(number % scale)}" if number % scale else head


def ordinal(words: str) -> str:
    *first, last = words.split()
    return " ".join([*first, ORDINALS.get(last, re.sub("y$", "ie", last) + "th")])


def digits(numeral: str, zero: str = "zero") -> str:
    return " ".join(ONES[int(digit)] if int(digit) else zero for digit in numeral)


def two_digits(number: int) -> str:
    """As in the minutes of a time, or the end of a year."""
    return cardinal(number) if number >= 10 else f"oh {ONES[number]}"


def amounts(numeral: str) -> list[str]:
    """The readings of a numeral that counts or measures something."""
    whole, point, fraction = numeral.replace(",", "").partition(".")
    if len(whole) > MOST_DIGITS:
        before = [digits(whole)]
    else:
        before = _whole(int(whole or 0), in_pairs="," not in numeral and not point)
    if not point:
        return before
    is_zero = before == ["zero"]
    after = dict.fromkeys([digits(fraction), digits(fraction, "oh")])
    if len(fraction) == 2 and int(fraction) > 10:
        after[cardinal(int(fraction))] = None
    found = [f"{one} point {other}".strip() for one in before + ["", "oh"] * is_zero for other in after]
    if fraction.rstrip("0") == "5":
        found += ["half"] if is_zero else [f"{one} and a half" for one in before]
    return found


def _whole(number: int, *, in_pairs: bool) -> list[str]:
    plain = cardinal(number)
    british = re.sub(r"hundred (?!thousand|\w+illion)", "hundred and ", plain)
    if number > 1000 and 0 < number % 1000 < 100:
        british = f"{british.removesuffix(last := cardinal(number % 1000))}and {last}"
    found = [plain, british]
    found += [f"a {own[4:]}" for own in found if own.startswith("one ")]
    hundreds, rest = divmod(number, 100)
    if 0 < hundreds < 100 and rest and in_pairs:
        found.append(f"{cardinal(hundreds)} {two_digits(rest)}")
    elif 10 < hundreds < 100 and hundreds % 10 and not rest:
        found.append(f"{cardinal(hundreds)} hundred")
    return list(dict.fromkeys(found))


def numerals(numeral: str) -> list[str]:
    """The readings of a numeral that may also name something, such as a room or a telephone."""
    if not numeral.isdecimal() or len(numeral) == 1 or (len(numeral) == 2 and int(numeral[0])):
        return amounts(numeral)
    if int(numeral[0]):
        return list(dict.fromkeys([*amounts(numeral), *_each_digit(numeral)]))
    doubled = [f"double oh {digits(numeral[2:], 'oh')}".strip()] if not int(numeral[:2]) else []
    return [*_each_digit(numeral), *doubled, *(amounts(numeral) if len(numeral) == 2 else [])]


def _each_digit(numeral: str) -> list[str]:
    return [digits(numeral), digits(numeral, "oh")] if numeral.isdecimal() else []


def value(numeral: str) -> Number | None:
    plain = numeral.replace(",", "")
    if len(plain) > 4 * MOST_DIGITS:
        return None
    return float(plain) if "." in plain else int(plain)


_VALUES = {word: number for number, word in [*enumerate(ONES), *SCALES.items(), (0, "oh")]}
_VALUES |= {word: 10 * number for number, word in enumerate(TENS) if word}
_CARDINALS = {ordinal(word): word for word in _VALUES if word not in ("oh", "zero")}
_JOINING = ("a", "and", "point", "half", *SIGNS["-"], *SIGNS["+"])


def is_number_word(word: str) -> bool:
    return word in _VALUES or word in ("point", "half", *SIGNS["-"])


def number_in(words: Sequence[str]) -> Number | None:
    """The one number that these words hold among others, as in "for twenty five minutes"."""
    said = re.sub(r"\b(a|one) second\b", "one", " ".join(words).replace("-", " "))
    said = re.sub(r"(?<=st|nd|rd|th)(?<!thousand)(?<!\band) one$", "", said)  # As in "the third one".
    plain = [_CARDINALS.get(word, word) for word in said.split()]
    runs = [list(run) for inside, run in groupby(plain, lambda word: word in _VALUES or word in _JOINING) if inside]
    runs = [run for run in runs if any(word in _VALUES for word in run)]
    if len(runs) != 1:
        return None
    text = re.sub(r"^((a|and|plus) )*(?!hundred|thousand|\w+illion)|( (a|and|point))+$", "", " ".join(runs[0]))
    sign, text = (-1, text.partition(" ")[2]) if text.startswith(tuple(SIGNS["-"])) else (1, text)
    whole, _, fraction = text.replace("and a half", "point five").partition("point")
    after = f".{_side_by_side(fraction)}" if fraction else ""
    for numeral in (f"{_added(whole)}{after}", f"{_side_by_side(whole)}{after}"):
        is_reading = re.fullmatch(NUMERAL, numeral) and text in (*numerals(numeral), *_each_digit(numeral))
        if is_reading and (number := value(numeral)) is not None:
            return sign * number
    return None


def _added(words: str) -> int:
    """As in "two thousand and five"."""
    total = group = 0
    for number in (_VALUES[word] for word in words.split() if word in _VALUES):
        if number >= 1000:
            total, group = total + (group or 1) * number, 0
        else:
            group = (group or 1) * 100 if number == 100 else group + number
    return total + group


def _side_by_side(words: str) -> str:
    """As in "nineteen eighty four", or "one two three"."""
    parts = " ".join(str(_VALUES[word]) for word in words.split() if word in _VALUES)
    return re.sub(r"\b([2-9])0 ([1-9])\b", r"\1\2", parts).replace(" ", "")
