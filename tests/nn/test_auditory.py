import numpy as np
import pytest
import scipy
import torch
from sklearn.preprocessing import scale
from spafe.features.pncc import pncc
from spafe.utils.preprocessing import SlidingWindow

from tests.helpers import assert_close
from union_torch import Config, Recognizer, nn
from union_torch.functional import envelopes

KINDS = [nn.PNCC, nn.WarpedMVDR, nn.RastaPLP]


@pytest.fixture
def lags():
    coloured = scipy.signal.lfilter([1], [1, -1.2, 0.7], np.random.default_rng(0).normal(size=2000))
    return torch.tensor(np.correlate(coloured, coloured, "full")[1999:2008] / 2000)


def test_the_envelopes_equal_direct_solutions(lags):
    angles, matrix = torch.linspace(0, torch.pi, 20).double(), scipy.linalg.toeplitz(lags)
    steering = np.exp(1j * np.outer(range(9), angles))
    least = 1 / (steering.conj() * np.linalg.solve(matrix, steering)).sum(0).real
    assert_close(envelopes.mvdr_envelope(lags, angles), least, 1e-8)
    predictor = np.r_[1, -scipy.linalg.solve_toeplitz(lags[:-1], lags[1:])]
    assert_close(envelopes.all_pole_envelope(lags, angles), predictor @ lags.numpy() / abs(predictor @ steering) ** 2)


def test_the_warp_is_the_phase_of_an_all_pass_filter():
    angles, response = scipy.signal.freqz([-0.36, 1], [1, -0.36], 50)
    assert_close(envelopes.warp(torch.tensor(angles), 0.36), -np.angle(response))


def test_rasta_is_its_published_filter_and_ignores_a_constant():
    values = torch.nn.functional.pad(torch.randn(60).double(), (4, 4))
    expected = scipy.signal.lfilter([0.2, 0.1, 0, -0.1, -0.2], [1, -0.94], values)[2:]
    assert_close(envelopes.rasta_filter(values[None, :, None] + 7, torch.tensor([68]), 0.94)[0, :-2, 0], expected)


def test_pncc_follows_that_of_spafe_loosely(rows):
    speech = rows[0].read(8000)
    speech = speech + np.random.default_rng(0).normal(0, speech.std() / 5, len(speech)).astype(np.float32)
    theirs = pncc(
        speech,
        8000,
        4,
        pre_emph=False,
        window=SlidingWindow(0.032, 0.016, "hanning"),
        nfilts=30,
        nfft=256,
        low_freq=100,
    )
    ours = nn.PNCC(bands=1, deltas=0)(torch.tensor(speech))[0]
    frames = min(len(ours), len(theirs))
    assert np.corrcoef(ours[:frames, 0], theirs[:frames, 0])[0, 1] > 0.7


@pytest.mark.parametrize("kind", KINDS)
def test_features_ignore_the_gain_and_the_padding_and_have_a_gradient(kind, rows):
    front_end, speech = kind(), torch.tensor(rows[0].read(8000)[:6000]) + 1e-3 * torch.randn(6000)
    batch = torch.stack([speech, 30 * speech]).requires_grad_()
    features, lengths = front_end(batch, torch.tensor([6000, 4000]))
    assert_close(features[1, : lengths[1]], front_end(speech[:4000])[0], 0.01)
    (gradient,) = torch.autograd.grad(features.square().sum(), batch)
    assert gradient.isfinite().all()
    assert gradient.any()
    assert front_end(torch.zeros(1000))[0].isfinite().all()


@pytest.mark.parametrize("kind", KINDS)
def test_a_tone_stays_in_its_band(kind):
    front_end, hiss = kind(deltas=0), torch.randn(16_000) * (1.1 + torch.linspace(0, 30, 16_000).sin())
    tone = 3 * (torch.arange(16_000) * 2 * torch.pi * 3300 / 8000).sin() * (torch.arange(16_000) % 4000 < 2000)
    changes = (front_end(hiss + tone)[0] - front_end(hiss)[0]).abs().view(-1, 5, 4).mean((0, 2))
    assert changes[4] > 5 * changes[:3].max()


@pytest.mark.parametrize("kind", [nn.SubbandMFCC, nn.PNCC])
def test_variance_normalisation_agrees_with_scikit_learn(kind):
    sounds, lengths = torch.randn(2, 5000) * torch.linspace(0.1, 1, 5000), torch.tensor([5000, 3000])
    plain, frames = kind(deltas=0)(sounds, lengths)
    found = kind(deltas=0, normalize_variance=True)(sounds, lengths)[0]
    assert_close(found[1, : frames[1]], scale(plain[1, : frames[1]].double()), 1e-3)


@pytest.mark.parametrize("kind", ["pncc", "warped-mvdr", "rasta-plp"])
def test_pmc_is_refused_with_the_reason(kind):
    with pytest.raises(ValueError, match="linear in the log mel spectrum"):
        Recognizer(Config.load("digits", {"front_end.kind": kind}), ["a"])
