from dataclasses import replace
from unittest import mock

import jiwer
import numpy as np
import pytest
import torch

from tests.helpers import QUICK, speak
from union_torch import Config, load
from union_torch.data import read_manifest
from union_torch.data.recipes import DIGITS
from union_torch.decoding import Grammar
from union_torch.training import adapt, enroll, train
from union_torch.training.kinds import words


@pytest.mark.parametrize("enrollment", ["separate", "map"])
def test_a_stranger_is_rejected_until_enrolled_and_the_others_do_not_change(speech, rows, enrollment):
    everyone = read_manifest(speech / "train.csv")
    config = Config.load("speakers", {"model.enrollment": enrollment})  # Means alone need many Gaussians.
    system = train(config, [row for row in everyone if row.speaker.startswith("m")])
    members, strangers = (
        system.identify_batch([row for row in rows if row.speaker.startswith(sex)], reject=True) for sex in "mf"
    )
    assert np.median([result.score for result in members]) > max(result.score for result in strangers)
    assert sum(result.speaker is None for result in strangers) > sum(result.speaker is None for result in members)

    larger = enroll(system, [row for row in everyone if row.speaker.startswith("f")])
    assert larger.labels == ["m1", "m2", "f1", "f2"]
    assert torch.equal(larger.acoustic_model.means[[0, 1, 4]], system.acoustic_model.means)
    assert (
        sum(result.speaker == row.speaker for result, row in zip(larger.identify_batch(rows), rows, strict=True)) >= 17
    )
    with pytest.raises(ValueError, match="already has the speaker 'f2'"):
        enroll(larger, rows[-1:])


def test_a_true_claim_is_accepted_and_a_false_one_is_not(identifier, rows):
    assert [identifier.verify(rows[0], name).accepted for name in identifier.labels] == [
        name == rows[0].speaker for name in identifier.labels
    ]
    with pytest.raises(ValueError, match="unknown speaker 'f9'"):
        identifier.verify(rows[0], "f9")


@pytest.mark.parametrize(
    ("method", "supervised"),
    [("map", True), ("mllr", True), ("mllr+map", False), ("mllr-classes", True), ("cmllr+map", False)],
)
def test_adapting_raises_the_likelihood_of_the_voices_other_recordings(recognizer, tmp_path, method, supervised):
    voice, before = speak(tmp_path / "annie.csv", ("Annie",), 12), recognizer.acoustic_model.means.clone()
    adapted = adapt(recognizer, [row if supervised else replace(row, text=None) for row in voice[:8]], method=method)
    old, new = (system.recognize_batch(voice[8:], scoring="product") for system in (recognizer, adapted))
    assert all(after.score > earlier.score + 20 for earlier, after in zip(old, new, strict=True))
    assert torch.equal(recognizer.acoustic_model.means, before)


def word_errors(system, rows, **options):
    return jiwer.wer([row.text for row in rows], [result.text for result in system.recognize_batch(rows, **options)])


@pytest.fixture(scope="module")
def strangers(prepared):
    """For each of two speakers: a model of the other five, strings to adapt on, and strings to test on."""
    data, test = (read_manifest(prepared / f"fsdd/{split}.csv") for split in ("train", "test"))
    config = Config.load("digits", QUICK)
    with mock.patch.object(words, "choose_penalties", return_value={}):
        return [
            (
                train(config, [row for row in data if row.speaker != name][::3], data[:1]),
                [row for row in data if row.speaker == name][:20],
                [row for row in test if row.speaker == name],
            )
            for name in ("george", "jackson")
        ]


@pytest.mark.xdist_group("real")
@pytest.mark.parametrize(
    ("method", "supervised", "share"),
    [
        (None, True, 0.2),
        ("map", True, 0.2),
        ("mllr", True, 0.5),
        ("mllr-classes", True, 0.2),
        ("cmllr", True, 0.95),
        ("mllr+map", False, 0.6),
        ("cmllr+map", False, 0.6),
    ],
)
def test_adapting_leaves_a_share_of_a_new_voices_errors(strangers, method, supervised, share):
    before = after = 0
    for system, own, test in strangers:
        adapted = adapt(system, [row if supervised else replace(row, text=None) for row in own], method=method)
        before, after = before + word_errors(system, test), after + word_errors(adapted, test)
    assert after < share * before


@pytest.mark.xdist_group("real")
def test_fine_tuning_halves_the_errors_of_english_on_an_accent(prepared):
    own, test = (
        [row for row in read_manifest(prepared / f"fsdd/{split}.csv") if row.speaker == "nicolas"]
        for split in ("train", "test")
    )
    english, digits = load("english"), Grammar.loop(DIGITS)
    before, after = (word_errors(system, test, grammar=digits) for system in (english, adapt(english, own[:12])))
    assert after < before / 2
