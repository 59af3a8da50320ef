"""Every way in gives the same answer."""

import traceback
from pathlib import Path

import numpy as np
import pytest
import torch

import union_torch
from union_torch.data import Noise
from union_torch.evaluation import inspect


@pytest.fixture
def recordings(rows):
    rng = np.random.default_rng(0)
    long = np.concatenate([part for row in rows * 2 for part in (row.read(8000), np.zeros(rng.integers(4000)))])
    long = long + Noise.parse("ringtone", 8000).draw(long, 0, 0, rng) * (long != 0)
    assert len(long) > 60 * 8000
    return {"long": long, "hiss": rng.normal(0, 1e-4, 24_000)}


@pytest.mark.parametrize("scoring", [None, "product", "multiband", "segment+adaptive"])
@pytest.mark.parametrize("kind", ["long", "hiss"])
def test_inspect_and_recognize_give_the_same_words(recognizer, recordings, kind, scoring):
    found = inspect(recognizer, recordings[kind], 8000, scoring=scoring)
    assert found.words == recognizer.recognize(recordings[kind], 8000, scoring=scoring).words
    assert bool(found.words) == (kind == "long")
    assert (np.diff(found.times) > 0).all()
    assert len(found.times) == pytest.approx(np.count_nonzero(recordings[kind]) / 128, rel=0.05)


def test_inspect_and_identify_give_the_same_speaker(identifier, recordings, tmp_path):
    for audio in recordings.values():
        found = inspect(identifier, audio, 8000)
        assert found.title.startswith(f"{identifier.identify(audio, 8000).speaker or ''}  (")
        found.draw(tmp_path / "picture.png")


def test_a_trace_holds_what_led_to_the_result(recognizer, rows):
    pipeline, waveform = recognizer.pipeline(detect=False), rows[0].read(8000)
    trace = pipeline.trace(rows[0])
    (batch,) = trace.batches
    assert [trace.result] == pipeline.run([rows[0]])
    with torch.inference_mode():
        assert torch.equal(batch.observation.features, recognizer.front_end(torch.tensor(waveform)[None])[0])
        torch.testing.assert_close(batch.scores, recognizer(torch.tensor(waveform)[None])[0])
    assert tuple(batch.orders[0].bincount(minlength=11).tolist()) == trace.result.order_counts


def test_options_are_checked_before_any_audio_is_read(recognizer, identifier):
    for system, options, message in [
        (recognizer, {"n_best": 0}, "n_best must be between"),
        (recognizer, {"stages": "louder"}, "unknown signal stage 'louder'"),
        (identifier, {"reject": 0.5}, "must be true or false"),
        (identifier, {"n_best": 2}, "for recognisers"),
    ]:
        with pytest.raises(ValueError, match=message):
            system.pipeline(**options).run([])


def microphones(rows, kind):
    """Speech between pauses of hiss and of digital silence, on three channels."""
    rng, speech = np.random.default_rng(0), rows[0].read(8000)
    speech = np.r_[np.zeros(12_000), speech, np.zeros(8000)]
    gains = {"alive": [1, 0.5, 0.8], "two dead": [0, 1, 0], "opposed": [1, -0.9, 0.01]}[kind]
    channels = np.array(gains)[:, None] * (speech + rng.normal(0, 0.003, (3, len(speech))))
    return np.pad(channels, [(0, 0), (2000, 0)]).astype(np.float32)


SOUND_OPTIONS = [
    {},
    {"channel": 2},
    {"channel": "union"},
    {"channel": "beamform"},
    {"enhance": True},
    {"stages": "dereverberate"},
    {"channel": 2, "stages": "nmf", "enhance": True},
    {"channel": "union", "stages": "dereverberate"},
]


@pytest.mark.parametrize("detect", [True, False])
@pytest.mark.parametrize("kind", ["alive", "two dead", "opposed"])
@pytest.mark.parametrize("options", SOUND_OPTIONS, ids=str)
def test_forward_and_recognize_give_the_model_the_same_sound(recognizer, rows, monkeypatch, options, kind, detect):
    heard, log_mel, channels = [], recognizer.front_end.log_mel, microphones(rows, kind)
    monkeypatch.setattr(recognizer.front_end, "log_mel", lambda *given: heard.append(given) or log_mel(*given))
    recognizer.recognize(channels, 8000, detect=detect, **options)
    expected, heard[:] = list(heard), []
    padded = torch.tensor(np.pad(channels, [(0, 0), (0, 900)], constant_values=0.5))[None]
    recognizer(padded, torch.tensor([channels.shape[1]]), detect=detect, **options)
    assert len(heard) == len(expected) == (3 if options.get("channel") == "union" else 1)
    for (waveforms, lengths), (reference, samples) in zip(heard, expected, strict=True):
        assert lengths == samples < channels.shape[1]
        torch.testing.assert_close(waveforms, reference, atol=1e-3, rtol=0)


def test_forward_keeps_every_frame_unless_it_is_told_to_detect(recognizer, rows):
    channels = torch.tensor(np.stack([microphones(rows, kind) for kind in ("alive", "two dead")]), requires_grad=True)
    scores, lengths = recognizer(channels)
    assert lengths.tolist() == [channels.shape[-1] // 128 - 1] * 2
    torch.testing.assert_close(scores, recognizer(torch.stack([channels[0].mean(0), channels[1, 1]]))[0])
    torch.testing.assert_close(recognizer(channels, channel=3)[0], recognizer(channels[:, 2])[0])
    with pytest.raises(ValueError, match="has no channel 4: it has 3"):
        recognizer(channels, channel=4)
    scores, lengths = recognizer(channels * torch.tensor([1, 0])[:, None, None], detect=True)
    assert lengths[0] > lengths[1] == 0
    scores[0].sum().backward()
    assert channels.grad[0].isfinite().all()
    assert channels.grad[0].any()
    assert not channels.grad[0, :, :8000].any()


def test_the_way_from_recognize_to_the_network_is_short(rows):
    english, stacks = union_torch.load("english"), []
    english.acoustic_model.register_forward_pre_hook(lambda *_: stacks.append(traceback.extract_stack()))
    english.recognize(rows[0], words="yes,no")
    package = str(Path(union_torch.__file__).parent)
    calls = [frame.name for frame in stacks[0] if frame.filename.startswith(package)]
    assert calls[0] == "recognize"
    assert len(calls) <= 8
