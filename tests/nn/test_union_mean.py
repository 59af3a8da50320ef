import math

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn

FAULTS = {
    "noisy": lambda truth, noise: truth + 10 * noise,
    "dead": lambda truth, noise: 0 * noise,
    "both wrong alike": lambda truth, noise: truth.roll(1, 0) + noise,
    "huge": lambda truth, noise: 1e30 * noise,
    "not a number": lambda truth, noise: noise * math.nan,
}


def error(found, truth):
    return (found - truth[..., 0]).square().mean().sqrt()


@pytest.mark.parametrize("size", [8, 64])
@pytest.mark.parametrize("fault", [None, *FAULTS])
def test_it_is_as_good_as_the_mean_of_the_good_streams(size, fault):
    truth, noise = 10 * torch.randn(1000, size, 1), torch.randn(1000, size, 5)
    streams, good = truth + noise, 3 if fault else 5
    if fault:
        streams[..., 3:] = FAULTS[fault](truth, noise[..., 3:])
    found = nn.UnionMean().with_trust(streams.requires_grad_())
    assert error(found.values, truth) < 1.03 * error(streams[..., :good].mean(-1), truth)
    assert found.trust[:, :good].mean() > 0.97
    assert found.trust[:, good:].sum() < 0.02 * 2000
    assert torch.autograd.grad(found.values.sum(), streams)[0].isfinite().all()


@pytest.mark.parametrize("seed", range(3))
def test_it_follows_shifts_scales_rotations_and_the_order_of_the_streams(seed):
    torch.manual_seed(seed)
    layer, streams = nn.UnionMean(), torch.randn(20, 6, 5).double() * torch.randn(20, 1, 5).exp()
    rotation, shift = torch.linalg.qr(torch.randn(6, 6).double()).Q, torch.randn(6).double()
    moved = 1e-6 * (rotation @ streams + shift[:, None])[..., torch.randperm(5)]
    assert_close(1e6 * layer(moved), layer(streams) @ rotation.T + shift)
    assert_close(layer(streams[:1]), layer(streams)[:1])


def test_layouts_masks_and_few_streams():
    maps = list(torch.randn(4, 2, 6, 3, 5))
    expected = nn.UnionMean()([own.movedim(1, -1) for own in maps]).movedim(-1, 1)
    assert_close(nn.UnionMean(class_dim=1)(maps), expected)
    assert_close(nn.UnionMean(dim=0, class_dim=2)(torch.stack(maps)), expected)
    assert_close(nn.UnionMean()(maps, torch.tensor([True, False, True, True])), nn.UnionMean()([maps[0], *maps[2:]]))
    assert_close(nn.UnionMean()(maps[:2]), (maps[0] + maps[1]) / 2)
    assert_close(nn.UnionMean()(maps[:1] * 3), maps[0])
    assert not nn.UnionMean()(maps, torch.zeros(4, dtype=torch.bool)).any()
    assert nn.UnionMean()(torch.zeros(0, 3, 5)).shape == (0, 3)
    with pytest.raises(ValueError, match="could be meant"):
        nn.UnionMean()(torch.zeros(2, 2, 3, 5), torch.ones(2, 5, dtype=torch.bool))


def test_variances_weight_the_mean_in_any_form():
    variances, truth = torch.tensor([0.01, 0.1, 1, 1, 4]), torch.randn(500, 16, 1)
    streams = truth + variances.sqrt() * torch.randn(500, 16, 5)
    found = nn.UnionMean()(streams, variance=variances)
    assert error(found, truth) < 1.03 * error(streams @ (1 / variances) / (1 / variances).sum(), truth)
    full = variances.expand(500, 16, 5)
    for variance in (variances.tolist(), full, full[:, 0], full.unbind(-1), [0.01, *full[:, :1].unbind(-1)[1:]]):
        assert_close(nn.UnionMean()(streams.unbind(-1), variance=variance), found)
    assert_close(nn.UnionMean(dim=0)(streams.movedim(-1, 0), variance=full.movedim(-1, 0)), found)
    assert_close(nn.UnionMean(dim=0)(streams.movedim(-1, 0), variance=variances.tolist()), found)
    for variance, message in (
        (-variances, "must be positive"),
        (variances[:4], "does not broadcast"),
        ([1.0], "each of the 5 streams"),
        (full[:, :3], "does not fit"),
    ):
        with pytest.raises(ValueError, match=message):
            nn.UnionMean()(streams, variance=variance)


def test_a_wrong_stream_gains_nothing_by_claiming_to_be_precise():
    streams = torch.randn(500, 8, 5) + torch.tensor([0, 0, 0, 0, 20])
    found = nn.UnionMean()(streams, variance=[1, 1, 1, 1, 1e-9])
    assert error(found, torch.zeros(1)) < 1.05 * error(streams[..., :4].mean(-1), torch.zeros(1))


@pytest.mark.parametrize("size", [1, 2, 3, 16])
@pytest.mark.parametrize("fault", [None, "a little noisy", "noisy", "dead", "both wrong alike"])
def test_it_is_no_worse_than_the_median(size, fault):
    truth, noise = 10 * torch.randn(20_000 // size, size, 1), torch.randn(20_000 // size, size, 5)
    streams = truth + noise
    if fault:
        streams[..., 3:] = FAULTS.get(fault, lambda truth, noise: truth + 3 * noise)(truth, noise[..., 3:])
    assert error(nn.UnionMean()(streams), truth) < 1.05 * error(streams.median(-1).values, truth)


def test_dead_sensors_among_single_numbers_are_not_trusted():
    mean, trust, _ = nn.UnionMean().with_trust(torch.tensor([[18.0, 21, 24, 0, 0]]))
    assert 20 < mean < 21
    assert trust[3:].max() < 0.1


@pytest.mark.parametrize("odd", [-math.inf, math.nan])
def test_an_odd_value_that_all_share_stays_and_one_that_is_alone_is_outvoted(odd):
    row, other = torch.tensor([[-0.3, -1.3, odd]]), torch.tensor([[-0.3, -1.3, -9]])
    torch.testing.assert_close(nn.UnionMean()([row] * 3), row, equal_nan=True)
    torch.testing.assert_close(nn.UnionMean()([row, row * math.nan, row, row + 50]), row, equal_nan=True)
    torch.testing.assert_close(nn.UnionMean()([other, row, other]), other)


def test_streams_that_each_lack_a_value_give_no_zeros():
    assert nn.UnionMean()(torch.ones(3, 3).fill_diagonal_(math.nan)).isnan().all()


def test_a_list_of_numbers_for_each_item_is_not_taken_for_one_vector():
    streams = list(torch.randn(5, 8))
    with pytest.raises(ValueError, match="one vector or a batch of numbers"):
        nn.UnionMean()(streams)
    assert_close(nn.UnionMean(class_dim=0)(streams), nn.UnionMean()(torch.stack(streams, -1)))
