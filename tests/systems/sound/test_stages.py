from functools import cache

import numpy as np
import pyroomacoustics as pra
import pytest
import soundfile
import torch

import union_torch.functional as F
from tests.helpers import assert_close
from union_torch import registry
from union_torch.data import Noise
from union_torch.evaluation import evaluate
from union_torch.systems.sound import low_band
from union_torch.systems.sound.speech_mask import speech_log_odds
from union_torch.systems.sound.stages import make_stages

BEAMFORMERS = {"beamform": 5, "mvdr-union": 2, "mvdr": 6, "delay-and-sum": 1.5}


def run(spec, channels):
    ((_, stage),) = make_stages([spec], 8000)
    return stage(channels[None], torch.tensor(channels.shape[-1:]))[0]


def ratio_db(estimate, truth, taps=256):
    """The power of what a short filter can make of the truth, over that of the rest, as in BSS Eval."""
    shifts = torch.nn.functional.pad(truth, (taps - 17, 16)).unfold(0, len(truth), 1).double()
    explained = torch.linalg.solve(shifts @ shifts.T, shifts @ estimate.double()) @ shifts
    return float(10 * (explained.square().sum() / (estimate - explained).square().sum()).log10())


@pytest.fixture(scope="module")
def talkers(rows):
    sounds = [torch.tensor(np.concatenate([row.read(8000) for row in own])[:32_000]) for own in (rows[:4], rows[-4:])]
    return [sound / sound.std() for sound in sounds]


@cache
def responses(seconds, microphones):
    """Of two sources, ``(2, microphones, taps)``."""
    room = pra.ShoeBox(
        [5, 4, 2.7], 8000, materials=pra.Material(pra.inverse_sabine(seconds, [5, 4, 2.7])[0]), max_order=20
    )
    room.add_source([1, 2.5, 1.5]).add_source([4, 3, 1.2])
    room.add_microphone_array(np.array([[2.2 + 0.1 * place, 1.2, 1] for place in range(microphones)]).T)
    room.compute_rir()
    return torch.tensor(np.array([[own[source][40:2400] for own in room.rir] for source in range(2)])).float()


@pytest.fixture
def array(talkers):
    speech, noise = F.reverberate(torch.stack([talkers[0], torch.randn(32_000)])[:, None], responses(0.2, 4))
    return speech / speech.std(), noise / noise.std()


@pytest.mark.parametrize(("name", "least_db"), BEAMFORMERS.items())
@pytest.mark.parametrize("fault", ["none", "silent", "hiss"])
def test_a_beamformer_beats_one_microphone_even_if_one_is_dead(array, talkers, name, least_db, fault):
    heard = sum(array)
    before = ratio_db(heard[1], talkers[0])
    heard[0] = {"none": heard[0], "silent": 0, "hiss": 5 * torch.randn(32_000)}[fault]
    (result,) = run(name, heard)
    assert ratio_db(result, talkers[0]) > before + least_db


@pytest.mark.parametrize("microphones", [1, 4])
def test_dereverberation_takes_out_late_echoes(talkers, microphones):
    heard = F.reverberate(talkers[0], responses(0.6, microphones)[0])
    assert ratio_db(run("dereverberate", heard)[0], talkers[0]) > ratio_db(heard[0], talkers[0]) + 0.7 * microphones


def test_two_talkers_come_apart(talkers):
    heard = F.reverberate(torch.stack(talkers)[:, None], responses(0.15, 2)).sum(0)
    for found, truth in zip(run("separate", heard), talkers, strict=True):
        assert ratio_db(found, truth) > ratio_db(heard[0], truth) + 6


