"""How a number is said together with its sign, money or unit, or as a time, an ordinal or a fraction."""

import re
from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

from union_torch.spoken import numbers
from union_torch.spoken.numbers import NUMERAL, SIGNS, Number, amounts, cardinal, ordinal

# A bar parts the readings of one unit. Its plural has an s in place of the ~.
_NAMES = """
    %=percent  °=degree~  °C=degree~ celsius|degree~ centigrade|degree~ c|degree~
    °F=degree~ fahrenheit|degree~ f|degree~  K=kelvin|thousand  k=thousand  x=times  ¢=cent~
    km=kilometer~  m=meter~|minute~  cm=centimeter~  mm=millimeter~  mi=mile~  yd=yard~  m2=square meter~
    kg=kilogram~|kilo~  g=gram~  mg=milligram~  lb=pound~  lbs=pound~  oz=ounce~
    l=liter~  L=liter~  ml=milliliter~  tsp=teaspoon~  tbsp=tablespoon~
    h=hour~  hr=hour~  hrs=hour~  min=minute~  mins=minute~  s=second~  sec=second~  secs=second~  ms=millisecond~
    mph=mile~ per hour|mile~ an hour  km/h=kilometer~ per hour|kilometer~ an hour  m/s=meter~ per second
    Hz=hertz  kHz=kilo hertz  MHz=megahertz  GHz=gigahertz  dB=decibel~  W=watt~  kW=kilowatt~  kWh=kilowatt hour~
    V=volt~  kB=kilobyte~  MB=megabyte~  GB=gigabyte~  TB=terabyte~
"""
UNITS = {
    name: (said.replace("~", "").split("|"), said.replace("~", "s").split("|"))
    for name, said in (entry.split("=") for entry in re.split(r"\s{2,}", _NAMES.strip()))
} | {"ft": (["foot"], ["feet", "foot"]), "in": (["inch"], ["inches", "inch"])}
_LOWER_UNITS = {name.lower(): said for name, said in UNITS.items() if len(name) > 1}
# One of it, several, and the same of its hundredth part.
MONEY = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "€": ("euro", "euros", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "¥": ("yen", "yen", "", ""),
    "₹": ("rupee", "rupees", "", ""),
}
SCALES = {word: size for size, word in numbers.SCALES.items()}
_SHORT_SCALES = {"k": "thousand", "m": "million", "b": "billion", "bn": "billion"}
_PARTS = {2: ("half", "halves"), 4: ("quarter", "quarters")}
_SIGN, _COIN = "[-+±]?", f"[{''.join(MONEY)}]"
_MEASURE = re.compile(rf"({_SIGN})((?:\d+ )?\d+/\d+|{NUMERAL}) ?(\D\S*)?")
_PRICE = re.compile(rf"({_SIGN})({_COIN}) ?({_SIGN})({NUMERAL}) ?([A-Za-z]*)")
_TIME = re.compile(r"([01]?\d|2[0-4])(?:(?::|\.(?=\d\d ?[ap]))([0-5]\d))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)


class Quantity(NamedTuple):
    """Its readings, the most usual first, and its number if it has just one."""

    readings: list[str]
    value: Number | None = None


def unit(name: str) -> tuple[list[str], list[str]] | None:
    """Its readings for one, and for any other number."""
    return UNITS.get(name) or _LOWER_UNITS.get(name.lower())


def read_quantity(text: str) -> Quantity | None:
    """``None`` if the text is anything else. It must begin with its sign, money or number."""
    if re.fullmatch(NUMERAL, text):
        return Quantity(numbers.numerals(text), numbers.value(text))
    if found := re.fullmatch(rf"({NUMERAL})(?:st|nd|rd|th)", text, re.IGNORECASE):
        return None if "." in found[1] else Quantity(list(map(ordinal, amounts(found[1]))), numbers.value(found[1]))
    if found := re.fullmatch(r"(\d\d)?([2-9]0)('?)s", text):
        return _decade(*found.groups(""))
    if found := _TIME.fullmatch(text):
        return Quantity(_time(int(found[1]), int(found[2] or 0), found[3], padded=bool(re.match(r"0\d", text))))
    if found := _PRICE.fullmatch(text):
        return None if found[1] and found[3] else _price(found[1] or found[3], found[2], found[4], found[5].lower())
    if found := _MEASURE.fullmatch(text):
        sign, numeral, name = found.groups("")
        is_price = name in MONEY and "/" not in numeral
        return _price(sign, name, numeral, "") if is_price else _measure(sign, numeral, name)
    return None


def _joined(*parts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(" ".join(filter(None, words)) for words in product(*parts)))


def _signed(sign: str, readings: list[str], number: Number | None) -> Quantity:
    return Quantity(_joined(SIGNS[sign], readings), -number if sign == "-" and number else number)


def _decade(century: str, tens: str, apostrophe: str) -> Quantity:
    """Such as 1980s. But 30s is more often a time to wait."""
    years = _joined([cardinal(int(century)) if century else ""], [cardinal(int(tens)).removesuffix("y") + "ies"])
    if century or apostrophe:
        return Quantity(years)
    return Quantity([f"{cardinal(int(tens))} seconds", *years], int(tens))


def _measure(sign: str, numeral: str, name: str) -> Quantity | None:
    names = unit(name) if name else ([""], [""])
    amount = _fraction(numeral) if "/" in numeral else Quantity(amounts(numeral), numbers.value(numeral))
    if names is None or amount is None:
        return None
    (one, several), readings = names, list[str]()
    article = "an" if re.match("[aeio]|hour", one[0]) else "a"
    for words in amount.readings:
        if name and words == "half":
            readings += _joined([words], [article, ""], one)
        elif name and "/" in numeral and " " not in numeral:
            readings += _joined([words], [f"of {article}", ""], one)
        else:
            readings += _joined([words], one if words == "one" else several)
    return _signed(sign, readings, amount.value)


def _fraction(numeral: str) -> Quantity | None:
    """Only a proper one, as 24/7 is none."""
    *whole, above, below = map(int, re.split("[ /]", numeral)) if len(numeral) < 12 else (0, 0)
    if not 0 < above < below <= 100:
        return None
    names = [_PARTS[below][above > 1]] if below in _PARTS else []
    names += [ordinal(cardinal(below)) + "s" * (above > 1)] if below > 2 else []
    readings = _joined([cardinal(above), *["a"] * (above == 1)], names)
    if whole:
        return Quantity(_joined(amounts(str(whole[0])), ["and"], readings), whole[0] + above / below)
    others = _joined([cardinal(above)], ["over", "out of", "slash", ""], [cardinal(below)])
    return Quantity(readings + ["half"] * (below == 2) + others, above / below)


def _price(sign: str, coin: str, numeral: str, scale: str) -> Quantity | None:
    one, several, small_one, small_several = MONEY[coin]
    number, scale = numbers.value(numeral), _SHORT_SCALES.get(scale, scale)
    if scale:
        if scale not in SCALES or number is None:
            return None
        return _signed(sign, _joined(amounts(numeral), [scale], [several]), round(number * SCALES[scale]))
    whole, _, fraction = numeral.partition(".")
    if fraction and (len(fraction) > 2 or not small_one):
        return _signed(sign, _joined(amounts(numeral), [several]), number)
    counts, cents = amounts(whole or "0"), int(fraction.ljust(2, "0"))
    large = [f"one {one}", f"a {one}"] if counts == ["one"] else _joined(counts, [several])
    if not cents:
        return _signed(sign, large, number)
    small = [f"{cardinal(cents)} {small_one if cents == 1 else small_several}"]
    if counts == ["zero"]:
        return _signed(sign, small, number)
    readings = _joined(large, ["and", ""], small) + _joined([*large, *counts], [numbers.two_digits(cents)])
    return _signed(sign, readings, number)


def _time(hour: int, minute: int, half_day: str | None, *, padded: bool) -> list[str]:
    on_clock, later = (cardinal((own - 1) % 12 + 1) for own in (hour, hour + 1))
    if minute:
        readings = [f"{cardinal(hour)} {numbers.two_digits(minute)}"]
        gone, way, near = (minute, "past", on_clock) if minute <= 30 else (60 - minute, "to", later)
        names = {15: ["quarter", "a quarter"], 30: ["half"]}.get(gone, [] if gone % 5 else [cardinal(gone)])
        readings += _joined(names, [way], [near])
    elif half_day:
        readings = _joined([cardinal(hour)], ["", "o'clock"])
    else:
        readings = _joined([cardinal(hour)], ["o'clock", ""] if 0 < hour <= 12 else ["hundred", "o'clock"])
        readings += {0: ["midnight"], 12: ["noon"], 24: ["midnight"]}.get(hour, [])
    if half_day:
        return _joined(readings, [f"{half_day.lower()}m"])
    if padded:
        readings.append(f"oh {cardinal(hour)} {numbers.two_digits(minute) if minute else 'hundred'}")
    if not 0 < hour <= 12:
        readings += _joined([on_clock], [numbers.two_digits(minute) if minute else ""], ["pm" if hour % 24 else "am"])
    return readings
