import math
import weakref

import pytest
import torch
from sklearn.mixture import GaussianMixture
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import assert_close
from union_torch.nn import AdaptiveUnion, DiagonalGMM, LearnedUnion, MarginalUnion, Product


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
        ((torch.full((2, 2), math.inf), torch.tensor([0, 1])), "holds infinity"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        DiagonalGMM(2, 2, [2]).fit(*arguments)


@pytest.mark.parametrize(("clusters", "size"), [(8, 1), (16, 2), (8, 24), (16, 24)])
def test_no_cluster_in_a_row_of_them_is_missed(clusters, size):
    for seed in range(5):
        torch.manual_seed(seed)
        rows = torch.randn(4000, size)
        rows[:, 0] += 8 * torch.randint(clusters, (4000,))
        means = DiagonalGMM(1, clusters, [size]).fit(rows, seed=seed).means[0, :, 0]
        assert_close(means.sort().values, 8.0 * torch.arange(clusters), 0.5)


@pytest.mark.parametrize(("far", "count"), [(9999.0, 10_000), (-99_999.0, 1), (1e30, 1)])
@pytest.mark.parametrize("size", [1, 5])
def test_a_far_cluster_or_a_wild_row_blurs_no_other(far, count, size):
    rows = torch.randn(20_000 + count, size)
    rows[:10_000, 0] += 6
    rows[20_000:, 0] += far
    gmm = DiagonalGMM(1, 3, [size]).fit(rows)
    near = gmm.means[0, :, 0].abs().argsort()[:2]
    assert_close(gmm.means[0, near, 0], [0, 6], 0.05)
    assert_close(gmm.log_variances[0, near], torch.zeros(2, size), 0.1)


def test_the_likelihood_rises_until_it_converges_and_the_history_has_it():
    rows = torch.randn(3000, 4) @ torch.randn(4, 4)
    gmm = DiagonalGMM(1, 6, [4]).fit(rows)
    gains = torch.tensor(gmm.history).diff()
    assert (gains[:-1] >= 1e-3).all()
    assert -1e-5 < gains[-1] < 1e-3
    assert gmm(rows).mean().item() == pytest.approx(gmm.history[-1], abs=2e-3)
    assert len(gmm.fit(rows, iterations=70, tolerance=0).history) == 70


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_weight_counts_as_so_many_copies_in_tensors_and_in_a_loader(scale):
    rows, labels = known_model().sample(300).flatten(0, 1), torch.arange(2).repeat(300)
    copies = torch.randint(4, (600,))
    expected = DiagonalGMM(2, 3, [2, 2]).fit(rows.repeat_interleave(copies, 0), labels.repeat_interleave(copies))
    loader = DataLoader(TensorDataset(rows, labels, scale * copies), 50, shuffle=True)
    for gmm in (
        DiagonalGMM(2, 3, [2, 2]).fit(rows, labels, weights=scale * copies),
        DiagonalGMM(2, 3, [2, 2]).fit(loader),
    ):
        assert_close(
            gmm(rows).view(300, 2, 2).diagonal(0, 1, 2), expected(rows).view(300, 2, 2).diagonal(0, 1, 2).detach(), 0.02
        )
        assert gmm.history[-1] == pytest.approx(expected.history[-1], abs=1e-3)


def test_a_loader_is_not_kept_and_a_nan_is_left_out():
    rows = torch.randn(40_000, 2) + 8 * torch.randint(2, (40_000, 1))
    rows[torch.rand_like(rows) < 0.3] = math.nan
    alive = weakref.WeakSet()

    def batches(items):
        assert len(alive) < 25
        alive.add(batch := rows[items])
        return batch

    gmm = DiagonalGMM(1, 2, [2]).fit(DataLoader(range(40_000), 1000, collate_fn=batches))
    assert_close(gmm.means[0].sort(0).values, [[0, 0], [8, 8]], 0.05)
    assert_close(gmm.log_variances, torch.zeros(1, 2, 2), 0.05)


@pytest.fixture(params=[False, True], ids=["shared", "per stream"])
def sensors(request):
    """A model of five classes of unlike spreads in four sensors, and new rows with their classes."""
    means, deviations = 2 * torch.randn(5, 12), torch.linspace(0.5, 1.5, 5)[:, None]
    labels = torch.randint(5, (4000,))
    rows = means[labels] + deviations[labels] * torch.randn(4000, 12)
    return (
        DiagonalGMM(5, 2, [3] * 4, per_stream=request.param).fit(rows[:3000], labels[:3000]),
        rows[3000:],
        labels[3000:],
    )


@pytest.mark.parametrize("union", [MarginalUnion(), AdaptiveUnion(), LearnedUnion(4)], ids=type)
def test_a_union_of_its_evidence_is_safe_as_written(sensors, union):
    gmm, rows, labels = sensors

    def right(scores):
        return (scores.argmax(-1) == labels).float().mean()

    assert right(union(gmm.evidence(rows))) > right(gmm(rows)) - 0.005
    told = right(Product()(gmm.evidence(rows), torch.arange(4) >= 2))
    rows[:, :6] = -30
    assert right(union(gmm.evidence(rows))) > told - 0.02 > right(gmm(rows)) + 0.5
    rows[:, 0] = math.nan
    assert torch.autograd.grad(union(gmm.evidence(rows)).sum(), gmm.means)[0].isfinite().all()


def test_the_background_comes_and_goes_with_the_state(sensors):
    gmm, rows, _ = sensors
    other = DiagonalGMM(5, 2, [3] * 4, per_stream=gmm.log_weights.dim() == 3)
    other.load_state_dict(gmm.state_dict())
    assert torch.equal(*(MarginalUnion()(model.evidence(rows)) for model in (gmm, other)))
    other.load_state_dict({name: value for name, value in gmm.state_dict().items() if name != "drop_cost"})
    assert torch.equal(MarginalUnion()(other.evidence(rows)), MarginalUnion()(gmm.mixtures().evidence(rows)))
