"""Lists of phrases as people write them."""

import json

import numpy as np
import pytest

from union_torch import load
from union_torch.cli.parser import make_parser
from union_torch.decoding import Grammar

PHRASES = ["lights on", "lights off", "call Ana"]
FORMS = {
    "lines": "\n".join,
    "JSON": lambda phrases: json.dumps(phrases, indent=1),
    "fenced": lambda phrases: f"```json\n{json.dumps(phrases)}\n```\n",
    "coloured": lambda phrases: "".join(f"\x1b[32m{own}\x1b[0m\n" for own in phrases),
    "trailing commas": lambda phrases: "\r\n".join(phrases) + ",",
    **{
        mark: lambda phrases, mark=mark: "".join(f"{mark} {own}\n" for own in phrases)
        for mark in ("*", "-", "•", "- [x]")
    },
    "numbered": lambda phrases: "".join(f"{number}. {own}\n" for number, own in enumerate(phrases, 9)),
    "Markdown": lambda phrases: "# Lamps\n\n---\n" + "".join(f"  1) **{own}**\n" for own in phrases),
    "YAML": lambda phrases: "phrases:\n" + "".join(f"  - {own}\n" for own in phrases),
}


def phrases_in(source):
    return [step.phrase.text.rstrip(",") for step in Grammar.from_phrases(source).phrases()]


@pytest.mark.parametrize("form", FORMS)
def test_a_file_gives_its_phrases_and_none_of_its_marks(tmp_path, form):
    (tmp_path / "list").write_text(FORMS[form](PHRASES), "utf-8")
    assert phrases_in(tmp_path / "list") == PHRASES


def test_marks_that_are_said_stay(tmp_path):
    said = [
        "- 5",
        "* 0",
        "#1 hit",
        "#general",
        "Smith, John",
        "pay $1,500",
        "2.5 km",
        "[unk] stop",
        "desk_lamp_2",
        "2 * 3 * 4",
    ]
    (tmp_path / "list").write_text("\n".join(said))
    assert phrases_in(tmp_path / "list") == said
    assert phrases_in("+ one,* zero") == ["+ one", "* zero"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lights on, lights off\n", "line 1: .* has a ',' inside"),
        ("lights on; lights off", "has a ';' inside"),
        ("lights on\tlights off", r"has a '\\t' inside"),
        ("stop\nlights on,LAMP_ON", "line 2: .* a row of a table"),
        ('{"lights on": 1}', "not a list of phrases"),
        ("['lights on', 'lights off']", "not valid JSON"),
        ("public <a> = yes | no;", "give it as --grammar"),
    ],
)
def test_a_file_that_is_in_doubt_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "list").write_text(text)
    with pytest.raises(ValueError, match=message):
        Grammar.from_phrases(tmp_path / "list")


def test_the_name_of_a_file_is_not_taken_for_words(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("yes", "my list.dat"):
        (tmp_path / name).write_text("no")
    assert phrases_in("yes") == ["yes"]
    assert phrases_in('["me@home.org", "a, b"]') == ["me@home.org", "a, b"]
    for name in ("missing.txt", "my list.dat", "./yes"):
        with pytest.raises(ValueError, match="looks like a file"):
            Grammar.from_phrases(name)
        with pytest.raises(ValueError, match="looks like a file"):
            load("english").align(np.zeros(8000), name, 8000)


@pytest.mark.parametrize("comment", ["# lamps", "#lamps", "## the lamps"])
def test_a_comment_with_a_hash_is_not_said_in_a_grammar(comment):
    with pytest.raises(ValueError, match="line 2: in JSGF a comment begins with //"):
        Grammar.load(f"public <a> = lights on\n  {comment}\n | lights off;")
    assert len(list(Grammar.load('public <a> = press # | "#" one | #1;').phrases())) == 3


@pytest.mark.filterwarnings("ignore:.*eSpeak")
def test_contacts_with_any_latin_letter_or_an_emoji_are_read():
    names = {"Łukasz": "łukasz", "Mom ❤️": "mom", "Dad👍🏽": "dad", "👩‍💻 Dr Nguyễn": "dr nguyễn", "Søren ★": "søren"}
    grammar = load("english").pipeline(words=list(names)).decision.judge.grammar
    assert [grammar.meaning(said.split()).written for said in names.values()] == list(names)


def test_an_option_that_is_given_twice_loses_nothing(capsys):
    parse = make_parser().parse_args
    assert phrases_in(parse(["spot", "m", "a", "--words", "1", "--words", "000,b"]).words) == ["1", "000", "b"]
    assert parse(["enhance", "a", "--out", "b", "--stages", "union", "--stages", "nmf"]).stages == "union,nmf"
    assert parse(["evaluate", "m", "a", "--snr", "3", "--snr", "1,2"]).snr == [3, 1, 2]
    for option in ("--phrases", "--grammar", "--dictionary"):
        with pytest.raises(SystemExit):
            parse(["spot", "m", "a", option, "a", option, "b"])
        assert f"{option}: it was given twice" in capsys.readouterr().err
