"""Phrases as people write them, for a model that can say any word."""

import itertools
import json
import math
import random
import warnings
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import mutations
from union_torch import Config
from union_torch.cli import main
from union_torch.data import Utterance, synthetic
from union_torch.data.dictionary import Dictionary
from union_torch.data.recipes import DIGITS
from union_torch.decoding import BeamSearch, Grammar, word_spans
from union_torch.decoding.phones import without_context
from union_torch.evaluation import evaluate
from union_torch.systems import PhoneRecognizer
from union_torch.systems.words.phones import Phones
from union_torch.training import adapt

pytestmark = pytest.mark.xdist_group("phrases")
RATE = synthetic.SAMPLE_RATE


def say(text):
    synthetic._engine().choose("m3")
    return synthetic.join_words([synthetic._engine().say(text, 140, 50)], RATE, np.random.default_rng(0))


def compiled(model, **options):
    return model.pipeline(**options).decision.judge.grammar


def heard(model, grammar, words):
    """The graph's words when the frames allow only the states of these, or ``None`` if it has no such string."""
    columns = [column for word in words for column in (*model.lexicon.silence, *model.lexicon.chains(word)[0])]
    emissions = torch.full((1, len(columns), model.num_classes), -math.inf)
    emissions[0, range(len(columns)), columns] = 0
    best = BeamSearch(grammar.graph)(emissions)
    return [grammar.words[span.word] for span in word_spans(grammar.graph, best.paths)[0]] or None


SAID = {
    "volume 150": "volume one hundred and fifty",
    "wake me at 7:00": "wake me at seven o'clock",
    "dim to 40%": "dim to forty percent",
    "heat to 21°": "heat to twenty one degrees",
    "pay $5": "pay five dollars",
    "pay 1,000 dollars": "pay a thousand dollars",
    "play mp3": "play m p three",
    "rock & roll": "rock and roll",
    "desk_lamp_2": "desk lamp two",
    "the LED": "the l e d",
}


def test_a_phrase_is_heard_as_it_is_said_and_given_as_it_was_written(english):
    results = english.recognize_batch(map(say, SAID.values()), RATE, words=",".join(SAID) + ",")
    assert [result.written for result in results] == list(SAID)
    for said in SAID.values():
        assert heard(english, compiled(english, words=list(SAID)), said.split())
    assert not heard(english, compiled(english, words=list(SAID)), ["wake", "me", "at", "seven", "zero", "zero"])


def test_a_sign_is_part_of_its_number(english):
    grammar = "public <a> = (-5 {MINUS} | 5 {PLUS}) degrees;"
    results = english.recognize_batch([say("five degrees"), say("minus five degrees")], RATE, grammar=grammar)
    assert [(*result.tags, result.slots[0].value) for result in results] == [("PLUS", 5), ("MINUS", -5)]


def test_a_tag_has_its_words_times_and_value_in_a_file_and_in_a_stream(english, tmp_path, capsys):
    grammar, sound = tmp_path / "timer.jsgf", np.pad(say("set a timer for twenty five minutes"), RATE)
    grammar.write_text("#JSGF V1.0\npublic <a> = set a timer for ((0..100) {count} (minutes | hours)) {length};")
    soundfile.write(tmp_path / "a.wav", sound, RATE)
    stream = english.stream(RATE, grammar=grammar)
    for result in (english.recognize(sound, RATE, grammar=grammar), *stream.accept(sound), *stream.finish()):
        count, length = result.slots
        assert (count.tag, count.text, count.value, length.written) == ("count", "twenty five", 25, "25 minutes")
        assert (count.start, length.end, length.value) == (result.words[4].start, result.words[6].end, 25)
    arguments = ["recognize", "english", str(tmp_path / "a.wav"), "--grammar", str(grammar)]
    assert main([*arguments, "--json"]) == main([*arguments, "--as-written"]) == 0
    as_json, as_text = capsys.readouterr().out.splitlines()
    assert json.loads(as_json)["slots"][0] == pytest.approx(
        {"tag": "count", "text": "twenty five", "written": "25", "value": 25, "start": count.start, "end": count.end}
        | {"confidence": count.confidence},
        abs=0.1,
    )
    assert as_text.endswith("\tset a timer for 25 minutes")


