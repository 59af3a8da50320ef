import math

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.nn import series_compensation


def scene(front_end, level=0.0):
    channels, size = front_end.transform.shape[1], sum(front_end.streams)
    noise = nn.NoiseEstimate(
        torch.full((2, channels), level), torch.full((2, size), 0.4), torch.full((2, 1, channels), level)
    )
    return (
        nn.DiagonalGMM(3, 4, front_end.streams).requires_grad_(False).mixtures(),
        noise,
        torch.randn(2, 30, size),
        torch.tensor([30, 20]),
    )


def test_jud_with_a_class_for_each_gaussian_is_vts():
    front_end = nn.LogMel(channels=6, bands=3)
    inputs = scene(front_end)
    joint, each = nn.JUD(front_end, classes=12)(*inputs), nn.VTS(front_end)(*inputs)
    assert_close(joint.means, each.means)
    assert_close(joint.log_variances, each.log_variances)


def test_jud_scores_as_the_books_transform_of_the_features_does(monkeypatch):
    monkeypatch.setattr(series_compensation, "_LEAST_CORRELATION", 0)
    front_end = nn.LogMel(channels=2, bands=2, deltas=0)
    mixtures, noise, features, lengths = scene(front_end)
    found = nn.JUD(front_end, classes=1, iterations=0, floor=0)(mixtures, noise, features, lengths)
    means, variances = mixtures.means, mixtures.log_variances.exp()
    centre, spread = means.mean((0, 1)), variances.mean((0, 1)) + means.var((0, 1), correction=0)
    slope = centre.sigmoid()
    scale, noisy = 1 / slope, slope**2 * spread + (1 - slope) ** 2 * 0.4
    moved = scale * features + centre - scale * centre.exp().log1p()
    normal = torch.distributions.Normal(means, (variances + scale**2 * noisy - spread).sqrt())
    expected = (normal.log_prob(moved[:, :, None, None]) + scale.log()).logsumexp(-2) - math.log(4)
    assert_close(found.evidence(features).per_stream(), expected)


def test_vts_enhancement_recovers_speech_that_lies_at_its_means():
    front_end, clean = nn.LogMel(channels=8, bands=2, deltas=0), 3 * torch.randn(3, 1, 8)
    mixtures, noise = nn.Mixtures(clean, torch.full_like(clean, -3), torch.zeros(3, 1, 1), [4, 4]), scene(front_end)[1]
    heard = clean[:, 0].exp().log1p().expand(2, -1, -1)
    found = nn.VTSEnhancement(front_end, 0)(mixtures, noise, heard, torch.tensor([3, 3]), heard)
    assert_close(found[0], clean[:, 0], 0.01)


@pytest.mark.parametrize("level", [-3.0, 0.0, 2.0])
def test_the_max_model_is_the_density_of_sampled_maxima(level):
    front_end, grid = nn.LogMel(channels=2, bands=2, deltas=0), torch.linspace(-9, 9, 1801)
    mixtures = nn.Mixtures(torch.full((1, 1, 2), 0.5), torch.full((1, 1, 2), 0.8), torch.zeros(1, 1, 1), [1, 1])
    model, noise = nn.MaxModel(front_end), scene(front_end, level)[1]
    evidence = model(mixtures, grid[None, :, None].expand(2, -1, 2), torch.tensor([1801, 1801]), noise)
    below = (evidence.per_stream()[0, :, 0, 0].exp() * 0.01).cumsum(0)
    speech = 0.5 + torch.rand(100_000).logit() * math.exp(0.4) * math.sqrt(3) / math.pi
    other = level + torch.randn(100_000) * 0.45**0.5 * torch.where(torch.rand(100_000) < model.rare, model.broader, 1)
    assert_close(below[-1], 1, 3e-3)
    assert_close(below[::100], (speech.maximum(other) <= grid[::100, None]).float().mean(1), 0.01)