def test_nmf_takes_out_a_siren_and_does_better_if_it_knows_it(talkers, tmp_path):
    siren = 2**0.5 * (0.8 + 0.15 * (torch.arange(64_000) // 4000 % 2)).double().cumsum(0).sin().float()
    soundfile.write(tmp_path / "siren.wav", siren[32_000:] / 2, 8000)
    heard = (talkers[0] + siren[:32_000])[None]
    unknown, known = (ratio_db(run(spec, heard)[0], talkers[0], 32) for spec in ("nmf", f"nmf:{tmp_path}/siren.wav"))
    assert known > unknown > 4


@pytest.mark.parametrize("name", [name for name in registry.signal_stages if name != "union"])
def test_every_stage_is_batched_and_takes_silence(array, name):
    ((_, stage),), heard = make_stages([name], 8000), sum(array)[:2, :12_000]
    batch = torch.stack([heard, heard, 0 * heard]).requires_grad_()
    found = stage(batch, torch.tensor([12_000, 9000, 12_000]))
    assert_close(found[1, :, :9000], run(name, heard[:, :9000]), 0.05)
    assert not found[1:, :, 9000:].any()
    assert torch.autograd.grad(found[0].square().sum(), batch)[0][0].isfinite().all()
    assert run(name, heard[:, :10]).isfinite().all()


@pytest.mark.parametrize("noise", ["white", "ringtone", "band:2-3"])
def test_the_learned_mask_is_near_the_ideal_one(talkers, noise):
    added = torch.tensor(Noise.parse(noise, 8000).draw(talkers[0].numpy(), 0, 0, np.random.default_rng(0)))
    filters = low_band.low_filters(torch.device("cpu"))
    speech, other = low_band.low_power(torch.stack([talkers[0], added]), 8000) @ filters
    centres, hz = (torch.arange(len(speech)) + 1) * 128, filters.argmax(0) * low_band.BIN_HZ
    found = speech_log_odds((talkers[0] + added)[None], torch.tensor([32_000]), 8000, centres, hz)[0] > 0
    loud = (speech + other) > (speech + other).mean() / 1000
    assert found[loud & (speech > other)].float().mean() - found[loud & (speech < other)].float().mean() > 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stages": "beamform,mvdr"}, "beamform has joined them already"),
        ({"stages": "separate"}, "a channel for each talker"),
        ({"stages": "mvdr", "channel": "union"}, "cannot go with channel union"),
        ({"stages": "mvdr:3"}, "takes no argument"),
        ({"compensation": "splice"}, "no table for splice"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused_with_the_reason(recognizer, options, message):
    with pytest.raises(ValueError, match=message):
        recognizer.pipeline(**options)


def test_evaluate_hears_an_array_in_a_room(recognizer, rows, tmp_path):
    soundfile.write(path := tmp_path / "room.wav", responses(0.15, 4)[0].T, 8000, "FLOAT")
    setting = {"rooms": [str(path)], "noises": ["white"], "snrs_db": [0], "clean": False}
    one, steered = (evaluate(recognizer, rows[:8], channel=channel, **setting) for channel in (1, "beamform"))
    assert {(trial.noise, trial.snr_db) for trial in one} == {
        ("white", 0),
        (f"room {path}", np.inf),
        (f"room {path}, white", 0),
    }
    assert sum(trial.guess == trial.truth for trial in steered) > sum(trial.guess == trial.truth for trial in one)
    with pytest.warns(UserWarning, match="needs several channels"):
        assert recognizer.recognize(rows[0], channel="beamform").text == rows[0].text


@pytest.mark.parametrize("dead", [0, 1])
@pytest.mark.parametrize("hiss", [0, 1e-4])
def test_separating_keeps_the_speech_when_a_channel_is_dead(talkers, dead, hiss):
    channels = hiss * torch.randn(2, len(talkers[0]))
    channels[1 - dead] += talkers[0]
    assert min(float((own - talkers[0]).square().mean()) for own in run("separate", channels)) < 0.01


@pytest.mark.parametrize("echo", [0, 0.02])
def test_the_two_sides_of_a_call_are_not_lost_in_silence(talkers, echo):
    turns = torch.arange(len(talkers[0])) // 8000 % 2
    sides = torch.stack([talkers[0] * (1 - turns), talkers[1] * turns])
    call = sides + echo * sides.flip(0) + 1e-3 * torch.randn_like(sides)
    assert (run("separate", call) - sides).square().mean() < 0.01
    for name in BEAMFORMERS:
        assert (run(name, call) - sides.sum(0)).square().mean() < 0.01


@pytest.mark.filterwarnings("error")
def test_an_array_with_a_dead_microphone_is_not_taken_for_a_call(talkers):
    channels = F.reverberate(talkers[0], responses(0.3, 4)[0])
    channels[2] = 0.01 * torch.randn(channels.shape[1])
    assert run("beamform", channels).any()
