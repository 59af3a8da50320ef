"""The small kernels around the union, each against the same sums in float64."""

import math

import pytest
import torch

from tests.helpers import assert_close, random_gmm
from union_torch import nn
from union_torch.functional.features import masked_quantile, quantile
from union_torch.functional.spectra import wiener_filter


@pytest.mark.parametrize("backend", ["cpu", "triton"], indirect=True)
@pytest.mark.parametrize("spread", [1, 30])
def test_the_adaptive_union_in_gaussians_with_masks_lengths_and_a_nan(backend, spread):
    means, log_variances, log_weights = random_gmm(5, 2, 6)
    features, background, mask = spread * torch.randn(2, 19, 6), torch.randn(2, 19, 3) - 4, torch.rand(2, 19, 3) < 0.8
    features[0, 3, 2], mask[0, 3, 1] = math.nan, True
    tensors = features, background, means + torch.randn(2, 1, 1, 6), log_variances, log_weights[..., None]

    def scores(name, features, background, *model):
        evidence = nn.Mixtures(*model, [2, 3, 1], name).evidence(features)
        found = nn.AdaptiveUnion()(evidence, mask.to(features.device), background=background, lengths=[19, 11])
        return found.cpu()

    found = scores(backend.name, *(tensor.to(backend.device) for tensor in tensors))
    backend.assert_ran()
    assert_close(found, scores("reference", *(tensor.double() for tensor in tensors)), 2e-4 * spread)
    assert found.isfinite().all()
    backend.ran.discard("reference")


def test_wiener_gains():
    log_mel, noise = 3 * torch.randn(2, 9, 70), torch.randn(2, 1, 70)
    ratios, expected = (log_mel - noise).double().exp(), []
    for frame, ratio in enumerate(ratios.unbind(1)):
        excess = (ratio - 1).relu()
        prior = 0.9 * (expected[-1] * ratios[:, frame - 1] if frame else excess) + 0.1 * excess
        expected.append(((prior / (1 + prior)) ** 2).clamp_min(0.01))
    found = wiener_filter(log_mel, noise, 0.9, 0.01)
    assert_close(found.cpu(), log_mel + torch.stack(expected, 1).log())


@pytest.mark.parametrize("grad", [False, True])
def test_quantiles_are_those_of_torch(grad):
    values, mask = torch.randn(3, 17, 6, requires_grad=grad), torch.rand(3, 17) < 0.5
    assert_close(quantile(values, 0.3), values.quantile(0.3, -1, keepdim=True))
    expected = [row[chosen].quantile(0.93, 0, keepdim=True) for row, chosen in zip(values, mask, strict=True)]
    assert_close(masked_quantile(values, mask, 0.93), torch.stack(expected))
