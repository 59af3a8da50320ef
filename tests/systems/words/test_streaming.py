from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import jiwer
import numpy as np
import pytest
import soxr
import torch

from tests.helpers import listen
from union_torch import load
from union_torch.data import Noise, read_audio
from union_torch.decoding import BeamSearch
from union_torch.systems.words.live.background import Background

RATE = 8000


@pytest.fixture
def talk(rows):
    """Five strings with pauses under a faint hiss, and the sample at which each starts."""
    parts = [np.r_[row.read(RATE), np.zeros(RATE + 700 * turn)] for turn, row in enumerate(rows[::4])]
    sound = np.concatenate([np.zeros(RATE), *parts])
    sound += Noise.parse("white", RATE).draw(sound, 35, 0, np.random.default_rng(0))
    return sound.astype(np.float32), np.cumsum([RATE, *map(len, parts[:-1])])


def test_each_utterance_comes_soon_with_the_words_and_times_of_a_file(recognizer, rows, talk):
    found = listen(recognizer.stream(RATE), talk[0], 800)
    assert [result.text for result, _ in found] == [row.text for row in rows[::4]]
    for (result, given), start, alone in zip(found, talk[1], recognizer.recognize_batch(rows[::4]), strict=True):
        expected = [start / RATE + word.start for word in alone.words]
        assert [word.start for word in result.words] == pytest.approx(expected, abs=0.1)
        assert given / RATE - (start / RATE + alone.words[-1].end) < 0.8


def test_a_faint_hiss_is_not_taken_for_talk_that_must_be_watched(recognizer, rows, monkeypatch):
    sound = np.concatenate([np.r_[row.read(RATE), np.zeros(RATE)] for row in rows])
    sound += np.random.default_rng(0).normal(0, sound.std() / 100, len(sound))
    monkeypatch.setattr(Background, "heard_talk", lambda *_: pytest.fail("it heard talk"))
    assert [result.text for result, _ in listen(recognizer.stream(RATE), sound, 800)] == [row.text for row in rows]


@pytest.mark.parametrize(("rate", "options"), [(8000, {"n_best": 2}), (44_100, {"reject": True})])
def test_the_size_and_type_of_chunks_change_nothing(recognizer, talk, rate, options):
    samples = (soxr.resample(talk[0][: 8 * RATE], RATE, rate) * 2**14).astype(np.int16)
    stream = recognizer.stream(rate, **options)
    expected = stream.accept(samples) + stream.finish()
    assert len(expected) >= 2
    floats = samples / 2**15
    for form, size in ((samples, 37), (floats, 4096), (torch.tensor(floats), 1601), (samples.tobytes(), 2000)):
        assert [result for result, _ in listen(stream, form, size)] == expected


def test_partial_results_grow_and_change_nothing(recognizer, rows):
    row, stream = max(rows, key=lambda row: len(row.text)), recognizer.stream()
    sound, partials, results = np.pad(row.read(RATE), RATE), [], []
    for at in range(0, len(sound), 800):
        results += stream.accept(sound[at : at + 800])
        partials.append(stream.partial.split())
    assert results == recognizer.stream().accept(sound)
    assert partials[0] == partials[-1] == []
    assert row.text.split()[:2] in partials or row.text.split()[:3] in partials
    assert len(max(partials, key=len)) >= len(row.text.split()) - 1


def partials_of(stream, sound, size, every=1):
    """The text after each 4,000 samples. It is asked for after every few chunks too."""
    texts = []
    for turn, at in enumerate(range(0, len(sound), size), 1):
        stream.accept(sound[at : at + size])
        texts += [stream.partial] if not (at + size) % 4000 else []
        _ = turn % every or stream.partial
    return texts


@pytest.mark.parametrize(
    "options", [{}, {"scoring": "adaptive", "compensation": "bpc"}, {"stages": "union"}, {"detect": False}]
)
def test_partial_results_depend_neither_on_the_chunks_nor_on_when_they_are_read(recognizer, rows, talk, options):
    sound = talk[0][: 7 * RATE]
    texts = partials_of(recognizer.stream(**options), sound, 4000)
    assert rows[0].text in texts
    assert texts == partials_of(recognizer.stream(**options), sound, 200, every=3)


