import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr
import torch

import union_torch
from union_torch import Config
from union_torch.cli import main
from union_torch.data import Noise, read_audio
from union_torch.evaluation import evaluate, inspect, summarize
from union_torch.systems.enhancement.files import enhance_file
from union_torch.systems.model.file import BUILT_IN
from union_torch.systems.sound.crossfade import in_windows
from union_torch.training import train


@pytest.fixture
def enhancer():
    return union_torch.load("speech-enhancer")


def snr(clean, heard):
    return 10 * np.log10(np.square(clean).sum() / np.square(np.asarray(heard) - clean).sum())


def ringing(speech, rate, snr_db=-5):
    return speech + Noise.parse("ringtone", rate).draw(speech, snr_db, 0, np.random.default_rng(0))


@pytest.fixture(scope="module")
def voices(real_data):
    folders = sorted((real_data / "librispeech" / "test-clean").iterdir())[::8]
    return [read_audio(min(folder.glob("*/*-0001.*")), 16_000)[0][:96_000] for folder in folders]


@pytest.mark.parametrize("rates", [(16_000, 16_000), (8000, 8000), (8000, 16_000), (16_000, 44_100)], ids=str)
def test_a_ring_goes_and_clean_speech_stays_at_any_rate_and_bandwidth(enhancer, voices, rates):
    voices = [soxr.resample(soxr.resample(speech, 16_000, rates[0]), *rates) for speech in voices]
    assert np.median([snr(speech, enhancer.enhance(ringing(speech, rates[1]), rates[1])) for speech in voices]) > 5
    assert np.median([snr(speech, enhancer.enhance(speech, rates[1])) for speech in voices]) > 15


def test_it_is_small_and_a_file_of_its_name_wins(digits_model, tmp_path, monkeypatch):
    assert BUILT_IN["speech-enhancer"].stat().st_size < 2e6
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="did you mean 'speech-enhancer'"):
        union_torch.load("speech-enhanser")
    (tmp_path / "speech-enhancer").write_bytes(digits_model.read_bytes())
    assert isinstance(union_torch.load("speech-enhancer"), union_torch.Recognizer)


def test_any_shape_type_level_and_length_comes_back_as_it_went_in(enhancer, rows):
    noisy = ringing(rows[0].read(8000), 8000) / 2
    expected = enhancer.enhance(noisy, 8000)
    np.testing.assert_allclose(enhancer.enhance(np.c_[noisy, 0 * noisy], 8000), np.c_[expected, 0 * noisy], atol=1e-4)
    np.testing.assert_allclose(enhancer.enhance(noisy * 2.0**15, 8000) / 2**15, expected, atol=2e-3)
    np.testing.assert_allclose(enhancer.enhance(noisy / 1000, 8000) * 1000, expected, atol=2e-3)
    np.testing.assert_allclose(enhancer.enhance((noisy * 2**15).astype(np.int16), 8000), expected, atol=0.01)
    torch.testing.assert_close(enhancer.enhance(torch.tensor(noisy)[None], 8000), torch.tensor(expected)[None])
    rng = np.random.default_rng(0)
    for length in [0, 1, 2, 255, 256, 257, *rng.integers(300, 3000, 12)]:
        square = np.sign(np.sin(np.arange(length) / 5 + rng.normal(0, 0.1, length)))
        result = enhancer.enhance(square, int(rng.choice([1000, 8000, 11_025, 22_050, 96_000])))
        assert result.shape == (length,)
        assert (np.abs(result) <= 1).all()


def test_with_no_strength_it_gives_back_its_input(enhancer):
    enhancer.config = enhancer.config.replace({"filter.strength": 0})
    for rate, samples in ((16_000, 300_001), (22_050, 9999)):
        sound = np.random.default_rng(0).uniform(-0.5, 0.5, samples)
        np.testing.assert_allclose(enhancer.enhance(sound, rate), sound, atol=1e-5)


def test_as_a_module_it_is_batched_and_differentiable(enhancer, rows):
    sounds = [
        torch.tensor(ringing(row.read(16_000), 16_000))[:length]
        for row, length in zip(rows, (9000, 6000), strict=False)
    ]
    batch = torch.nn.utils.rnn.pad_sequence(sounds, True, 7.0).requires_grad_()
    result = enhancer(batch, torch.tensor([9000, 6000]))
    torch.testing.assert_close(result[1], torch.nn.functional.pad(enhancer(sounds[1]), (0, 3000)))
    torch.testing.assert_close(enhancer(batch[:, :6000])[1], result[1, :6000], atol=1e-4, rtol=0)
    assert all(
        part.isfinite().all() and part.any()
        for part in torch.autograd.grad(result.square().sum(), (batch, enhancer.gmm.means))
    )
    assert torch.autograd.gradcheck(
        enhancer.double(), sounds[0][3000:5000].double().requires_grad_(), eps=1e-8, atol=1e-4, fast_mode=True
    )


def test_its_scoring_runs_on_each_back_end(enhancer, rows, backend):
    noisy = ringing(rows[0].read(16_000), 16_000)[4000:12_000]
    enhancer.gmm.backend = backend.name
    found = enhancer.to(backend.device).enhance(noisy, 16_000)
    backend.assert_ran()
    enhancer.gmm.backend = "reference"
    assert snr(enhancer.cpu().enhance(noisy, 16_000), found + 1e-9) > 50
    backend.ran = {backend.name}


