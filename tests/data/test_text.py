"""Transcripts as people type them."""

import warnings
from dataclasses import replace

import pytest
import torch

from tests.helpers import QUICK, mutations
from union_torch import Config
from union_torch.data.recipes import DIGITS
from union_torch.data.text import Normalizer
from union_torch.evaluation import evaluate
from union_torch.training import adapt, train
from union_torch.training.kinds import words


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ('"Eight, nine… SIX!" (four)', "eight nine six four"),
        ("7 2-9,4.", "seven two nine four"),
        ("İki iki i̇ki", "iki iki iki"),
        ("¿Qué? «Oui»。", "qué oui"),
        ("Don’t 'stop' at 7:30 a.m.", "don't stop at seven thirty am"),  # noqa: RUF001
        ("21 twenty-one 007 8964", "twenty one twenty one zero zero seven eight nine six four"),
        (
            "1,250 300 3.05 2nd 20th",
            "one thousand two hundred fifty three hundred three point zero five second twentieth",
        ),
        ("７ ٣", "seven three"),  # noqa: RUF001
        ("-5, $5 million (40%) 7:00 5-6", "minus five five million dollars forty percent seven o'clock five six"),
        ("<unk> [noise] c++ c# lights_on wi-fi mp3", "<unk> [noise] c++ c# lights_on wi-fi mp3"),
        ("नमस्ते।", "नमस्ते"),
    ],
)
def test_one_form(typed, expected):
    assert Normalizer()(typed) == expected


def test_the_vocabulary_settles_readings_and_spellings():
    assert Normalizer(DIGITS)("42 100") == "four two one zero zero"
    assert Normalizer(["forty", "%"]).as_labels("40%") == "forty %"
    assert Normalizer(["Straße"])("STRASSE") == "straße"
    assert Normalizer(["7", "eight,", "nine"]).as_labels("Seven 8 nine. eight,") == "7 eight, nine eight,"


def test_normalising_twice_changes_nothing():
    normalizer = Normalizer()
    for content in mutations(["Don't say 1,000.5 or 21st, <unk> a.m. İki-7!"], 1000):
        once = normalizer(content.decode(errors="replace"))
        assert normalizer(once) == once, content


def typed(rows):
    """Half with capitals and commas, and half in numerals."""
    numerals = [" ".join(str(DIGITS.index(word)) for word in row.text.split()) for row in rows]
    texts = [
        text if n % 2 else f"{', '.join(row.text.split()).capitalize()}."
        for n, (row, text) in enumerate(zip(rows, numerals, strict=True))
    ]
    return [replace(row, text=text) for row, text in zip(rows, texts, strict=True)]


def test_training_adaptation_and_scoring_agree_and_say_so(recognizer, rows, monkeypatch):
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    jobs = [
        lambda data: train(Config.load("digits", QUICK), data).acoustic_model.means.tolist(),
        lambda data: adapt(recognizer, data).acoustic_model.means.tolist(),
        lambda data: [(trial.truth, trial.guess) for trial in evaluate(recognizer, data)],
    ]
    for job in jobs:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*normalised")
            expected = job(rows)
        with pytest.warns(UserWarning, match="of 20 of 20 transcripts are normalised"):
            assert job(typed(rows)) == expected


def test_it_can_be_turned_off(recognizer, rows, monkeypatch):
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    assert all(trial.truth != trial.guess for trial in evaluate(recognizer, typed(rows), normalize_text=False))
    assert "7" in train(Config.load("digits", QUICK | {"text.normalize": False}), typed(rows)).labels


@pytest.mark.filterwarnings("ignore:.*normalised")
def test_a_stored_model_keeps_its_labels(recognizer, rows):
    stored = type(recognizer)(
        recognizer.config, [str(DIGITS.index(word)) for word in recognizer.labels], recognizer.insertion_penalties
    )
    stored.load_state_dict(recognizer.state_dict())
    assert stored.recognize(rows[1]).text == typed(rows)[1].text
    assert evaluate(stored, rows) == evaluate(recognizer, rows)
    assert torch.equal(adapt(stored, rows).acoustic_model.means, adapt(recognizer, rows).acoustic_model.means)