def test_partial_results_score_and_search_each_frame_once_from_a_bounded_history(recognizer, rows, monkeypatch):
    speech, stream = np.concatenate([row.read(RATE)[1000:] for row in rows])[: 12 * RATE], recognizer.stream()
    engine, counts = stream._pipeline.engine, defaultdict(list)

    def spy(owner, name, count):
        call = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: counts[name].append(count(*given)) or call(*given))

    monkeypatch.setattr(stream._listener, "_matcher", None)  # It would look for the end of a command, at its own cost.
    spy(engine, "observe", lambda waveforms, _: waveforms.shape[1])
    spy(engine.scorer, "frames", lambda observation: observation.features.shape[1])
    spy(BeamSearch, "step", lambda _, __, emissions: emissions.shape[1])
    text = partials_of(stream, speech, 800)[-1]
    assert len(text.split()) > 12
    assert 0.8 * len(speech) < 128 * sum(counts["frames"]) == 128 * sum(counts["step"]) <= len(speech)
    assert max(counts["observe"]) < 3 * RATE


def test_english_gives_partial_results(real_data):
    paths = sorted((real_data / "speech-commands" / "left").iterdir())[:5]
    stream, words = load("english").stream(16_000, words=["left", "right", "stop"]), []
    for sound in (np.pad(read_audio(path, 16_000)[0], 8000) for path in paths):
        words.append([text for text in partials_of(stream, sound, 800) if text][-1])
        stream.finish()
    assert words == ["left"] * 5


def test_it_waits_for_the_rest_of_a_phrase(recognizer, rows):
    first, second = rows[0], rows[1]
    sound = np.concatenate([first.read(RATE), np.zeros(RATE // 2), second.read(RATE), np.zeros(RATE)])
    assert [result.text for result in recognizer.stream().accept(sound)] == [first.text, second.text]
    whole = f"{first.text} {second.text}"
    assert [result.text for result in recognizer.stream(words=[whole]).accept(sound)] == [whole]


@pytest.mark.parametrize("detect", [True, False])
def test_speech_with_no_pause_is_cut_and_memory_stays_flat(recognizer, rows, detect):
    speech = np.concatenate([row.read(RATE)[1000:] for row in rows * 2])
    sound = np.r_[speech, np.random.default_rng(0).normal(0, 1e-3, 40 * RATE * detect)]
    stream, results, held = recognizer.stream(detect=detect), [], []
    for at in range(0, len(sound), RATE):
        results += stream.accept(sound[at : at + RATE])
        held.append(
            sum(map(len, stream._sound._chunks)) + stream._listener._step * len(stream._listener._track._log_odds)
        )
    results += stream.finish()
    assert max(held) < 35 * RATE < len(speech)
    assert held[-1] < 5 * RATE or not detect
    heard = " ".join(result.text for result in results)
    assert jiwer.wer(" ".join(row.text for row in rows * 2), heard) < (0.05 if detect else 0.12)
    starts = [word.start for result in results for word in result.words]
    assert starts == sorted(starts)


def test_streams_share_a_model(recognizer, talk):
    sounds = [talk[0][start - 4000 :][: 6 * RATE] for start in talk[1]]
    expected = [listen(recognizer.stream(), sound, 800) for sound in sounds]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda sound: listen(recognizer.stream(), sound, 800), sounds)) == expected


@pytest.mark.parametrize("channel", [2, "union", None])
def test_channels(recognizer, rows, channel):
    speech = np.pad(rows[0].read(RATE), RATE)
    found = listen(recognizer.stream(channel=channel), np.c_[0 * speech, speech], 801)
    assert [result.text for result, _ in found] == [rows[0].text]


def test_a_bad_chunk_is_refused_and_the_stream_goes_on(recognizer, rows):
    stream, speech = recognizer.stream(), rows[0].read(RATE)
    assert stream.finish() == stream.accept([]) == stream.accept(speech[:10]) == []
    faults = {"NaN": [np.nan], "1 channels": np.zeros((5, 3)), "must be numbers": "loud", "whole 16-bit": b"abc"}
    for message, chunk in faults.items():
        with pytest.raises(ValueError, match=message):
            stream.accept(chunk)
    assert [result.text for result in stream.accept(speech[10:]) + stream.finish()] == [rows[0].text]
    with pytest.raises(ValueError, match="sample rate of 16 Hz"):
        recognizer.stream(16)
    with pytest.raises(ValueError, match="unknown word"):
        recognizer.stream(words="hello")
