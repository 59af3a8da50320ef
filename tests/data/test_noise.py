import numpy as np
import pytest
import soundfile
import torch

from union_torch.data import Noise
from union_torch.nn import SubbandMFCC

SPEECH = np.random.default_rng(0).normal(0, 0.1, 16_000).astype(np.float32)


def draw(spec, snr_db=0, turn=0, seed=0):
    return Noise.parse(str(spec), 8000).draw(SPEECH, snr_db, turn, np.random.default_rng(seed))


@pytest.mark.parametrize("spec", ["band", "band:1-5", "narrow", "moving", "ringtone", "white"])
@pytest.mark.parametrize("snr_db", [-5, 20])
def test_the_snr_is_met_and_a_seed_repeats(spec, snr_db):
    noise = draw(spec, snr_db)
    assert 10 * np.log10(np.mean(SPEECH**2) / np.mean(noise**2)) == pytest.approx(snr_db, abs=0.02)
    assert np.array_equal(noise, draw(spec, snr_db))
    assert not np.array_equal(noise, draw(spec, snr_db, seed=1))


def test_the_eight_cases_fall_in_the_subbands_of_the_papers():
    hit = []
    for turn in range(8):
        power = SubbandMFCC().log_mel(torch.tensor(draw("band", turn=turn)))[0].exp().mean(0).view(5, 6).sum(1)
        hit.append([band for band, share in enumerate(power / power.sum(), 1) if share > 0.03])
    assert hit == [[2], [3], [4], [2, 3], [3, 4], [4, 5], [2, 3, 4], [3, 4, 5]]


def test_a_folders_files_take_turns_and_loop(tmp_path):
    for name, hz in (("a.wav", 500), ("b.flac", 1000)):
        soundfile.write(tmp_path / name, 0.5 * np.sin(2 * np.pi * hz * np.arange(1600) / 16_000), 16_000)
    assert [np.abs(np.fft.rfft(draw(tmp_path, turn=turn))).argmax() / 2 for turn in range(3)] == [500, 1000, 500]


def test_a_mostly_silent_recording_still_meets_the_snr(tmp_path):
    soundfile.write(tmp_path / "click.wav", np.r_[0.5, -0.5, np.zeros(200_000)], 8000)
    assert draw(tmp_path / "click.wav").std() == pytest.approx(SPEECH.std(), rel=1e-3)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("bnad", "did you mean 'band'"),
        ("band:4-2", "from 1 to 5"),
        ("no/such.wav", "does not exist"),
        ("burst:2:white", "a share up to 1"),
        ("narrow:5000", "below 4000"),
    ],
)
def test_bad_specs_are_named(spec, message):
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        draw(spec)


def test_narrow_noise_stays_or_moves_at_the_papers_frequencies():
    def peak(noise):
        return np.abs(np.fft.rfft(noise)).argmax() * 8000 / len(noise)

    assert [peak(draw("narrow", turn=turn)) for turn in range(4)] == pytest.approx([900, 1800, 2700, 3500], abs=51)
    assert [peak(part) for part in np.array_split(draw("moving"), 3)] == pytest.approx([900, 1800, 2700], abs=51)


@pytest.mark.parametrize(("position", "start"), [("start", 0), ("quarter", 2400), ("middle", 6400), ("end", 12_800)])
def test_a_burst_has_its_share_its_place_and_a_local_snr(position, start):
    speech = SPEECH * np.linspace(0.1, 3, len(SPEECH))
    noise = Noise.parse(f"burst:20%@{position}:band:2", 8000).draw(speech, -10, 0, np.random.default_rng(0))
    assert np.flatnonzero(noise)[[0, -1]].tolist() == [start, start + 3199]
    assert noise[start : start + 3200].var() == pytest.approx(10 * speech[start : start + 3200].var(), rel=1e-3)


def test_two_noises_add_at_the_same_snr():
    assert draw("white+narrow:900").var() == pytest.approx(2 * SPEECH.var(), rel=0.05)