def test_any_reading_counts_as_right(english, tmp_path):
    soundfile.write(tmp_path / "a.wav", say("volume a hundred and fifty"), RATE)
    with pytest.warns(UserWarning, match="normalised"):
        (trial,) = evaluate(english, [Utterance(tmp_path / "a.wav", "volume 150")], words="volume 150,volume 15")
    assert trial.truth == trial.guess


def test_a_model_of_digits_reads_numerals_as_it_can(recognizer):
    assert heard(recognizer, compiled(recognizer, words="42,7:00"), ["four", "two"])
    assert compiled(recognizer, words="10..12").meaning(["one", "two"]).written == "12"
    with pytest.raises(ValueError, match="the phrase '-5': unknown word 'minus'"):
        compiled(recognizer, words="-5,5")


@pytest.mark.parametrize("dictionary", ["cmudict", "letters"])
def test_a_small_model_of_phones_gets_the_readings_that_it_has_sounds_for(dictionary):
    said = Dictionary.load(dictionary)
    names = sorted({phone for word in DIGITS for phones in said[word] for phone in phones})
    phones = Phones(names, without_context(len(names), 2), said, 1)
    model = PhoneRecognizer(Config.load("digits", {"units.kind": "phones"}), DIGITS, phones=phones)
    grammar = compiled(model, words="42, 100")
    assert [grammar.meaning(words.split()).written for words in ("four two", "one zero zero")] == ["42", "100"]
    assert "hundred" not in grammar.words


@pytest.mark.parametrize(
    ("given", "phrases"),
    [
        ("pay 1,000 dollars,cancel", ["pay 1,000 dollars", "cancel"]),
        ("yes,no,", ["yes", "no"]),
        ("100,200,300", ["100", "200", "300"]),
        ("lights on\r\nlights off\n\n", ["lights on", "lights off"]),
    ],
)
def test_lists_are_parted_as_they_were_meant(given, phrases):
    assert Grammar.from_phrases(given) is Grammar.from_phrases(phrases)


def test_a_doubtful_comma_is_told_of():
    with pytest.warns(UserWarning, match="1,500 is read as one number"):
        assert Grammar.from_phrases("pay 1,500 dollars,no") is Grammar.from_phrases(["pay 1,500 dollars", "no"])


def test_a_file_of_phrases_is_read_again_when_it_changes(english, tmp_path):
    for text in ("Hello, world", "Stop!"):
        (tmp_path / "a.txt").write_text(f"yes\r\n\r\n{text}\r\n", "utf-16")
        assert english.recognize(say(text), RATE, words=tmp_path / "a.txt").written == text


def test_entries_of_a_dictionary_are_taken_as_typed(english, tmp_path):
    typed = ["dr.", "u.s.", "007", "d\u2019go"]
    (tmp_path / "a.dict").write_text(
        "".join(f"{word} 1e-05 {'Z IY ' * n}\n" for n, word in enumerate(typed, 1)), "utf-8"
    )
    grammar = compiled(
        english, words=["Dr. who", "the U.S.", "us", "007!", "D\u2019go"], dictionary=tmp_path / "a.dict"
    )
    assert set(grammar.words) == {"dr.", "who", "the", "u.s.", "us", "007", "d'go"}


def test_adapting_takes_a_word_that_only_the_users_dictionary_has(english, tmp_path):
    (tmp_path / "my.dict").write_text("r2d2 AA R T UW D IY T UW")
    soundfile.write(tmp_path / "a.wav", say("call are two dee two"), RATE)
    adapted = adapt(english, [Utterance(tmp_path / "a.wav", "call R2D2")], dictionary=tmp_path / "my.dict")
    assert not torch.equal(adapted.acoustic_model.output.weight, english.acoustic_model.output.weight)
    assert not adapted.phones.dictionary["r2d2"]


