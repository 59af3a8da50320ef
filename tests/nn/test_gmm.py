import math

import pytest
import torch
from sklearn.mixture import GaussianMixture

from tests.helpers import assert_close
from union_torch.nn import DiagonalGMM


def known_model(per_stream=False):
    gmm = DiagonalGMM(2, 3, [2, 2], per_stream=per_stream).requires_grad_(False)
    gmm.means += 8 * torch.arange(3)[:, None]
    gmm.log_variances += torch.randn(2, 3, 4) / 3
    gmm.log_weights += torch.randn_like(gmm.log_weights) / 2
    return gmm


@pytest.mark.parametrize("per_stream", [False, True])
def test_samples_have_the_moments_of_the_mixture_and_fitting_them_gives_it_back(per_stream):
    truth = known_model(per_stream)
    rows, held_out, moments = truth.sample(6000), truth.sample(2000), truth.mixtures().collapsed()
    assert rows.shape == (6000, 2, 4)
    torch.testing.assert_close(rows.mean(0), moments.means[:, 0], atol=0.3, rtol=0)
    torch.testing.assert_close(rows.var(0).log(), moments.log_variances[:, 0], atol=0.06, rtol=0)
    between_streams = torch.corrcoef(rows[:, 0, 1:3].T)[0, 1]
    assert between_streams.abs() < 0.05 if per_stream else between_streams > 0.9
    fitted = DiagonalGMM(2, 3, [2, 2], per_stream=per_stream).fit(rows, torch.arange(2).expand(6000, 2))
    loss = (truth(held_out) - fitted(held_out)).diagonal(dim1=1, dim2=2).mean(0)
    assert loss.abs().max() < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_is_as_good_as_that_of_scikit_learn_at_any_offset_and_scale(seed):
    torch.manual_seed(seed)
    rows, scales = torch.randn(1500, 5) @ torch.randn(5, 5), torch.tensor([1e-4, 1, 1, 1e4, 1])
    peer = GaussianMixture(8, covariance_type="diag", random_state=seed).fit(rows.double().numpy())
    moved = (rows + 1000) * scales
    assert DiagonalGMM(1, 8, [5]).fit(moved, seed=seed)(moved).mean() > peer.score(rows.double().numpy()) - 0.05


def test_fitting_is_repeatable_and_leaves_the_global_generator_and_padding_alone():
    rows, models = torch.randn(200, 3), [DiagonalGMM(1, 4, [3]) for _ in range(2)]
    state, padded = torch.get_rng_state(), torch.cat([rows, torch.full((5, 3), math.nan)])
    models[0].fit(rows.double().numpy())
    models[1].fit(padded, -padded[:, 0].isnan().long())
    torch.testing.assert_close(*(model.state_dict() for model in models))
    assert torch.equal(torch.get_rng_state(), state)


def test_few_distinct_rows_and_a_constant_feature():
    rows = torch.tensor([[0.0, 7], [1, 7], [1, 7], [1, 7]])
    gmm = DiagonalGMM(1, 5, [2]).fit(rows)
    assert_close(gmm.log_weights.exp().sort().values, [[0, 0, 0, 0.25, 0.75]])
    assert gmm(rows).isfinite().all()
    assert gmm.sample(0).shape == (0, 1, 2)
    assert_close(gmm.sample(50).round()[:, 0].unique(dim=0), rows[:2])


def test_no_variance_falls_below_the_floor_by_fitting_or_by_gradients():
    rows, highest = torch.zeros(10, 1), -0.5 * math.log(2 * math.pi * 0.25)
    assert_close(DiagonalGMM(1, 1, [1], variance_floor=0.25).fit(rows)(rows[0]), [highest])
    gmm = DiagonalGMM(1, 1, [1], variance_floor=0.25)
    optimizer = torch.optim.SGD(gmm.parameters(), 0.2)
    for _ in range(100):
        optimizer.zero_grad()
        (-gmm(rows).mean()).backward()
        optimizer.step()
    assert_close(gmm(rows[0]), [highest])
    assert gmm.sample(5000).var() == pytest.approx(0.25, rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.zeros(4, 3),), "streams add up to 2"),
        ((torch.zeros(4, 2),), "needs labels"),
        ((torch.zeros(4, 2), torch.zeros(4)), "labels must be integers"),
        ((torch.zeros(2, 2), torch.tensor([0, 2])), "labels hold 2"),
        ((torch.zeros(2, 2), torch.tensor([0, 0])), "class 1 has no rows"),
        ((torch.full((2, 2), math.inf), torch.tensor([0, 1])), "NaN or infinity"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        DiagonalGMM(2, 2, [2]).fit(*arguments)
