import numpy as np
import pytest
import soundfile
import torch

from union_torch import load
from union_torch.data import Noise, Utterance, read_manifest
from union_torch.training import enroll, train


def test_speakers_are_ranked(speech, rows):
    results = train("speakers", speech / "train.csv").identify_batch(rows)
    assert sum(result.speaker == row.speaker for result, row in zip(results, rows, strict=True)) >= 19
    scores = [candidate.score for candidate in results[0].ranking]
    assert len(scores) == 4
    assert scores == sorted(scores, reverse=True)


def test_a_threshold_of_your_own_is_compared_with_the_margin(identifier, rows):
    margin = identifier.identify(rows[0], reject=True).margin
    assert [identifier.identify(rows[0], threshold=margin + step).speaker for step in (-0.01, 0.01)] == [
        rows[0].speaker,
        None,
    ]
    assert [identifier.verify(rows[0], rows[0].speaker, threshold=own).accepted for own in (-9, 99)] == [True, False]


def test_a_removed_speaker_leaves_the_others_as_they_were(identifier, rows, tmp_path):
    identifier.without(["f1", "m2"]).save(tmp_path / "fewer")
    before, after = (
        {one.speaker: one.score for one in own.identify(rows[0], scoring="product").ranking}
        for own in (identifier, load(tmp_path / "fewer"))
    )
    assert after == pytest.approx({name: before[name] for name in ("f2", "m1")}, abs=1e-4)
    assert len(identifier.labels) == 4


@pytest.mark.parametrize("sound", ["silence", "ringtone", "white"])
def test_nobody_is_made_of_a_file_with_no_speech(rows, tmp_path, sound):
    rng, background = np.random.default_rng(0), load("speaker-background")
    noise = np.zeros(80_000) if sound == "silence" else Noise.parse(sound, 8000).sources[0](80_000, rng) / 9
    soundfile.write(tmp_path / "empty.wav", noise, 8000)
    with pytest.raises(ValueError, match=r"empty\.wav holds no speech, so 'Cy' cannot be enrolled"):
        enroll(background, [Utterance(tmp_path / "empty.wav", speaker="Cy"), *rows[:5]])
    with pytest.warns(UserWarning, match=r"empty\.wav holds no speech, and is left out"):
        with_it = enroll(background, [Utterance(tmp_path / "empty.wav", speaker=rows[0].speaker), *rows[:5]])
    assert torch.equal(with_it.gmm.means, enroll(background, rows[:5]).gmm.means)


@pytest.mark.xdist_group("real")
def test_the_cohort_turns_away_strangers_who_share_the_microphone(prepared):
    heard = {row.audio.parent.name for row in read_manifest(prepared / "an4/words/train.csv")}
    known, tests = (
        [row for row in read_manifest(prepared / f"an4/speakers/{split}.csv") if row.audio.parent.name not in heard]
        for split in ("train", "test")
    )
    three = sorted({row.speaker for row in known})[1::6][:3]
    system = enroll(load("speaker-background"), [row for row in known if row.speaker in three])
    members, strangers = ([row for row in tests if (row.speaker in three) == side] for side in (True, False))
    assert [own.speaker for own in system.identify_batch(members, reject=True)] == [row.speaker for row in members]
    assert [system.verify(members[0], name).accepted for name in three] == [
        name == members[0].speaker for name in three
    ]
    with_cohort = sum(own.rejected for own in system.identify_batch(strangers, reject=True))
    system.thresholds = {name: (claim, least + 1e-6) for name, (claim, least) in system.thresholds.items()}
    without = sum(own.rejected for own in system.identify_batch(strangers, reject=True))  # Its own thresholds now.
    assert with_cohort > max(without, 0.8 * len(strangers))
