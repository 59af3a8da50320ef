import numpy as np
import pyroomacoustics as pra
import pytest
import torch
import torchaudio.functional as peer
from nara_wpe.wpe import wpe as their_wpe

import union_torch.functional as F
from tests.helpers import assert_close
from union_torch.functional import spatial


def sound(*shape):
    return torch.randn(shape, dtype=torch.complex128)


def close(actual, expected, tolerance=1e-6):
    assert_close(torch.view_as_real(actual.resolve_conj()), torch.view_as_real(torch.as_tensor(expected)), tolerance)


def test_reverberation_is_a_convolution_that_keeps_the_length():
    speech, responses = torch.randn(300), torch.randn(2, 40)
    assert_close(F.reverberate(speech, responses), np.array([np.convolve(speech, own)[:300] for own in responses]))


@pytest.mark.parametrize(("microphones", "taps", "delay"), [(1, 10, 3), (3, 4, 2)])
def test_wpe_agrees_with_nara_wpe_whatever_the_padding(microphones, taps, delay):
    spectra, lengths = sound(2, microphones, 5, 120), torch.tensor([120, 90])
    present = torch.arange(120) < lengths[:, None]
    found = F.wpe(spectra * present[:, None, None], present, taps=taps, delay=delay, loading=0)
    for ours, heard, length in zip(found, spectra, lengths, strict=True):
        expected = their_wpe(heard[..., :length].transpose(0, 1).numpy(), taps, delay, 3)
        close(ours[..., :length].transpose(0, 1), expected, 1e-4)


def test_delays_are_found_to_a_fraction_of_a_sample():
    delays = torch.tensor([-7.25, 0, 3.5], dtype=torch.float64)
    cross = (-1j * delays[:, None] * torch.linspace(0, torch.pi, 129)).exp() + 0.3 * sound(3, 129)
    found, peaks = F.time_delays(cross, 20)
    assert_close(found, delays, 0.13)
    assert peaks.min() > 5 > F.time_delays(sound(3, 129), 20)[1].max()


@pytest.mark.parametrize("count", [2, 4, 8])
def test_microphones_in_independent_noise_gain_ten_log_n_and_leave_the_talker_alone(count):
    delays, speech, noise = 4 * torch.rand(count).double(), sound(9, 3000), sound(count, 9, 3000)
    steering = (-1j * (delays - delays[0])[:, None] * torch.linspace(0, torch.pi, 9)).exp()[..., None]
    matrices = [spatial.covariances(part, torch.ones(3000)) for part in (steering * speech, noise)]
    for beamform in (
        lambda heard: spatial.delay_and_sum(heard, delays - delays[0], torch.full_like(delays, 1 / count)),
        lambda heard: F.mvdr(heard, *matrices, torch.eye(count).double()[0]),
    ):
        close(beamform(steering * speech), speech, 1e-4)
        assert float(-10 * beamform(noise).var().log10()) == pytest.approx(10 * np.log10(count), abs=0.2)


def test_mvdr_has_the_weights_of_pyroomacoustics():
    array = pra.Beamformer(pra.linear_2D_array([0, 0], 4, 0, 0.05), 8000, N=32)
    talker, rival = pra.SoundSource([1, 2]), pra.SoundSource([-2, 1])
    array.rake_max_sinr_weights(talker, rival, R_n=0.01 * np.eye(4), ff=True, attn=False)
    wanted, other = (
        torch.tensor(
            np.array(
                [array.steering_vector_2D_from_point(hz, one.position, attn=False, ff=True) for hz in array.frequencies]
            )
        )
        for one in (talker, rival)
    )
    theirs = torch.tensor(array.weights.T).conj()[1:]
    probes = torch.eye(4, dtype=torch.complex128)[:, None].expand(-1, len(wanted), -1)
    ours = F.mvdr(probes, wanted @ wanted.mH, other @ other.mH + 0.01 * torch.eye(4), torch.eye(4).double()[0], 0)[1:]
    close(ours / ours[:, :1], theirs / theirs[:, :1], 1e-2)


def test_auxiva_agrees_with_pyroomacoustics():
    mixture = (sound(6, 2, 2) @ (sound(6, 2, 400) * torch.rand(2, 400) ** 2)).transpose(0, 1)
    _, expected = pra.bss.auxiva(mixture.permute(2, 1, 0).numpy(), n_iter=10, proj_back=False, return_filters=True)
    close(F.auxiva(mixture, iterations=10), expected, 0.02)


def test_mvdr_and_reverberate_are_those_of_torchaudio():
    spectra, speech, noise = sound(2, 3, 5, 7), sound(2, 5, 3, 9), sound(2, 5, 3, 9)
    speech, noise, reference = speech @ speech.mH, noise @ noise.mH, torch.eye(3).double()[1:]
    weights = peer.mvdr_weights_souden(speech, noise, reference, diagonal_loading=False)
    expected = peer.apply_beamforming(weights, spectra)
    torch.testing.assert_close(F.mvdr(spectra, speech, noise, reference, 0), expected, atol=1e-4, rtol=0)
    waveform, responses = torch.randn(50), torch.randn(4, 80)
    assert_close(F.reverberate(waveform, responses), peer.fftconvolve(waveform[None], responses)[:, :50], 1e-4)
