import math

import numpy as np
import pytest
import soxr
import torch

import union_torch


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
