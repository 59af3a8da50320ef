import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
import torch

from union_torch import Config, SpeechDetector
from union_torch.cli import main
from union_torch.data import Noise, Utterance, read_audio, read_manifest
from union_torch.functional.spectra import tracked_minimum
from union_torch.nn import LogMel, NoiseEstimate
from union_torch.systems.sound import detector
from union_torch.systems.sound.segments import Segments, bridged, runs
from union_torch.training import train

RATE = 8000


@pytest.fixture
def scene(rows):
    """Two strings among long pauses, with a ring tone and a hiss throughout, and when each string is said."""
    rng, strings = np.random.default_rng(0), [rows[index].read(RATE) for index in (0, 7)]
    sound = np.r_[np.zeros(3 * RATE), strings[0], np.zeros(4 * RATE), strings[1], np.zeros(2 * RATE)]
    sound += Noise.parse("ringtone", RATE).draw(sound, 5, 0, rng) + Noise.parse("white", RATE).draw(sound, 20, 0, rng)
    first, second = (len(string) / RATE for string in strings)
    return sound.astype(np.float32), [(3, 3 + first), (7 + first, 7 + first + second)]


@pytest.mark.parametrize(("rate", "gain"), [(8000, 1), (8000, 1e-4), (11_025, 1), (48_000, 30)])
def test_speech_is_found_at_any_rate_and_level(scene, rate, gain):
    found = SpeechDetector().detect(gain * soxr.resample(scene[0], RATE, rate), rate)
    np.testing.assert_allclose(found, scene[1], atol=0.35)


