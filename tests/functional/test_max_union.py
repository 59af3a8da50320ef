import itertools

import numpy as np
import pytest
import torch
from scipy import stats

from tests.helpers import assert_close
from union_torch.config import FilterConfig
from union_torch.functional import max_union
from union_torch.functional.enhancement import CleanPrior, expected_drops


def test_it_is_the_sum_over_every_subset_of_covered_channels(backend):
    values, covered, means, slopes = (
        torch.randn(2, 19, 5),
        torch.rand(2, 19, 5),
        torch.randn(70, 5),
        torch.rand(70, 5) + 0.1,
    )
    logistic, y, chance = (
        stats.logistic(means.double(), 1 / slopes.double()),
        values[:, :, None].numpy(),
        covered[:, :, None].numpy(),
    )
    cases = (1 - chance) * logistic.pdf(y), chance * logistic.cdf(y)
    total = sum(np.where(subset, cases[1], cases[0]).prod(-1) for subset in itertools.product([False, True], repeat=5))
    assert_close(backend.max_union(values, covered, means, slopes), np.log(total))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("channels", [8, 21])
def test_far_values_and_certain_chances_stay_exact(backend, channels, dtype):
    values, covered = 40 * torch.randn(35, channels, dtype=dtype), torch.rand(35, channels, dtype=dtype).round()
    means, slopes = torch.randn(3, channels, dtype=dtype), torch.rand(3, channels, dtype=dtype) + 0.2
    z = ((values[:, None] - means) * slopes).double().clamp(-8, 8).numpy()
    expected = np.where(covered[:, None], stats.logistic.logcdf(z), stats.logistic.logpdf(z) + slopes.log().numpy())
    assert_close(backend.max_union(values, covered, means, slopes), expected.sum(-1), 2e-3)


def test_shapes_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match=r"two tensors \(\.\.\., channels\)"):
        max_union(torch.zeros(4, 3), torch.zeros(4, 3), torch.zeros(2, 5), torch.zeros(2, 5))


def test_the_drop_under_a_covered_cell_is_that_of_monte_carlo():
    prior = CleanPrior(torch.zeros(1, 3), torch.full((1, 3), 0.7), torch.zeros(1))
    levels, draws = torch.tensor([-3.0, 0.5, 9.0]), np.random.default_rng(0).logistic(0, 1 / 0.7, 400_000)
    always = FilterConfig(bias=20, level_weight=0, channel_weight=0)
    drops = expected_drops(levels.expand(1, 5, 3), torch.ones(1, 1, 3, dtype=torch.bool), prior, always)
    assert drops[0, 0].tolist() == pytest.approx(
        [level - draws[draws < level].mean() for level in levels.tolist()], rel=0.02
    )
