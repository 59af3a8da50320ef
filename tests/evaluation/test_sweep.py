import csv
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from union_torch.data import Noise, Utterance
from union_torch.evaluation import Trial, evaluate, inspect, summarize, write_report
from union_torch.evaluation.metrics import confusions, equal_error

PAIRS = [("a b c", "a b c"), ("a b c", "a x c"), ("a b", ""), ("", "x")]
TRIALS = [Trial(Utterance(Path(f"{n}.wav")), "product", "none", "clean", None, *pair) for n, pair in enumerate(PAIRS)]


def test_word_errors_are_counted():
    (row,) = summarize(TRIALS, words=True)
    expected = {"trials": 4, "accuracy": 25, "substitutions": 1, "deletions": 2, "insertions": 1, "word_error_rate": 50}
    assert row.items() >= expected.items()
    assert confusions(TRIALS, words=True) == {("b", "x"): 1, ("a", ""): 1, ("b", ""): 1, ("", "x"): 1}


def test_the_interval_is_wilsons_and_repeats_do_not_narrow_it():
    (row,) = summarize(TRIALS * 5, words=True)
    expected = stats.binomtest(1, 4).proportion_ci(method="wilson")
    assert (row["accuracy_low"] / 100, row["accuracy_high"] / 100) == pytest.approx(tuple(expected), abs=1e-4)


def test_the_equal_error_of_two_gaussians():
    draws = np.random.default_rng(0).normal(size=(2, 100_000))
    assert equal_error(draws[0] + 2, draws[1]) == pytest.approx((100 * stats.norm.cdf(-1), 1), rel=0.02)
    assert equal_error([3, 4], [0, 1]) == (0, 2)


def test_a_condition_is_the_same_whatever_else_is_in_the_sweep(recognizer, rows):
    alone = evaluate(recognizer, rows, scoring=["product"], noises=["band"], snrs_db=[0])
    among = evaluate(recognizer, rows, scoring=["posterior", "product"], noises=["white", "band"], snrs_db=[5, 0])
    assert any(trial.guess != trial.truth for trial in alone)
    assert all(trial in among for trial in alone)


def test_the_report_is_self_contained_and_users_text_stays_text(recognizer, rows, tmp_path):
    handsets = ["<script>alert(1)</script>", "=1+1"]
    rows = [replace(row, extra={"handset": handsets[n % 2]}) for n, row in enumerate(rows[:6])]
    rows[0] = replace(rows[0], text="<b>$x^$")
    trials = evaluate(recognizer, rows, noises=["ringtone"], snrs_db=[0])
    write_report(trials, tmp_path, words=True, title="<i>title")

    tags, texts, page = [], [], HTMLParser()
    page.handle_starttag, page.handle_data = lambda *tag: tags.append(tag), texts.append
    page.feed((tmp_path / "report.html").read_text())
    assert {*handsets, "<i>title", "<b>$x^$"} <= set(texts)
    assert not {"script", "b", "link"} & {name for name, _ in tags}
    assert [dict(pairs)["src"][:10] for name, pairs in tags if name == "img"] == ["data:image"] * 2
    groups = list(csv.DictReader((tmp_path / "groups.csv").read_text().splitlines()))
    assert {(row["group"], row["trials"]) for row in groups if row["column"] == "handset"} == {
        (handsets[0], "3"),
        ("'=1+1", "3"),
    }
    assert not re.search(r"(^|,)=", (tmp_path / "trials.csv").read_text(), re.MULTILINE)


@pytest.mark.parametrize("scoring", ["adaptive", "posterior", "union:2"])
def test_inspection_shows_the_corrupt_band(recognizer, rows, scoring, tmp_path):
    speech = rows[0].read(8000)
    noisy = speech + Noise.parse("band:3", 8000).draw(speech, -5, 0, np.random.default_rng(0))
    found = inspect(recognizer, noisy, 8000, scoring=scoring)
    assert found.words == recognizer.recognize(noisy, 8000, scoring=scoring).words
    np.testing.assert_allclose(found.clean.sum(1), 10 - found.orders, atol=1e-2)
    assert found.clean.mean(0).argmin() == 2
    found.draw(tmp_path / "picture.png")
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")
