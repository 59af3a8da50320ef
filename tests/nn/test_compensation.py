import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.functional.features import frame_mask

FRONT_ENDS = {
    "subband": lambda: nn.SubbandMFCC(channels=8, bands=2, coefficients=4),
    "full-band": lambda: nn.FullbandMFCC(channels=8, coefficients=8),
}


def one_gaussian(front_end, mean, variance):
    parts = (part[None, None] for part in (mean, variance.log(), torch.zeros(1)))
    return nn.Mixtures(*parts, front_end.streams, "reference")


def mix(front_end, speech, noise):
    """Add the powers of (static, delta) samples. A delta is a slope, so the chain rule gives that of the sum."""
    speech, noise = (front_end.to_kinds(part) @ front_end.transform for part in (speech, noise))
    static, slope = torch.func.jvp(torch.logaddexp, (speech[:, 0], noise[:, 0]), (speech[:, 1], noise[:, 1]))
    return front_end.to_streams(torch.stack([static, slope], 1) @ front_end.transform.T)


@pytest.mark.parametrize("kind", FRONT_ENDS)
@pytest.mark.parametrize(
    ("approximation", "variance", "tolerance"),
    [("log-add", 0.01, 0.01), ("log-normal", 0.01, 0.005), ("log-normal", 0.3, 0.06)],
)
def test_compensated_means_and_variances_match_monte_carlo(kind, approximation, variance, tolerance):
    front_end, log_mel = FRONT_ENDS[kind](), torch.randn(8)
    speech_variance, noise_variance = variance * (0.7 + 0.6 * torch.rand(2, 16))
    mean = front_end.to_streams(torch.randn(2, 8) * torch.tensor([[1], [0.2]]))
    noise_mean = front_end.to_streams(torch.stack([front_end.transform @ log_mel, torch.zeros(8)]))
    draws = torch.randn(2, 100_000, 16)
    mixed = mix(front_end, mean + draws[0] * speech_variance.sqrt(), noise_mean + draws[1] * noise_variance.sqrt())

    noise = nn.NoiseEstimate(log_mel[None], noise_variance[None], log_mel[None, None])
    found = nn.PMC(front_end, approximation, variances=True, floor=0)(
        one_gaussian(front_end, mean, speech_variance), noise
    )
    assert_close(found.means.flatten(), mixed.mean(0), tolerance)
    assert_close(found.log_variances.flatten(), mixed.var(0).log(), 0.03 + variance / 2)
    assert (mixed.mean(0) - mean).abs().max() > 0.5


def test_vts_recovers_the_noise_from_a_wrong_first_guess():
    front_end, log_mel, variance = FRONT_ENDS["subband"](), torch.randn(8), torch.full((16,), 0.02)
    means = front_end.to_streams(torch.stack([4 * torch.randn(6, 8) @ front_end.transform.T, torch.zeros(6, 8)], 1))
    model = nn.Mixtures(
        means[:, None], variance.log().expand(6, 1, 16), torch.zeros(6, 1, 1), front_end.streams, "reference"
    )
    noise = front_end.to_streams(torch.stack([front_end.transform @ log_mel, torch.zeros(8)]))
    features = mix(
        front_end, *(part + variance.sqrt() * torch.randn(600, 16) for part in (means.repeat(100, 1), noise))
    )
    guess = nn.NoiseEstimate(log_mel[None] + 0.7, 5 * variance[None], log_mel[None, None])
    found, gain = nn.VTS(front_end, 8, floor=0).estimate(model, guess, features[None], torch.tensor([600]))
    assert_close(found.mean[0], log_mel, 0.05)
    assert_close(gain, [0], 0.05)
    assert_close(found.variance.mean(), 0.02, 0.005)


@pytest.mark.parametrize("prior", ["gaussian", "uniform"])
def test_bpc_is_the_density_averaged_over_uncertain_means(prior):
    front_end = FRONT_ENDS["subband"]()
    bpc, features = nn.BPC(front_end, prior, scale=2, decay=0.5, delta_share=0.2), torch.randn(1, 3, 16)
    assert_close(bpc.half_widths[:4], [1, 1, 0.25, 0.25 / 3])
    draws = 2 * torch.rand(50_000, 1, 16) - 1 if prior == "uniform" else torch.randn(50_000, 1, 16) / math.sqrt(3)
    expected = torch.distributions.Normal(draws * bpc.half_widths, 1).log_prob(features).exp().mean(0).log().sum(-1)
    evidence = bpc(one_gaussian(front_end, torch.zeros(16), torch.ones(16)), features)
    assert_close(nn.Product()(evidence).flatten(), expected, 0.02)


def noisy_bursts():
    """A spectrum that opens on speech, with pauses later, over a noise whose mean is 0 and variance 0.09."""
    speech = torch.where(torch.arange(400) % 100 < 70, 5.0, -30.0)[:, None].expand(-1, 8)
    return speech.logaddexp(0.3 * torch.randn(1, 400, 8)), torch.tensor([400])


