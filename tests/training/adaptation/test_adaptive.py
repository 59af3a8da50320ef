import copy
from dataclasses import replace

import pytest
import torch

import union_torch
from tests.helpers import QUICK, assert_close
from union_torch import Config, nn
from union_torch.data import DataError, read_manifest
from union_torch.evaluation import evaluate, summarize
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import check_recordings
from union_torch.training import adapt, learn, train
from union_torch.training.adaptation import cmllr
from union_torch.training.adaptation.means import accumulate
from union_torch.training.adaptation.noise_adaptive import NoisyStatistics
from union_torch.training.corpus import Corpus

pytestmark = pytest.mark.usefixtures("untuned")


def errors(system, rows, **options):
    return summarize(evaluate(system, rows, clean=False, **options), words=True)[0]["word_error_rate"]


def test_cmllr_undoes_a_known_affine_map():
    means, deviations = 3 * torch.randn(20_000, 3), 0.3 + torch.rand(20_000, 3)
    matrix, offset = torch.eye(3) + 0.3 * torch.randn(3, 3), torch.randn(3)
    heard = torch.linalg.solve(matrix, (torch.normal(means, deviations) - offset).T).T
    found = cmllr.solve(cmllr.sum_frames(heard, deviations**-2, means / deviations**2), torch.tensor(20_000.0))
    assert_close(found, torch.cat([matrix, offset[:, None]], 1), 0.02)


def test_the_prior_of_cmllr_alone_gives_the_identity(recognizer):
    for sums in cmllr._prior_sums(recognizer.gmm.mixtures()):
        assert_close(cmllr.solve(sums.detach(), torch.tensor(cmllr._PRIOR_FRAMES)), torch.eye(4, 5), 1e-3)


@pytest.mark.parametrize("scoring", ["product", "union:3", "posterior"])
def test_a_transform_of_the_features_scores_as_its_inverse_on_the_model_does(recognizer, rows, scoring):
    scales, offset, moved = 0.5 + torch.rand(40), torch.randn(40), copy.deepcopy(recognizer)
    transform = {"matrix": scales.diag(), "offset": offset, "log_jacobians": scales.log().view(10, 4).sum(1)}
    recognizer.learned.keep("cmllr", transform)
    moved.gmm.means.data = (moved.gmm.means.data - offset) / scales
    moved.gmm.log_variances.data -= 2 * scales.log()
    speech = torch.tensor(rows[0].read(8000))[None]
    assert_close(recognizer(speech, scoring=scoring)[0], moved(speech, scoring=scoring)[0], 0.01)


def test_a_transform_has_a_block_for_each_stream_and_is_stored(recognizer, rows, tmp_path):
    adapted = adapt(recognizer, rows[:3], method="cmllr")
    adapted.save(tmp_path / "model")
    loaded = union_torch.load(tmp_path / "model")
    assert torch.equal(loaded.learned.of("cmllr")["matrix"] != 0, torch.block_diag(*torch.ones(10, 4, 4)).bool())
    assert loaded.recognize(rows[3]) == adapted.recognize(rows[3]) != recognizer.recognize(rows[3])


def test_with_no_noise_noise_adaptive_training_is_baum_welch(recognizer, rows, tmp_path):
    recordings, other = check_recordings(SignalChain(recognizer), rows, []), copy.deepcopy(recognizer)
    expected = accumulate(other.gmm, other.log_transitions, Corpus(other, recordings, 99_999, tmp_path))
    sounds, lengths, graphs = Corpus(recognizer, recordings, 99_999, tmp_path, waveforms=True).batch(0)
    silence = nn.NoiseEstimate(torch.full((20, 30), -60.0), torch.ones(20, 40), torch.full((20, 1, 30), -60.0))
    found = NoisyStatistics(recognizer.gmm, recognizer.log_transitions, nn.VTS(recognizer.front_end, 0), damping=0)
    found.add_noisy(replace(recognizer.pipeline().observe(sounds, lengths), estimate_noise=lambda _: silence), graphs)
    before = recognizer.gmm.log_variances.detach().clone()
    for statistics in (found, expected):
        statistics.update(torch.tensor(1e-3))
    assert_close(recognizer.gmm.means, other.gmm.means, 0.01)
    assert_close(recognizer.gmm.log_variances, other.gmm.log_variances.clamp(before - 1, before + 1), 0.01)
    assert_close(recognizer.log_transitions, other.log_transitions, 0.01)


