import os
from dataclasses import replace

import numpy as np
import pytest
import soundfile
import torch

from tests.helpers import QUICK, SMALL_DIGITS
from union_torch import Config, load
from union_torch.data import DataError, write_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.training import corpus, train
from union_torch.training.em import EMTraining


@pytest.mark.usefixtures("untuned")
def test_the_likelihood_never_falls_in_twenty_iterations(few, monkeypatch):
    modules = []
    monkeypatch.setattr(EMTraining, "on_fit_end", lambda self: modules.append(self))
    train(Config.load("digits", QUICK | {"training.initial_iterations": 8, "training.iterations": 12}), few)
    steps = np.diff(modules[0].history)
    assert len(steps) == 19
    assert np.delete(steps, 7).min() > -1e-5  # Step 7 includes the split, which is no EM step.
    assert steps.sum() > 10


def test_a_seed_reproduces_a_run_and_leaves_the_callers_generator_alone(few, tmp_path):
    state = torch.get_rng_state()
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        train(Config.load("digits", QUICK), few, seed=seed).save(tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes() != (tmp_path / "c").read_bytes()
    assert torch.equal(state, torch.get_rng_state())


def test_three_frames_get_one_gaussian_of_five(few):
    scarce = replace(few[0], speaker="scarce", start=0.3, end=0.35)
    system = train(Config.load("speakers", {"model.gaussians": 5}), [*few, scarce])
    counts = dict(zip(system.labels, system.acoustic_model.log_weights.isfinite().sum(1).tolist(), strict=False))
    assert counts.pop("scarce") == 1
    assert set(counts.values()) == {5}
    assert system.acoustic_model.means.isfinite().all()


@pytest.mark.usefixtures("untuned")
def test_recordings_too_short_for_their_words_are_named(few):
    with pytest.warns(UserWarning, match=rf"1 of 26 recordings are too short .*{few[0].audio.name}"):
        train(Config.load("digits", QUICK), [*few, replace(few[0], end=0.1)], few)
    with pytest.raises(ValueError, match="every recording of the word 'rare' is too short"):
        train(Config.load("digits", QUICK), [*few, replace(few[0], text="rare", end=0.05)], few)


def test_any_vocabulary_as_isolated_words(few):
    named = [replace(row, text=f"voix-{row.speaker}-é") for row in few]
    system = train(Config.load("digits", QUICK | {"model.grammar": "isolated"}), named)
    assert all(len(result.words) == 1 for result in system.recognize_batch(named))
    assert system.labels == sorted({row.text for row in named})


@pytest.mark.usefixtures("untuned")
def test_setting_data_aside_never_takes_a_words_only_recording(few):
    for seed in range(3):
        system = train(
            Config.load("digits", QUICK | {"training.dev_share": 0.5}), [*few, replace(few[0], text="rare")], seed=seed
        )
        assert system.durations.view(-1)[: 11 * 9 * 32].view(11, -1).sum(1).all()


def test_all_problems_of_both_manifests_are_listed_before_training(few, tmp_path):
    soundfile.write(tmp_path / "nan.wav", np.full(999, np.nan), 8000, "FLOAT")
    write_manifest(tmp_path / "dev.csv", [replace(few[0], start=99.0)])
    (tmp_path / "train.csv").write_text(f"audio,text\n{few[0].audio},one\nlost.wav,two\nnan.wav,six\na,b,c\n")
    with pytest.raises(DataError) as error:
        train("digits", tmp_path / "train.csv", tmp_path / "dev.csv")
    causes = ["line 5: it has 3 cells", "lost.wav does not exist", "nan.wav holds NaN", "dev.csv, line 2"]
    assert all(cause in problem for cause, problem in zip(causes, error.value.problems, strict=True))


@pytest.mark.usefixtures("untuned")
def test_the_cache_serves_only_what_is_unchanged(few, tmp_path, monkeypatch):
    made, make = [], corpus.Corpus._make
    monkeypatch.setattr(corpus.Corpus, "_make", lambda *arguments: made.append(1) or make(*arguments))
    few[0], waveform = replace(few[0], audio=tmp_path / "own.wav"), few[0].read(8000)

    def run(samples, cache="cache", **changes):
        soundfile.write(few[0].audio, samples, 8000)
        os.utime(few[0].audio, (0, 0))
        made.clear()
        return train(Config.load("digits", QUICK | changes), few, few, cache=tmp_path / cache).acoustic_model.means

    first = run(waveform)
    assert torch.equal(run(waveform), first)
    assert not made
    assert torch.equal(run(waveform[::-1]), run(waveform[::-1], "fresh"))
    assert torch.equal(*(run(waveform, cache, **{"front_end.delta_window": 3}) for cache in ("cache", "fresher")))
    for path in (tmp_path / "cache").iterdir():
        path.write_bytes(path.read_bytes()[:100])
    assert torch.equal(run(waveform), first)


@pytest.mark.parametrize(
    "changes",
    [
        {"model.mixtures": "per-stream"},
        {"front_end.separate_deltas": False, "front_end.coefficients": 2, "scoring.default": "product"},
        {"front_end.kind": "subband-mfcc-and-filtered", "front_end.channels": 21, "scoring.default": "posterior"},
    ],
    ids=["a mixture for each stream", "bands alone", "cepstra and filtered"],
)
@pytest.mark.usefixtures("untuned")
def test_the_reviews_variants_train_save_and_recognise(speech, rows, changes, tmp_path):
    train(Config.load("digits", SMALL_DIGITS | {"training.speed_change": 0} | changes), speech / "train.csv").save(
        tmp_path / "model"
    )
    assert summarize(evaluate(load(tmp_path / "model"), rows), words=True)[0]["word_error_rate"] < 8


@pytest.mark.parametrize("environments", [False, True])
@pytest.mark.usefixtures("untuned")
def test_training_in_noise_helps_in_that_noise(speech, rows, recognizer, environments, tmp_path):
    config = Config.load(
        "digits", {"model.gaussians": 4, "training.speed_change": 0, "training.frames_per_gaussian": 20}
    )
    train(config, speech / "train.csv", noises=["white"], snrs_db=[5], environments=environments).save(
        tmp_path / "model"
    )
    options = {"scoring": ["product"], "noises": ["white"], "snrs_db": [5]}
    clean, noisy = summarize(
        evaluate(load(tmp_path / "model"), rows, compensation=["environment" if environments else "none"], **options),
        words=True,
    )
    assert max(clean["word_error_rate"], noisy["word_error_rate"]) < 15
    assert summarize(evaluate(recognizer, rows, **options), words=True)[1]["word_error_rate"] > 30