def test_windows_and_batches_change_nothing(scene, monkeypatch):
    sounds = [scene[0][None, :size] for size in (100, 256, 300, 5000, 30_001, None)]
    alone = [SpeechDetector().log_odds([sound], RATE)[0] for sound in sounds]
    assert [len(own) for own in alone[:4]] == [0, 1, 1, 10]
    monkeypatch.setattr(detector, "_WINDOW_STEPS", 37)
    for found, expected in zip(SpeechDetector().log_odds(sounds, RATE), alone, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_sliding_window_reuses_only_the_spectra_that_still_hold(seed):
    rng, cpu, step = np.random.default_rng(seed), torch.device("cpu"), SpeechDetector.step(8000)
    sound = (rng.normal(size=(2, 100 * step)) * rng.lognormal(size=100).repeat(step)).astype(np.float32)
    live, start, stop = detector.LiveOdds(cpu, 8000), 0, step
    for _ in range(30):
        stop, sound = stop + rng.integers(3 * step), sound * np.float32(rng.choice([1, 1, 1, 9]))
        start = min(start + step * rng.integers(3), stop // step * step)
        window = sound[:, start:stop]
        assert live(window, start, 0) == pytest.approx(detector.LiveOdds(cpu, 8000)(window, 0, 0), abs=1e-3)


def test_a_recogniser_hears_only_the_speech_and_keeps_its_times(recognizer, rows, scene):
    trace = recognizer.pipeline().trace(scene[0], RATE)
    assert trace.result.text == f"{rows[0].text} {rows[7].text}"
    np.testing.assert_allclose(trace.segments.spans / RATE, scene[1], atol=0.5)
    assert trace.result.words[-1].end == pytest.approx(scene[1][1][1], abs=0.3)
    everything = recognizer.pipeline(detect=False).trace(scene[0], RATE)
    assert everything.segments.spans.tolist() == [[0, len(scene[0])]]


def test_tones_and_bangs_give_no_words_and_no_speaker(recognizer, identifier):
    from union_torch.training.phones.generated_noise import random_sound

    sounds = [random_sound(3 * RATE, RATE, np.random.default_rng([99, seed])) for seed in range(30)]
    assert not any(result.words for result in recognizer.recognize_batch(sounds, RATE))
    assert not any(result.speaker for result in identifier.identify_batch(sounds, RATE))
    assert any(result.words for result in recognizer.recognize_batch(sounds, RATE, detect=False))


def test_one_good_microphone_is_enough(recognizer, rows):
    speech = rows[0].read(RATE)
    channels = np.stack([np.random.default_rng(0).normal(0, 30 * speech.std(), len(speech)), speech])
    assert len(recognizer.pipeline(channel="union").trace(channels, RATE).segments.spans) == 1


def test_a_model_of_other_sounds_turns_it_off(tmp_path):
    rng, rows = np.random.default_rng(0), []
    for index, (word, hz) in enumerate([("low", 500), ("high", 1500)] * 8):
        tone = np.pad(np.sin(2 * np.pi * hz * np.arange(3000) / RATE), 1500) / 2 + rng.normal(0, 0.003, 6000)
        soundfile.write(tmp_path / f"{index}.wav", tone, RATE)
        rows.append(Utterance(tmp_path / f"{index}.wav", word))
    config = Config.load("digits-fullband", {"model.gaussians": 1, "model.grammar": "isolated", "gradient.epochs": 0})
    with pytest.warns(UserWarning, match="no speech was detected in 1[0-9] of"):
        system = train(config, rows)
    assert [result.text for result in system.recognize_batch(rows[:2])] == ["low", "high"]


def test_the_command(scene, tmp_path, capsys):
    soundfile.write(path := tmp_path / "scene.wav", scene[0] / 2, RATE)
    assert main(["detect", str(path), str(tmp_path / "absent.wav"), "--json"]) == 1
    out, err = capsys.readouterr()
    np.testing.assert_allclose(json.loads(out)["speech"], scene[1], atol=0.35)
    assert "absent.wav does not exist" in err
    assert main(["detect", str(path), "--pause", "6"]) == 0
    assert capsys.readouterr().out.split("\t")[1].count("-") == 1
    assert main(["detect", str(path), "--threshold", "1.5"]) == 1
    assert "detection.threshold must be less than" in capsys.readouterr().err


@pytest.mark.xdist_group("real")
def test_real_sounds_and_real_digits(real_data, prepared, monkeypatch):
    monkeypatch.syspath_prepend(recipes := Path(__file__).parents[3] / "recipes")
    sounds = runpy.run_path(str(recipes / "speech_detector.py"))["split_sounds"](real_data)["test"]
    finder = SpeechDetector()
    assert np.mean([not finder.detect(read_audio(path, RATE)[0][: 5 * RATE], RATE) for path in sounds]) > 0.9
    noise, rng = Noise.parse(str(real_data / "noise/band"), RATE), np.random.default_rng(0)
    strings = [row.read(RATE) for row in read_manifest(prepared / "fsdd/test.csv")[::5]]
    assert all(finder.detect(string + noise.draw(string, 0, turn, rng), RATE) for turn, string in enumerate(strings))


@pytest.mark.parametrize("seed", range(20))
def test_spans_against_masks(seed):
    def mask(spans):
        return np.array([any(first <= place < after for first, after in spans) for place in range(40)])

    one, other = np.random.default_rng(seed).random((2, 40)) < seed / 19
    assert (mask(runs(one)) == one).all()
    assert Segments(runs(one)).within(runs(other)).spans.tolist() == runs(one & other).tolist()
    filled = [one[max(0, place - 1) : place + 1].any() and one[place : place + 2].any() for place in range(40)]
    assert mask(bridged(runs(one), 2)).tolist() == filled


@pytest.mark.parametrize(("frames", "smoothing", "window"), [(1, 8, 96), (50, 1, 1), (50, 3, 7), (200, 8, 96)])
def test_the_tracked_minimum_against_loops(frames, smoothing, window):
    log_mel = 3 * torch.randn(2, frames, 3, dtype=torch.float64)
    means = torch.stack([log_mel[:, max(0, t + 1 - smoothing) : t + 1].exp().mean(1) for t in range(frames)], 1)
    expected = torch.stack([means[:, max(0, t + 1 - window) : t + 1].amin(1) for t in range(frames)], 1)
    torch.testing.assert_close(tracked_minimum(log_mel, smoothing, window), expected.log())


def test_minimum_statistics_are_unbiased_and_follow_a_step():
    front_end = LogMel(normalize_level=False)
    log_mel, lengths = front_end.log_mel(
        torch.randn(1, 60 * RATE) * torch.tensor([0.1, 1]).repeat_interleave(30 * RATE)
    )
    found, half = NoiseEstimate.minimum(front_end, log_mel, lengths).log_power[0], log_mel.shape[1] // 2
    truth = log_mel[0, half + 2 :].exp().mean(0).log()
    assert (found[half + 94 :].mean(0) - truth).abs().max() < 0.3
    assert (found[:half].mean(0) - truth + np.log(100)).abs().max() < 0.3
    assert (found[half + 60] - truth).mean().abs() < 0.3


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        ([10, 50, 90], [10, 50, 90]),
        ([95, 150, 195], [1100, 1150, 1195]),
        ([20, 50, 104], [20, 50, 100]),
        ([150, 200, 260], [1150, 1220, 1280]),
    ],
)
def test_a_word_does_not_reach_over_a_long_cut_for_a_sliver(word, expected):
    segments = Segments(np.array([[0, 100], [1100, 1200], [1220, 1400]]))
    assert segments.restore_word(word) == expected


def test_a_recogniser_also_hears_a_likely_word_near_a_sure_one():
    log_odds = np.full(120, -5.0)
    log_odds[10:14], log_odds[24:30], log_odds[40:44], log_odds[100:104] = 1, 6, -1, 1
    assert SpeechDetector().stretches(log_odds, 8000).tolist() == [[24, 30]]
    assert SpeechDetector().stretches(log_odds, 8000, lenient=True).tolist() == [[10, 14], [24, 30]]
