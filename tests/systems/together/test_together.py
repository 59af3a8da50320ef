"""Separate recordings of one event."""

import json
import tracemalloc

import numpy as np
import pytest
import soundfile
import soxr

from union_torch.cli import main
from union_torch.evaluation import inspect
from union_torch.systems.sound.pauses import in_parts
from union_torch.systems.together.joining import Together

RATE = 8000


def chatter(seconds, rng):
    """Bursts of noise, each with a colour of its own."""
    sizes = rng.integers(400, 2400, seconds * 8)
    bursts = (np.convolve(rng.normal(size=size), rng.normal(size=9), "same") * rng.lognormal(0, 1.5) for size in sizes)
    return (0.002 * np.concatenate([*bursts])[: seconds * RATE]).astype(np.float32)


def recorded(event, start, stop, ppm, rate, rng):
    sound = soxr.resample(event[round(start * RATE) : round(stop * RATE)], RATE, rate * (1 + ppm / 1e6))
    return sound + rng.normal(0, np.median(np.abs(sound)), len(sound)).astype(np.float32), rate


@pytest.mark.parametrize("seed", range(3))
def test_starts_and_drifts_are_found_and_undone(seed):
    rng = np.random.default_rng(seed)
    event, starts, drifts = (
        chatter(420, rng),
        rng.permutation([0, *rng.uniform(1, 150, 2)]),
        [0, *rng.normal(0, 200, 2)],
    )
    settings = zip(starts, rng.uniform(350, 420, 3), drifts, (8000, 11_025, 6000), strict=True)
    together = Together([recorded(event, *own, rng) for own in settings])
    channels = np.concatenate([*together.blocks(None, RATE)], 1)
    np.testing.assert_allclose([clock.start for clock in together.clocks], starts, atol=0.01)
    np.testing.assert_allclose([1e6 * (1 / clock.pace - 1) for clock in together.clocks], drifts, atol=25)
    for first in (160 * RATE, 340 * RATE):
        truth, *others = (np.abs(own[first : first + 8 * RATE]).reshape(-1, 400).mean(1) for own in (event, *channels))
        assert np.corrcoef(truth, others)[0].min() > 0.95


def test_two_that_never_overlap_are_placed_by_a_third_and_a_stranger_is_told_of():
    rng = np.random.default_rng(0)
    event = chatter(60, rng)
    devices = [np.zeros(99), event[35 * RATE :], event[: 25 * RATE], event[15 * RATE : 45 * RATE], chatter(20, rng)]
    together = Together(devices)
    with pytest.warns(UserWarning, match="no sound in common") as told:
        (channels, *_) = together.blocks(RATE, RATE)
    assert [str(one.message)[:11] for one in told] == ["recording 1", "recording 5"]
    np.testing.assert_allclose([clock.start for clock in together.clocks], [0, 35, 0, 15, 0], atol=0.01)
    assert not channels[1].any()


def test_long_recordings_wait_on_the_disk(tmp_path):
    event, peaks = chatter(1800, np.random.default_rng(0)), []
    for seconds in (900, 1800):
        for name, start in (("a.wav", 0), ("b.wav", 40)):
            soundfile.write(tmp_path / name, event[start * RATE : seconds * RATE], RATE, "FLOAT")
        tracemalloc.start()
        blocks = Together([tmp_path / "a.wav", tmp_path / "b.wav"]).blocks(None, RATE)
        assert sum(block.shape[1] for block in blocks) == pytest.approx(seconds * RATE, abs=80)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.4 * (2 * 4 * 900 * RATE)


@pytest.mark.parametrize("block", [7, 100, 10_000])
def test_parts_hold_every_sample_once_however_the_blocks_are_cut(block):
    sound = np.random.default_rng(0).random((2, 1234))
    blocks = (sound[:, at : at + block] for at in range(0, 1234, block))
    starts, parts = zip(*in_parts(blocks, 200, 30, lambda end: int(end[0].argmin())), strict=True)
    assert np.array_equal(np.concatenate(parts, 1), sound)
    assert [*starts[1:]] == [at + 170 + sound[0, at + 170 : at + 200].argmin() for at in starts[:-1]]
    assert 30 <= parts[-1].shape[1] <= 230


def test_a_recogniser_of_frames_hears_what_no_one_device_has(digits_model, recognizer, rows, tmp_path, capsys):
    strings = [np.pad(row.read(RATE), RATE // 2) for row in rows[:6]]
    edges, event = np.cumsum([0, *map(len, strings)]), np.concatenate(strings)
    event += np.random.default_rng(0).normal(0, event.std() / 100, len(event)).astype(np.float32)
    soundfile.write(tmp_path / "late.flac", soxr.resample(event[edges[2] :], RATE, 44_100) / 3, 44_100)
    soundfile.write(tmp_path / "early.wav", event[: edges[4]], RATE)
    files = [str(tmp_path / name) for name in ("late.flac", "early.wav")]
    assert main(["recognize", str(digits_model), *files, "--together", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["text"] == " ".join(row.text for row in rows[:6]) == recognizer.recognize(files, together=True).text
    assert [device["starts_at"] for device in result["devices"]] == pytest.approx([edges[2] / RATE, 0], abs=0.01)
    assert min(result["words"][0]["trust"][1], result["words"][-1]["trust"][0]) > 0.9
    assert main(["inspect", str(digits_model), *files, "--together", "--out", str(tmp_path / "trust.svg")]) == 0
    assert "device" in (tmp_path / "trust.svg").read_text()
    assert inspect(recognizer, files, together=True).words[0].trust == tuple(result["words"][0]["trust"])


def test_misuse_is_named(recognizer, rows):
    with pytest.raises(ValueError, match="must be a list of recordings"):
        recognizer.recognize(rows[0], together=True)
    with pytest.raises(ValueError, match="cannot go with channel 2"):
        recognizer.recognize(rows[:2], together=True, channel=2)
    with pytest.raises(ValueError, match="1 to 64 recordings of one event, not 0"):
        recognizer.recognize([], together=True)
    with pytest.raises(ValueError, match="language is for a network that knows several"):
        recognizer.recognize(rows[0], language="en")
