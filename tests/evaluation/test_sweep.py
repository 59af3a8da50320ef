from pathlib import Path

import union_torch
from union_torch.data import Utterance, read_manifest
from union_torch.evaluation import Trial, evaluate, summarize


def test_word_errors_are_counted():
    pairs = [("a b c", "a b c"), ("a b c", "a x c"), ("a b", ""), ("", "x")]
    (row,) = summarize([Trial(Utterance(Path("a.wav")), "product", "clean", None, *pair) for pair in pairs], words=True)
    expected = {"trials": 4, "accuracy": 25, "substitutions": 1, "deletions": 2, "insertions": 1, "word_error_rate": 50}
    assert row.items() >= expected.items()


def test_a_condition_is_the_same_whatever_else_is_in_the_sweep(digits_model, speech):
    system, rows = union_torch.load(digits_model), read_manifest(speech / "test.csv")
    alone = evaluate(system, rows, scoring=["product"], noises=["band"], snrs_db=[0])
    among = evaluate(system, rows, scoring=["posterior", "product"], noises=["white", "band"], snrs_db=[5, 0])
    assert any(trial.guess != trial.truth for trial in alone)
    assert all(trial in among for trial in alone)


def test_the_union_beats_the_product_under_a_ring_tone(digits_model, speech):
    system, rows = union_torch.load(digits_model), read_manifest(speech / "test.csv")
    trials = evaluate(system, rows, scoring=["product", "posterior"], noises=["ringtone"], snrs_db=[0], repeats=2)
    product, posterior = summarize(trials, words=True)[2:]
    assert product["trials"] == 40
    assert posterior["accuracy"] > product["accuracy"] + 30
