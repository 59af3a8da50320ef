import math

import numpy as np
import pytest
import scipy.fft
import torch
import torchaudio

from tests.helpers import assert_close
from union_torch.nn import FrequencyFiltered, FullbandMFCC, SubbandMFCC
from union_torch.nn.extractor import mel_filters

each_front_end = pytest.mark.parametrize("kind", [SubbandMFCC, FullbandMFCC, FrequencyFiltered])


def speech_like(samples):
    return torch.randn(samples) * torch.linspace(0, 9, samples).sin().square()


def test_subband_mfcc_matches_torchaudio_and_scipy():
    waveform = torch.randn(2048)
    frames = waveform.unfold(0, 256, 128)
    mel = torchaudio.transforms.MelSpectrogram(8000, 256, hop_length=256, n_mels=30, center=False)
    log_mel = mel((frames - frames.mean(1, keepdim=True)).flatten()).log().T
    static = scipy.fft.dct(log_mel.view(-1, 5, 6).numpy(), norm="ortho")[..., :3].reshape(-1, 15)
    deltas = torchaudio.functional.compute_deltas(torch.tensor(static).T, 5).T
    features, length = SubbandMFCC(normalize_level=False)(waveform)
    assert length == 15
    assert_close(features, np.hstack([static, deltas]), 1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_mel_filters_are_those_of_torchaudio_to_the_last_bit(seed):
    """Cached features and checkpoints are named by a hash of them."""
    rng = np.random.default_rng(seed)
    rate, channels = int(rng.choice([8000, 11_025, 16_000, 44_100])), int(rng.integers(2, 65))
    low, high = (0.0, rate / 2) if seed % 2 else (rng.uniform(0, 300), rng.uniform(0.3, 0.5) * rate)
    expected = torchaudio.functional.melscale_fbanks(1025, low, high, channels, rate)
    assert mel_filters(channels, 2048, rate, low, high).numpy().tobytes() == expected.numpy().tobytes()


def test_frequency_filtering_takes_differences_of_neighbours():
    front_end, waveform = FrequencyFiltered(deltas=0, normalize_level=False, subtract_mean=True), torch.randn(2000)
    differences = front_end.log_mel(waveform)[0].diff(dim=1)
    assert_close(front_end(waveform)[0], differences - differences.mean(0))


@pytest.mark.parametrize(
    ("front_end", "streams"),
    [
        (lambda: SubbandMFCC(), [3] * 10),
        (lambda: SubbandMFCC(separate_deltas=False, deltas=2), [9] * 5),
        (lambda: FrequencyFiltered(), [2] * 12),
        (lambda: FrequencyFiltered(bands=5, deltas=0), [3, 3, 2, 2, 2]),
        (lambda: FullbandMFCC(deltas=2), [10] * 3),
    ],
)
def test_streams_describe_the_features(front_end, streams):
    assert front_end().streams == streams
    assert front_end()(torch.randn(2, 3, 1000))[0].shape == (2, 3, 6, sum(streams))


def test_a_shared_stream_holds_its_band_and_the_deltas_of_that_band():
    waveform = speech_like(3000)
    separate, shared = (SubbandMFCC(separate_deltas=separate)(waveform)[0] for separate in (True, False))
    assert torch.equal(shared[:, 6:12], torch.cat([separate[:, 3:6], separate[:, 18:21]], 1))


@pytest.mark.parametrize(("samples", "frames"), [(0, 0), (255, 0), (256, 1), (383, 1), (384, 2)])
def test_frame_counts_at_the_edges(samples, frames):
    features, lengths = SubbandMFCC()(torch.randn(1, 500), torch.tensor([samples]))
    assert lengths.tolist() == [frames]
    assert features.isfinite().all()


@each_front_end
def test_a_clip_is_the_same_alone_and_beside_a_longer_louder_one(kind):
    front_end, clip = kind(deltas=2, subtract_mean=True), 1e-3 * speech_like(1500)
    batch = torch.stack([torch.cat([clip, torch.full((2500,), math.nan)]), 100 * speech_like(4000)])
    features, lengths = front_end(batch, torch.tensor([1500, 4000]))
    assert_close(features[0, : lengths[0]], front_end(clip)[0])
    assert (features[0, lengths[0] :] == 0).all()


@each_front_end
@pytest.mark.parametrize("normalize_level", [True, False])
def test_digital_silence_is_finite_both_ways(kind, normalize_level):
    waveforms = torch.stack([torch.zeros(2000), torch.cat([torch.zeros(1000), torch.randn(1000)])]).requires_grad_()
    features, _ = kind(normalize_level=normalize_level)(waveforms)
    features.square().sum().backward()
    assert features.isfinite().all()
    assert waveforms.grad.isfinite().all()


@each_front_end
@pytest.mark.parametrize("gain", [1e-3, 32768])
def test_gain_and_offset_change_nothing(kind, gain):
    waveform = speech_like(4000)
    assert_close(kind()(gain * (waveform + 0.1))[0], kind()(waveform)[0], 5e-3)


def test_a_loud_tone_leaves_the_other_bands_alone():
    front_end, waveform = SubbandMFCC(), speech_like(8000)
    front_end.reference_levels += front_end.peak_levels(*front_end.log_mel(waveform))[0]
    tone = 10 * torch.sin(2 * math.pi * 2000 / 8000 * torch.arange(8000))
    change = (front_end(waveform + tone)[0] - front_end(waveform)[0]).abs().amax(0)
    assert change[:6].max() < 0.3
    assert change[9] > 5


def test_gradients_match_finite_differences():
    front_end = SubbandMFCC(frame_length=32, hop_length=16, channels=4, bands=2, coefficients=2).double()
    waveforms = torch.randn(2, 100, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: front_end(x, torch.tensor([100, 70]))[0], waveforms)


def test_autocast_does_not_lower_the_precision():
    waveform = speech_like(3000)
    with torch.autocast("cpu", torch.bfloat16):
        features, _ = SubbandMFCC()(waveform)
    assert torch.equal(features, SubbandMFCC()(waveform)[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: FullbandMFCC(channels=128), "mel filter 0 of 128 is empty"),
        (lambda: SubbandMFCC(coefficients=7), "a band's 6 channels"),
        (lambda: SubbandMFCC(high_hz=5000), "within 0 to 4000 Hz"),
        (lambda: SubbandMFCC()(torch.zeros(2, 100)), "shorter than one frame"),
        (lambda: SubbandMFCC()(torch.zeros(1, 300), torch.tensor([301])), "lengths must lie between 0 and 300"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
