"""The same speech gives the same words, however it was recorded and stored."""

import shutil
import subprocess

import jiwer
import numpy as np
import pytest
import soundfile
import soxr
import torch
from scipy.signal import lfilter

RNG = np.random.default_rng(0)
HISS = RNG.normal(0, 0.05, 200_000)
LOUD = [HISS, lfilter([0.2], [1, -0.98], HISS[:30_000]), HISS[:9000] / 20 + 0.2 * np.sin(np.arange(9000) * np.pi / 40)]


@pytest.fixture
def said(rows):
    row = max(rows, key=lambda row: len(row.text))
    waveform = row.read(8000)
    return 0.8 * waveform / np.abs(waveform).max(), row.text


@pytest.mark.parametrize(
    ("container", "subtype", "rate"),
    [
        *(("WAV", subtype, 8000) for subtype in ("PCM_U8", "PCM_24", "PCM_32", "FLOAT", "DOUBLE", "ULAW", "ALAW")),
        ("WAVEX", "PCM_24", 96_000),
        ("FLAC", "PCM_16", 22_050),
        ("OGG", "VORBIS", 44_100),
        ("OGG", "OPUS", 48_000),
        ("MP3", "MPEG_LAYER_III", 44_100),
        ("AIFF", "PCM_16", 11_025),
        ("NIST", "PCM_16", 20_000),
        ("NIST", "ULAW", 8000),
    ],
)
def test_formats_go_by_content(recognizer, said, tmp_path, container, subtype, rate):
    waveform = np.pad(soxr.resample(said[0], 8000, rate), 2 * rate)
    soundfile.write(tmp_path / "speech.raw", waveform, rate, subtype, format=container)
    assert recognizer.recognize(tmp_path / "speech.raw").text == said[1]


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="M4A needs ffmpeg")
def test_m4a_with_an_awkward_name(recognizer, said, tmp_path):
    soundfile.write(tmp_path / "speech.wav", said[0], 8000)
    subprocess.run(["ffmpeg", "-v", "error", "-i", "speech.wav", "-ar", "44100", "a.m4a"], cwd=tmp_path, check=True)
    assert recognizer.recognize((tmp_path / "a.m4a").rename(tmp_path / "-i $(x):y.wav")).text == said[1]


CHANGES = {
    "one dead channel": lambda x: np.c_[0 * x + 0.2, x],
    "opposite polarity": lambda x: np.c_[x, -x],
    "DC offset": lambda x: x / 4 + 0.5,
    "floats in the 16-bit range": lambda x: x * 2**15,
    "clipping": lambda x: np.clip(2 * x, -1, 1),
    "dither around": lambda x: np.pad(x, 40_000) + RNG.integers(-1, 2, len(x) + 80_000) / 2**15,
    "room tone around": lambda x: np.r_[RNG.normal(0, x[:800].std(), 40_000), x, RNG.normal(0, x[:800].std(), 40_000)],
    "int16": lambda x: (x * 2**15).astype(np.int16),
    "16 bits in int64": lambda x: (x * 2**15).astype(np.int64),
    "int32 tensor": lambda x: torch.tensor(x * 2**31).int(),
    "bfloat16 tensor": lambda x: torch.tensor(x).bfloat16(),
    "list": lambda x: x.tolist(),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_faults_of_recording(recognizer, said, change):
    assert recognizer.recognize(change(said[0]), 8000).text == said[1]


def test_each_side_of_a_call(recognizer, rows, tmp_path):
    sides = [row.read(8000) for row in rows[:2]]
    soundfile.write(tmp_path / "call.wav", np.stack([np.pad(side, (0, 60_000 - len(side))) for side in sides], 1), 8000)
    assert [recognizer.recognize(tmp_path / "call.wav", channel=side).text for side in (1, 2)] == [
        row.text for row in rows[:2]
    ]
    with pytest.raises(ValueError, match="no channel 3: it has 2"):
        recognizer.recognize(tmp_path / "call.wav", channel=3)


def test_word_times_count_the_digital_silence(recognizer, said):
    plain = recognizer.recognize(said[0], 8000).words
    twice = recognizer.recognize(np.r_[np.zeros(24_000), said[0], np.zeros(16_000), said[0]], 8000).words
    expected = [word.start + delay for delay in (3, 5 + len(said[0]) / 8000) for word in plain]
    assert [word.start for word in twice] == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize("scoring", [None, "product", "posterior"])
@pytest.mark.parametrize(
    "silence",
    [
        np.zeros(500),
        np.zeros(200_000),
        np.full(9000, 0.3),
        RNG.normal(0, 1e-4, 24_000),
        RNG.integers(-1, 2, 9000),
        *LOUD,
    ],
    ids=["short", "long", "constant", "hiss", "dither", "loud hiss", "rumble", "hum"],
)
def test_silence_gives_no_words_and_no_speaker(recognizer, identifier, silence, scoring):
    assert recognizer.recognize(silence, 8000, scoring=scoring).words == ()
    assert identifier.identify(silence, 8000, scoring=scoring).speaker is None


def test_a_long_recording_goes_in_bounded_windows_and_keeps_its_words_and_times(recognizer, rows, monkeypatch):
    strings = [row.read(8000) for row in rows * 2]
    starts = np.cumsum([0, *map(len, strings)]) / 8000
    expected = [
        (word.word, start + word.start)
        for start, result in zip(starts, recognizer.recognize_batch(strings, 8000), strict=False)
        for word in result.words
    ]
    widths, log_mel = [], recognizer.front_end.log_mel
    monkeypatch.setattr(recognizer.front_end, "log_mel", lambda x, n: widths.append(x.shape[1]) or log_mel(x, n))
    found = recognizer.recognize(np.concatenate(strings), 8000)
    assert max(widths) < 10 * 8000 < 60 * 8000 < sum(map(len, strings))
    assert jiwer.wer(" ".join(word for word, _ in expected), found.text) < 0.02
    assert np.median([min(abs(word.start - start) for word in found.words) for _, start in expected]) < 0.02
