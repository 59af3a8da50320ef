from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import speak
from union_torch import Config
from union_torch.data import read_manifest
from union_torch.training import adapt, enroll, train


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
