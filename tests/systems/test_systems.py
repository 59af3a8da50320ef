import json
import math

import numpy as np
import pytest
import soxr
import torch
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import union_torch


def test_speakers_are_ranked(identifier, rows):
    results = identifier.identify_batch(rows)
    assert sum(result.speaker == row.speaker for result, row in zip(results, rows, strict=True)) >= 18
    scores = [candidate.score for candidate in results[0].ranking]
    assert len(scores) == 4
    assert scores == sorted(scores, reverse=True)


def test_a_batch_equals_its_members(recognizer, rows):
    for row, together in zip(rows[:6], recognizer.recognize_batch(rows[:6]), strict=True):
        alone = recognizer.recognize(row.audio)
        assert alone.words == together.words
        assert alone.score == pytest.approx(together.score, rel=1e-4)


def test_word_times_cover_the_speech_and_follow_a_delay(recognizer, rows):
    waveform = rows[0].read(8000)
    loud = np.flatnonzero(np.abs(waveform) > 0.01) / 8000
    words = recognizer.recognize(waveform, 8000).words
    assert (words[0].start, words[-1].end) == pytest.approx((loud[0], loud[-1]), abs=0.1)
    delayed = recognizer.recognize(np.r_[np.tile(waveform[:1024], 5), waveform], 8000).words
    assert [word.start - 0.64 for word in delayed] == pytest.approx([word.start for word in words], abs=0.035)


def test_files_arrays_and_tensors_at_any_level_agree(recognizer, rows):
    waveform = rows[0].read(8000)
    forms = [
        (str(rows[0].audio), None),
        (torch.tensor(waveform)[None] * 10, 8000),
        (soxr.resample(waveform, 8000, 44_100) / 10, 44_100),
    ]
    assert {recognizer.recognize(*form).text for form in forms} == {rows[0].text}


def test_frame_scores_are_differentiable_down_to_the_waveform(recognizer, rows):
    waveform = torch.tensor(rows[0].read(8000), requires_grad=True)
    scores, lengths = recognizer(waveform[None])
    assert scores.shape == (1, lengths[0], recognizer.lexicon.num_columns)
    scores[..., 0].sum().backward()
    assert waveform.grad.isfinite().all()
    assert waveform.grad.any()


def test_too_short_for_any_word_is_marked():
    system = union_torch.Recognizer(union_torch.Config.load("digits", {"model.grammar": "isolated"}), ["a"])
    result = system.recognize(torch.randn(400), 8000, detect=False)
    assert (result.text, result.score, result.has_path) == ("", -math.inf, False)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"audio": np.zeros(100)}, "lasts 12.5 ms, which is shorter than one frame"),
        ({"audio": np.zeros((2, 2, 999))}, "must be numbers shaped"),
        ({"sample_rate": None}, "needs its sample_rate"),
        ({"scoring": "posterier"}, "did you mean 'posterior'"),
        ({"scoring": "union"}, "needs an order"),
        ({"scoring": "union", "order": 10}, "between 0 and 9"),
        ({"scoring": "product", "order": 1}, "takes no order"),
    ],
)
def test_bad_arguments_are_named(recognizer, arguments, message):
    with pytest.raises(ValueError, match=message):
        recognizer.recognize(**{"audio": np.ones(999), "sample_rate": 8000} | arguments)


def test_saving_a_loaded_model_gives_the_same_file(recognizer, digits_model, tmp_path):
    recognizer.save(tmp_path / "copy")
    assert (tmp_path / "copy").read_bytes() == digits_model.read_bytes()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "has format 99.*upgrade"),
        ({"format_version": None}, "not a union_torch model"),
        ({"labels": ["a"]}, "not a valid model"),
        ({"labels": list(range(10))}, "not a valid model: its labels"),
        ({"config": {"model": {"states": 1000, "gaussians": 4096}}}, "the limit is 250,000,000"),
    ],
)
def test_wrong_metadata_is_refused(digits_model, tmp_path, change, message):
    with safe_open(digits_model, "pt") as file:
        metadata = json.loads(file.metadata()["union_torch"])
    save_file(load_file(digits_model), tmp_path / "model", {"union_torch": json.dumps(metadata | change)})
    with pytest.raises(ValueError, match=message):
        union_torch.load(tmp_path / "model")


def test_truncated_and_pickled_files_are_refused(digits_model, tmp_path):
    (tmp_path / "cut").write_bytes(digits_model.read_bytes()[:-10])
    torch.save({}, tmp_path / "pickle")
    for name in ("cut", "pickle"):
        with pytest.raises(ValueError, match=f"{name} is not a model file, or is cut short"):
            union_torch.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_model(recognizer, tmp_path, monkeypatch):
    def fail(_):
        raise OSError("disk full")

    (tmp_path / "model").write_bytes(b"old")
    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        recognizer.save(tmp_path / "model")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_a_model_with_nan_in_it_is_refused(recognizer, tmp_path):
    recognizer.acoustic_model.means.data[3, 0, 0] = math.nan
    recognizer.save(tmp_path / "model")
    with pytest.raises(ValueError, match=r"acoustic_model\.means holds NaN"):
        union_torch.load(tmp_path / "model")
