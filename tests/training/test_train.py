from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import SMALL_DIGITS
from union_torch import Config
from union_torch.data import Utterance, read_manifest
from union_torch.training import pipeline, train
from union_torch.training.em import EMTraining

QUICK = {**SMALL_DIGITS, "training.initial_iterations": 3, "training.iterations": 1, "training.speed_change": 0}


@pytest.fixture
def rows(speech):
    return read_manifest(speech / "train.csv")[::4]


@pytest.fixture
def _untuned(monkeypatch):
    monkeypatch.setattr(pipeline, "choose_penalties", lambda *_: {})


@pytest.mark.usefixtures("_untuned")
def test_the_likelihood_never_falls_in_twenty_iterations(rows, monkeypatch):
    modules = []
    monkeypatch.setattr(EMTraining, "on_fit_end", lambda self: modules.append(self))
    train(Config.load("digits", QUICK | {"training.initial_iterations": 8, "training.iterations": 12}), rows)
    steps = np.diff(modules[0].history)
    assert len(steps) == 19
    assert np.delete(steps, 7).min() > -1e-5  # Step 7 includes the split, which is no EM step.
    assert steps.sum() > 10


def test_a_seed_reproduces_a_run_and_leaves_the_callers_generator_alone(rows, tmp_path):
    state = torch.get_rng_state()
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(Config.load("digits", QUICK), rows, seed=seed).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes() != (tmp_path / "c").read_bytes()
    assert torch.equal(state, torch.get_rng_state())


def test_three_frames_get_one_gaussian_of_five(rows):
    scarce = replace(rows[0], speaker="scarce", start=0.3, end=0.35)
    system = train(Config.load("speakers", {"model.gaussians": 5}), [*rows, scarce])
    counts = dict(zip(system.labels, system.gmm.log_weights.isfinite().sum(1).tolist(), strict=True))
    assert counts.pop("scarce") == 1
    assert set(counts.values()) == {5}
    assert system.gmm.means.isfinite().all()


@pytest.mark.usefixtures("_untuned")
def test_recordings_too_short_for_their_words_are_named(rows):
    with pytest.warns(UserWarning, match=rf"1 of 26 recordings are too short .*{rows[0].audio.name}"):
        train(Config.load("digits", QUICK), [*rows, replace(rows[0], end=0.1)], rows)
    with pytest.raises(ValueError, match="every recording of the word 'rare' is too short"):
        train(Config.load("digits", QUICK), [*rows, replace(rows[0], text="rare", end=0.05)], rows)


def test_any_vocabulary_as_isolated_words(rows):
    named = [replace(row, text=f"voix-{row.speaker}-é") for row in rows]
    system = train(Config.load("digits", QUICK | {"model.grammar": "isolated"}), named)
    assert all(len(result.words) == 1 for result in system.recognize_batch(named))
    assert system.labels == sorted({row.text for row in named})


def test_setting_data_aside_never_takes_a_words_last_recording():
    rows = [Utterance(f"{index}.wav", "common") for index in range(20)] + [Utterance("rare.wav", "rare common")]
    for seed in range(20):
        kept, aside = pipeline._set_aside(rows, 0.4, seed)
        assert rows[-1] in kept
        assert (len(kept), len(aside)) == (12, 9)
