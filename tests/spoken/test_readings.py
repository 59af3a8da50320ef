"""How written English is said."""

import random

import pytest

from union_torch.spoken.numbers import amounts, cardinal, number_in
from union_torch.spoken.tokens import tokens


def readings(text):
    ((token,),) = tokens(text)
    return [reading.lower() for reading in token.readings], token.value


@pytest.mark.parametrize(
    ("written", "said", "value"),
    [
        ("150", "one hundred fifty, a hundred and fifty, one fifty, one five oh", 150),
        ("1984", "nineteen eighty four, one thousand nine hundred and eighty four", 1984),
        ("1,500", "one thousand five hundred, fifteen hundred", 1500),
        ("2005", "two thousand and five, twenty oh five", 2005),
        ("007", "zero zero seven, double oh seven", 7),
        ("-5", "minus five, negative five", -5),
        ("\u22122.5°", "minus two point five degrees, minus two and a half degrees", -2.5),
        ("21st", "twenty first", 21),
        ("40%", "forty percent", 40),
        ("21 °C", "twenty one degrees celsius, twenty one degrees", 21),
        ("1 km", "one kilometer", 1),
        ("1½ tsp", "one and a half teaspoons", 1.5),
        ("0.5h", "half an hour", 0.5),
        ("3/4", "three quarters, three fourths", 0.75),
        ("$1", "one dollar, a dollar", 1),
        ("$5.50", "five dollars and fifty cents, five fifty", 5.5),
        ("£0.99", "ninety nine pence", 0.99),
        ("5 €", "five euros", 5),
        ("$2 million", "two million dollars", 2_000_000),
        ("7:00", "seven o'clock, seven", None),
        ("7:05 p.m.", "seven oh five pm, five past seven pm", None),
        ("19:45", "nineteen forty five, quarter to eight, seven forty five pm", None),
        ("1980s", "nineteen eighties", None),
        ("24/7", "twenty four seven", None),
        ("555-1234", "five five five one two three four", None),
        ("1.2.3", "one point two point three", None),
        ("mp3", "m p three", None),
        ("desk_lamp_2", "desk lamp two", None),
        ("R&B", "r and b", None),
        ("LED", "led, l e d", None),
        ("USB-C", "u s b c", None),
        ("U.K.", "u k", None),
        ("c++", "c plus plus", None),
        ("me@home.org", "me at home dot org", None),
    ],
)
def test_usual_readings(written, said, value):
    found, number = readings(written)
    assert set(found) >= set(said.split(", "))
    assert number == value


def test_no_sign_or_unit_is_dropped():
    for written, needed in {"-5": {"minus", "negative"}, "$5": {"dollars"}, "5%": {"percent"}}.items():
        assert all(needed & set(reading.split()) for reading in readings(written)[0])
    assert "seven zero zero" not in readings("7:00")[0]


def test_a_range_keeps_what_goes_with_it():
    assert [own.text for own in tokens("(-1..1)%")[0]] == ["-1%", "0%", "1%"]
    assert [own.readings[-1] for own in tokens("$2 .. 3")[0]] == ["two dollars", "three dollars"]
    assert "oh five" in tokens("00..59")[0][5].readings
    with pytest.raises(ValueError, match="has 10,001 numbers, and the limit is 10,000"):
        tokens("0..10000")
    with pytest.raises(ValueError, match="is no range"):
        tokens("0.5..2.5")


def test_every_reading_of_a_number_gives_it_back():
    rng = random.Random(0)
    numbers = [*range(1200), *(rng.randrange(10 ** rng.randint(4, 14)) for _ in range(500))]
    for number in numbers:
        assert {number_in(reading.split()) for reading in amounts(str(number))} == {number}
    assert len(set(map(cardinal, numbers))) == len(set(numbers))


@pytest.mark.parametrize(
    ("words", "number"),
    [
        ("for twenty five minutes", 25),
        ("minus three point one four degrees", -3.14),
        ("one two three", 123),
        ("the twenty first", 21),
        ("the second one", 2),
        ("one second", 1),
        ("two and a half hours", 2.5),
        ("five and six", None),
        ("ten to twenty", None),
        ("a light", None),
    ],
)
def test_the_number_among_words(words, number):
    assert number_in(words.split()) == number
