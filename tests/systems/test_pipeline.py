"""Every way in gives the same answer."""

import numpy as np
import pytest
import torch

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
    torch.testing.assert_close(batch.observation.features, recognizer.front_end(torch.tensor(waveform)[None])[0])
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