def test_beginnings_and_endings_are_shared(english):
    names = [word for word in list(english.phones.dictionary.words)[::997] if word.isalpha()]
    phrases = [f"call {first} {last}" for first, last in itertools.product(names[:55], names[55:110])]
    rules = " | ".join(f"/{n + 1}/ ({phrase}) {{{n}}}" for n, phrase in enumerate(phrases))
    for grammar in (compiled(english, words=phrases), compiled(english, grammar=f"public <a> = {rules};")):
        assert grammar.graph.num_states < 3000
        assert heard(english, grammar, phrases[77].split()) == phrases[77].split()
    assert grammar.tags(phrases[77].split()) == ("77",)


_TOKENS = "5 five -5 5% 05 25 20 1..5 $5 5:00 to two 2 too on On on! LED led l.e.d. & and write right - rock_on rock"


@pytest.mark.parametrize("seed", range(3))
def test_two_phrases_become_one_just_when_that_is_warned_of(english, seed):
    """Against every string of sounds of each phrase, written out."""
    rng = random.Random(seed)

    def strings(phrase):
        network, found, waiting = compiled(english, words=[phrase]).network, set(), [(0, (), ())]
        for node, sounds, written in waiting:
            found |= {(sounds, written)} if node == 1 else set()
            for arc in network.arcs.get(node, ()):
                more = (arc.reading.written,) if arc.reading else ()
                waiting += [(arc.target, (*sounds, own), written + more) for own in dictionary[arc.phrase.text]]
        return found

    dictionary, warned = english.phones.dictionary, []
    for _ in range(60):
        phrases = [" ".join(rng.choices(_TOKENS.split(), k=rng.choice([1, 1, 2]))) for _ in range(4)]
        with warnings.catch_warnings(action="ignore"):
            every = set().union(*map(strings, phrases))
        with warnings.catch_warnings(record=True, action="always") as told:
            compiled(english, words=phrases)
        warned.append(any("sound the same" in str(one.message) for one in told))
        assert warned[-1] == (len({sounds for sounds, _ in every}) < len(every)), phrases
    assert 5 < sum(warned) < 55


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_phrases_grammar_and_dictionary_give_a_graph_or_an_error_that_says_where(english, tmp_path, monkeypatch):
    monkeypatch.setattr(type(english.phones.dictionary), "guess", lambda *_: {})
    seeds = {
        "words": ["pay $1,000.50 at 7:30 p.m.\n-5°C & 3/4 km\nLED_2 (0..9)% 21st\n555-1234 1½ mp3 U.S. 1980s"],
        "grammar": ['#JSGF V1.0 ISO8859-2;\npublic <a> = [-] (1..20) {n} km | /2/ "1/2" $5 million <a> {m};'],
        "dictionary": ["dr. 1e-05 D AA K\n007 B AA N D\nyes(2) Y EH1 S # x\n"],
    }
    for option, texts in seeds.items():
        for content in mutations(texts, 150):
            (path := tmp_path / "mine").write_bytes(content)
            options = {option: path} | ({"words": "Dr. 007,yes"} if option == "dictionary" else {})
            try:
                assert compiled(english, **options).graph.num_states
            except ValueError as error:
                assert "mine" in str(error) or str(error).startswith("the phrase"), content  # noqa: PT017


def test_what_was_rejected_has_no_meaning(english):
    result = english.recognize(say("five"), RATE, grammar="public <a> = 5 {n};")
    assert (result.written, len(result.slots)) == ("5", 1)
    dropped = replace(result, confidence=0).unless_below(0.5)
    assert (dropped.written, dropped.slots) == ("", ())
