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
    return [list(map(float, re.findall(r"[\d.]+", line.split("|", 2)[2]))) for line in lines[2:]]


def figures(sentence):
    return [
        float(figure) for figure in re.search(sentence.replace("#", r"([\d.]+)"), " ".join(HEADLINES.split())).groups()
    ]


def unheard(*cases):
    """The clean figure, and then the mean and the worst of each table and row."""
    (name, where), columns = cases[0], ("mean", "worst")
    noisy = [measured(f"unheard_{name}", column, **where) for name, where in cases for column in columns]
    return [measured(f"unheard_{name}", "clean", **where), *noisy]


def test_english():
    assert table("Words wrong") == [
        unheard(*((name, {"task": task, "recogniser": own}) for name in ("rings", "noises", "rooms")))
        for task, own in (("commands", "PocketSphinx"), ("commands", "english"), ("an4", "english"))
    ]


def test_digits():
    conditions = ("rings 10 dB", "rings 0 dB", "noises", "rooms")
    assert table("Digit strings") == [
        unheard(*(("digits", {"condition": name, "model": model, "compensation": own}) for name in conditions))
        for model, own in (("digits-fullband", "pmc"), ("digits", "none"), ("digits", "pmc-mask"))
    ]


def test_speakers_are_compared_like_with_like():
    where = {"noise": "recorded", "snr_db": "10.0"}
    methods = {"speakers": "pmc-broad", "speakers-fullband": "pmc"}
    expected = [measured("an4", "accuracy", model=model, compensation=own, **where) for model, own in methods.items()]
    assert figures("names #% and a full-band model with PMC #%") == pytest.approx(expected, abs=0.5)


def test_speed():
    jobs = [f"gmm_union forwards, {shape}" for shape in ("digits", "speakers")]
    expected = [measured("speed_cpu", "times_ours", job=job, implementation="torch.compile") for job in jobs]
    assert figures("is # to # times as fast") == pytest.approx(expected, abs=0.05)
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


def test_hmm():
    rules = ["`HMM`", "hmmlearn", "That, with sensors out of their range as NaN"]
    expected = [measured("hmm_activity", "mean of 7", **{"labels": "all", "frames right, %": rule}) for rule in rules]
    assert figures("ours keeps #% of the frames right, hmmlearn #%, and a check of each sensor's range #%") == expected


def test_repair():
    with (ROOT / "benchmarks" / "results" / "repair_sets.csv").open() as file:
        rows = {row["with faults (clean)"]: row for row in csv.DictReader(file)}
    methods = ["Untreated", "PCA with a gate", "An autoencoder, trained on these faults", "**`StreamRepair`**"]
    assert table("Under faults") == [
        [float(rows[method][name].split()[0]) for name in ("mast", "ECG", "activity")] for method in methods
    ]