def test_tracking_needs_no_noise_at_the_start():
    front_end, spectra = FRONT_ENDS["subband"](), noisy_bursts()
    noise = nn.NoiseEstimate.track(front_end, *spectra)
    assert_close(noise.mean, torch.zeros(1, 8), 0.15)
    assert_close(front_end.to_kinds(noise.variance)[0, 0].mean(), 0.09, 0.02)
    assert_close(nn.NoiseEstimate.from_start(front_end, *spectra).mean, torch.full((1, 8), 5), 0.05)


@pytest.mark.parametrize(
    "enhance", [nn.SpectralSubtraction(), nn.WienerFilter()], ids=lambda module: type(module).__name__
)
def test_enhancement_lowers_the_pauses_and_keeps_the_speech(enhance):
    log_mel, _ = noisy_bursts()
    change = enhance(log_mel, nn.NoiseEstimate(torch.zeros(1, 8), torch.zeros(1, 16), torch.zeros(1, 1, 8))) - log_mel
    assert change[0, 75:100].mean() < -1.5
    assert change[0, 105:170].abs().max() < 0.05


def test_the_oracle_mask_is_where_speech_exceeds_the_noise():
    speech, noise = 3 * torch.randn(2, 1, 50, 8)
    mask = nn.SNRMask(0)(speech.logaddexp(noise), nn.NoiseEstimate(noise.mean(1), noise.var(1), noise))
    assert torch.equal(mask.bool(), speech > noise)


@pytest.mark.parametrize("bounded", [False, True])
def test_missing_data_is_the_plain_model_when_nothing_is_missing_and_ignores_what_is(bounded):
    front_end, lengths = nn.LogMel(channels=8, bands=2), torch.tensor([9])
    model, features = nn.DiagonalGMM(3, 2, front_end.streams, backend="reference").mixtures(), torch.randn(1, 9, 16)
    score, mask = nn.MissingData(front_end, bounded=bounded), torch.ones(1, 9, 8)
    assert_close(score(model, features, lengths, mask).union(2), model.evidence(features).union(2))
    mask[..., 0] = 0
    louder = [
        score(model, features.index_fill(-1, torch.tensor([0]), value), lengths, mask).union(0) for value in (50, 90)
    ]
    assert_close(louder[0].log_softmax(2), louder[1].log_softmax(2))


def test_imputation_restores_a_covered_channel_from_the_rest_of_its_frame():
    front_end, clean = nn.LogMel(channels=8, bands=2, deltas=0), 4 * torch.randn(5, 8)
    model = nn.Mixtures(clean[:, None], torch.full((5, 1, 8), -3.0), torch.zeros(5, 1, 1), front_end.streams)
    covered = torch.arange(8) == 3
    restored, variances = nn.Imputation(front_end)(
        model, clean[None].masked_fill(covered, 20), (~covered).float().expand(1, 5, 8)
    )
    assert_close(restored[0], clean, 0.01)
    assert torch.equal(variances > 0, covered.expand(1, 5, 8))


def test_uncertainty_adds_to_the_variances():
    front_end = nn.LogMel(channels=8, bands=2)
    model, features = nn.DiagonalGMM(3, 2, front_end.streams, backend="reference").mixtures(), torch.randn(1, 9, 16)
    errors = front_end.features(math.sqrt(0.5) * torch.randn(100_000, 8), torch.tensor(100_000)).var(0)
    found = nn.ObservationUncertainty(front_end)(model, features, torch.tensor([9]), torch.full((1, 9, 8), 0.5))
    wider = replace(model, log_variances=(model.log_variances.exp() + errors).log())
    assert_close(found.union(1), wider.evidence(features).union(1), 0.05)


def test_a_batch_of_noise_estimates_equals_its_members():
    front_end, log_mel, lengths = FRONT_ENDS["subband"](), torch.randn(2, 60, 8), torch.tensor([60, 31])
    together = nn.NoiseEstimate.track(front_end, log_mel.masked_fill(~frame_mask(lengths, 60)[..., None], 50), lengths)
    alone = nn.NoiseEstimate.track(front_end, log_mel[1:, :31], lengths[1:])
    for name, value in vars(alone).items():
        assert_close(getattr(together, name)[1:], value)


def test_autocast_does_not_reach_the_compensated_means():
    front_end = FRONT_ENDS["subband"]()
    noise = nn.NoiseEstimate(torch.randn(1, 8), torch.ones(1, 16), torch.zeros(1, 1, 8))
    model = one_gaussian(front_end, torch.randn(16), torch.ones(16))
    with torch.autocast("cpu"):
        found = nn.PMC(front_end)(model, noise)
    assert torch.equal(found.means, nn.PMC(front_end)(model, noise).means)


def test_deltas_as_differences_are_those_of_two_noisy_frames():
    front_end = nn.LogMel(channels=6, bands=2)
    first, second, noise = 3 * torch.randn(3, 6)
    model = nn.Mixtures(
        torch.cat([first, second - first])[None, None], torch.zeros(1, 1, 12), torch.zeros(1, 1, 1), [3] * 4
    )
    estimate = nn.NoiseEstimate(noise[None], torch.ones(1, 12), noise[None, None])
    heard = [(frame.exp() + noise.exp()).log() for frame in (first, second)]
    found = nn.PMC(front_end, differences=True)(model, estimate).means.flatten()
    torch.testing.assert_close(found, torch.cat([heard[0], heard[1] - heard[0]]), atol=1e-4, rtol=1e-4)