def test_each_adaptive_training_raises_the_likelihood_that_it_is_for(few, rows):
    plain, own = train(Config.load("digits", QUICK), few, rows[:1]), [row for row in few if row.speaker == "f1"]
    shared = train(Config.load("digits", QUICK | {"adaptive.speaker_rounds": 2}), few, rows[:1])
    before, after = (
        sum(one.score for one in adapt(system, own, method="cmllr").recognize_batch(own, scoring="product"))
        for system in (plain, shared)
    )
    assert after > before + 100
    noisy = train(Config.load("digits", QUICK | {"adaptive.noise_rounds": 2}), few, rows[:1], noises=["white"])
    sounds = [(speech := torch.tensor(row.read(8000))) + speech.std() / 3 * torch.randn(len(speech)) for row in own]
    before, after = (
        sum(one.score for one in system.recognize_batch(sounds, 8000, scoring="product", compensation="vts"))
        for system in (plain, noisy)
    )
    assert after > before + 100
    assert noisy.config.scoring.compensation == "vts"


@pytest.mark.xdist_group("real")
def test_noise_adaptive_training_makes_fewer_errors_in_noise(prepared):
    data, test = (read_manifest(prepared / f"fsdd/{split}.csv")[::3] for split in ("train", "test"))
    plain = train(Config.load("digits", QUICK), data, data[:1])
    adaptive = train(Config.load("digits", QUICK | {"adaptive.noise_rounds": 2}), data, data[:1], noises=["white"])
    setting = {"compensation": "vts", "noises": ["white"], "snrs_db": [5], "repeats": 2}
    assert errors(adaptive, test, **setting) < 0.75 * errors(plain, test, **setting)


@pytest.mark.parametrize(
    ("preset", "changes", "message"),
    [
        ("digits", {"adaptive.speaker_rounds": 1}, "set gradient.epochs to 0"),
        ("digits", QUICK | {"adaptive.noise_rounds": 1}, "name one or more noises"),
        ("digits", QUICK | {"adaptive.speaker_rounds": 1}, "needs its speaker"),
        ("speakers", {"adaptive.speaker_rounds": 1}, "recognisers of Gaussians"),
        ("digits", QUICK | {"scoring.compensation": "splice"}, "name one or more noises"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(few, preset, changes, message):
    with pytest.raises((ValueError, DataError), match=message):
        train(Config.load(preset, changes), [replace(row, speaker=None) for row in few])


@pytest.mark.xdist_group("real")
def test_training_in_a_room_helps_in_another(prepared):
    data, test = (read_manifest(prepared / f"fsdd/{split}.csv")[::3] for split in ("train", "test"))
    dry, wet = (train(Config.load("digits", QUICK), data, data[:1], rooms=rooms) for rooms in ([], ["0.4-0.9"]))
    assert errors(wet, test, rooms=[0.7]) < 0.7 * errors(dry, test, rooms=[0.7])


@pytest.mark.parametrize("name", ["splice", "sparse"])
def test_a_learnt_table_is_stored_and_helps(recognizer, few, rows, name, tmp_path):
    learn(recognizer, name, few, noises=["white"]).save(tmp_path / "model")
    setting = {"scoring": "product", "noises": ["white"], "snrs_db": [10]}
    helped = errors(union_torch.load(tmp_path / "model"), rows[:6], compensation=name, **setting)
    assert helped < 0.7 * errors(recognizer, rows[:6], **setting)
