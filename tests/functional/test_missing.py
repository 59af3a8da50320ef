import math

import pytest
import torch
from scipy import integrate, stats

from tests.helpers import assert_close
from union_torch.functional.missing import log_interval_density, log_masked_density, truncated_moments

MEAN, LOG_VARIANCE = torch.tensor(1.0), torch.tensor(math.log(4))
NORMAL = stats.norm(1, 2)


@pytest.mark.parametrize(("low", "high"), [(-3, 2), (0.5, 0.5001), (-60, -40), (40, 41), (-20, 30), (-26, -22)])
def test_bounded_marginals_match_numerical_integration_even_far_in_the_tails(low, high):
    peak = NORMAL.logpdf(min(max(1, low), high))
    area, _ = integrate.quad(lambda x: math.exp(NORMAL.logpdf(x) - peak), low, high)
    mean = MEAN.clone().requires_grad_()
    found = log_interval_density(torch.tensor(float(low)), torch.tensor(float(high)), mean, LOG_VARIANCE)
    assert_close(found, peak + math.log(area / (high - low)), 1e-3)
    assert torch.autograd.grad(found, mean)[0].isfinite()


def test_a_soft_mask_mixes_the_reliable_and_the_covered_density():
    mask, value = torch.tensor([0, 0.3, 1]), torch.tensor(2.0)
    covered = integrate.quad(NORMAL.pdf, -6, 2)[0] / 8
    found = log_masked_density(value, MEAN, LOG_VARIANCE, mask, torch.tensor(-6.0))
    assert_close(found.exp(), mask * NORMAL.pdf(2) + (1 - mask) * covered)
    assert_close(log_masked_density(value, MEAN, LOG_VARIANCE, mask)[::2], [0, NORMAL.logpdf(2)])


@pytest.mark.parametrize("high", [-9.0, 0.0, 3.0, 40.0])
def test_truncated_moments_match_scipy(high):
    expected = stats.truncnorm(-math.inf, (high - 1) / 2, 1, 2)
    assert_close(torch.stack(truncated_moments(torch.tensor(high), MEAN, LOG_VARIANCE)), expected.stats("mv"), 2e-3)