def test_windows_do_not_depend_on_the_blocks():
    sound = torch.randn(2, 4000)
    results = [
        torch.cat(list(in_windows(sound.split(size, 1), 100, lambda x: x - x.mean())), 1) for size in (37, 800, 4000)
    ]
    torch.testing.assert_close(results, results[:1] * 3)
    assert torch.equal(torch.cat(list(in_windows([sound], 100, lambda x: x)), 1), sound)


def test_a_long_file_takes_flat_memory(enhancer, tmp_path, monkeypatch):
    monkeypatch.setattr("union_torch.data.decoders.BLOCK_SAMPLES", 50_000)
    soundfile.write(tmp_path / "long.wav", np.random.default_rng(0).normal(0, 0.1, 8000 * 200), 8000)
    widths, treat = [], enhancer._filter
    monkeypatch.setattr(enhancer, "_filter", lambda x, rate: widths.append(x.shape[1]) or treat(x, rate))
    enhancer.enhance(np.ones(999), 8000)
    tracemalloc.start()
    enhance_file(tmp_path / "long.wav", tmp_path / "out.wav", enhancer)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (soundfile.info(tmp_path / "out.wav").frames, max(widths) <= 12 * 8000, peak < 8000 * 200 * 2) == (
        8000 * 200,
        True,
        True,
    )


def test_a_prior_of_a_users_own_sound(tmp_path):
    rng, times = np.random.default_rng(0), np.arange(48_000) / 16_000

    def machine():
        beat = 0.2 + np.sin(2 * np.pi * rng.uniform(2, 3) * times) ** 8
        return 0.05 * beat * sum(np.sin(2 * np.pi * hz * times) for hz in (300, 2000, 5000)) + rng.normal(
            0, 1e-3, len(times)
        )

    for take in range(5):
        soundfile.write(tmp_path / f"{take}.wav", machine(), 16_000)
    train(Config.load("enhancer", {"model.gaussians": 4}), tmp_path).save(tmp_path / "model")
    own, clean = union_torch.load(tmp_path / "model"), machine()
    noisy = clean + 0.1 * np.sin(2 * np.pi * 900 * times)
    assert (
        snr(clean, own.enhance(noisy, 16_000))
        > 15
        > snr(clean, union_torch.load("speech-enhancer").enhance(noisy, 16_000))
    )


def test_as_a_stage_it_helps_a_plain_recogniser(recognizer, rows):
    options = {"scoring": ["product"], "noises": ["ringtone"], "snrs_db": [0], "clean": False}
    plain, helped = (
        summarize(evaluate(recognizer, rows, stages=stages, **options), words=True)[0] for stages in ("none", "union")
    )
    assert helped["word_error_rate"] < plain["word_error_rate"] / 2


def test_inspection_shows_the_tone_as_removed(enhancer, rows, tmp_path):
    speech = rows[0].read(16_000)
    found = inspect(enhancer, speech + 0.2 * np.sin(2 * np.pi * 1500 * np.arange(len(speech)) / 16_000), 16_000)
    assert found.channel_hz[found.removed.mean(0).argmax()] == pytest.approx(1500, abs=60)
    assert main(["inspect", "speech-enhancer", str(rows[0].audio), "--out", str(tmp_path / "a.png")]) == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


def streamed(stream, sound, size):
    return np.concatenate(
        [*(stream.accept(sound[at : at + size]) for at in range(0, len(sound), size)), stream.finish()]
    )


def test_a_stream_gains_nearly_what_the_whole_file_does(enhancer, voices):
    losses = []
    for speech in voices:
        heard = ringing(speech, 16_000)
        whole, live = enhancer.enhance(heard, 16_000), streamed(enhancer.stream(), heard, 320)
        losses.append(snr(speech[32_000:], whole[32_000:]) - snr(speech[32_000:], live[32_000:]))
    assert np.mean(losses) < 2


@pytest.mark.parametrize("delay", [0.05, 0.25])
def test_a_stream_keeps_its_delay_and_its_samples_for_any_chunks(enhancer, rows, delay):
    sound, stream = np.stack([ringing(rows[0].read(8000)[:9001], 8000)] * 2, 1), enhancer.stream(8000, delay=delay)
    given = np.cumsum([len(stream.accept(sample[None])) for sample in sound])
    assert (np.arange(1, len(sound) + 1) - given).max() == stream.delay * 8000 - 1
    assert given[-1] + len(stream.finish()) == len(sound)
    first, second = (streamed(stream, sound, size) for size in (160, 7001))
    assert np.array_equal(first, second)
    np.testing.assert_allclose(streamed(stream, sound[:, 0], 99), first[:, 0], atol=1e-5)
    assert stream.finish().shape == (0,)


def test_chunks_that_are_enhanced_alone_are_warned_of(enhancer):
    with pytest.warns(UserWarning, match=r"use enhancer\.stream"):
        enhancer.enhance(np.ones(800), 16_000)
