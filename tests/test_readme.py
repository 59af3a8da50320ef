"""Every figure in the README's headlines is one that a benchmark wrote."""

import csv
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
HEADLINES = (ROOT / "README.md").read_text().split("## Headlines")[1].split("\n## ")[0] + "\n"


def measured(table, column, **where):
    with (ROOT / "benchmarks" / "results" / f"{table}.csv").open() as file:
        (row,) = (row for row in csv.DictReader(file) if all(row[name] == value for name, value in where.items()))
    return float(row[column])


def table(corner):
    lines = re.search(rf"^\| {corner}.*?\n\n", HEADLINES, re.MULTILINE | re.DOTALL)[0].strip().splitlines()
    return [[float(cell.strip(" *")) for cell in line.split("|")[2:-1]] for line in lines[2:]]


def figures(sentence):
    return [
        float(figure) for figure in re.search(sentence.replace("#", r"([\d.]+)"), " ".join(HEADLINES.split())).groups()
    ]


def test_english():
    assert table("Words right") == [
        [measured("english", column, task=task, recogniser=name) for column in ("clean", "rings 0 dB", "wide 10 dB")]
        for task in ("commands", "an4")
        for name in ("PocketSphinx", "english")
    ]


def test_digits():
    methods = [
        "digits-fullband product none",
        "digits-fullband product pmc",
        "digits posterior none",
        "digits adaptive pmc-mask",
    ]
    noises = [("clean", ""), ("band", "0.0"), ("recorded", "10.0"), ("recorded", "0.0"), ("wide", "10.0")]
    for row, (model, scoring, compensation) in zip(table("Digit strings"), map(str.split, methods), strict=True):
        method = {"model": model, "scoring": scoring, "compensation": compensation}
        expected = [measured("fsdd", "accuracy", noise=noise, snr_db=snr, **method) for noise, snr in noises]
        assert row == pytest.approx(expected, abs=0.051)


def test_speakers_are_compared_like_with_like():
    where = {"noise": "recorded", "snr_db": "10.0"}
    methods = {"speakers": "pmc-broad", "speakers-fullband": "pmc"}
    expected = [measured("an4", "accuracy", model=model, compensation=own, **where) for model, own in methods.items()]
    assert figures("names #% and a full-band model with PMC #%") == pytest.approx(expected, abs=0.5)


def test_speed():
    jobs = [f"gmm_union forwards, {shape}" for shape in ("digits", "speakers")]
    expected = [measured("speed_cpu", "times_ours", job=job, implementation="eager recursion") for job in jobs]
    assert figures("is # to # times as fast") == pytest.approx(expected, abs=0.5)
    assert figures("about # times real") == pytest.approx(
        [measured("throughput", "times_real_time", scoring="default")], abs=5
    )


def test_microphones():
    scenes = ["3 in loud noise", "3 dead", "moving", "1 liar, 3 good"]
    rules = ["mean of logits", "stream of least entropy", "MonitoredUnion"]
    assert table("Four microphones") == [
        [measured("microphones", scene, rule=rule) for scene in scenes] for rule in rules
    ]


def test_whisper():
    rules = ["`--channel union`", "The most confident device", "A vote (ROVER)"]
    expected = [measured("whisper_base", "measured rooms", rule=rule) for rule in rules]
    assert figures("has #% word errors with the union, #% with the most confident device, and #% with") == expected
