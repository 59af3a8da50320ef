import math

import pytest
import torch

from union_torch import nn


def test_a_patch_is_one_block_at_one_level_in_each_features_own_units():
    units = torch.logspace(-2, 2, 20)
    clean = (torch.randn(3000, 30, 20) + 5) * units
    found = nn.RandomFaults(0.5, patches=1)(clean)
    hit = (changed := found != clean).flatten(1).any(1)
    assert hit.float().mean() == pytest.approx(0.5, abs=0.03)
    frames, features = changed[hit].any(2), changed[hit].any(1)
    assert torch.equal(changed[hit], frames[:, :, None] & features[:, None])
    assert all(part.diff().sum(1).max() <= 2 for part in (frames, features))
    assert features.sum(1).unique().tolist() == [1, 2, 3]
    assert features.any(0).all()
    levels = (found / units - 5).masked_fill(~changed, math.nan)[hit].flatten(1)
    assert (levels - levels.nanmean(1, keepdim=True)).nan_to_num().abs().max() < 0.1
    assert levels.nanmean(1).std() == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("shape", [(50, 8), (50, 9, 8), (50, 2, 9, 8)])
def test_louder_patches_lower_nothing_and_eval_mode_changes_nothing(shape):
    clean, layer = torch.randn(shape), nn.RandomFaults(louder=True)
    assert (layer(clean) - clean).min() == 0 < (layer(clean) - clean).max()
    assert layer(clean.bfloat16()).dtype == torch.bfloat16
    assert layer(clean[:0]).shape == (0, *shape[1:])
    assert layer.eval()(clean) is clean


def test_padding_stays_and_sets_no_level():
    padded = torch.randn(200, 12, 8).index_fill(1, torch.arange(6, 12), 1e6)
    found = nn.RandomFaults(1)(padded, lengths=torch.full((200,), 6))
    assert torch.equal(found[:, 6:], padded[:, 6:])
    assert 4.5 < found[:, :6].abs().max() < 10


def test_bad_input():
    with pytest.raises(ValueError, match="must be shares"):
        nn.RandomFaults(width=4)
    with pytest.raises(ValueError, match="batch"):
        nn.RandomFaults()(torch.zeros(3))
    with pytest.raises(ValueError, match="must be among dead, stuck"):
        nn.RandomFaults(streams=[2, 2], kinds=["burnt"])
    with pytest.raises(ValueError, match="dim=1 takes"):
        nn.RandomFaults(streams=[2, 2])(torch.zeros(3, 4, 9))
    with pytest.raises(TypeError, match="streams="):
        nn.RandomFaults([2, 2])


SIZES = [2, 2, 2, 3]


def one_failure(kind):
    """Clean signals, the same with faults, and both of the channels that changed, in deviations."""
    units = torch.logspace(-2, 2, 9)[:, None]
    clean = (2 + torch.randn(300, 9, 60)) * units
    found = nn.RandomFaults(1, streams=SIZES, dim=1, kinds=[kind], most=1)(clean)
    changed = (found != clean).any(-1)
    return clean, found, (clean / units)[changed], (found / units)[changed]


@pytest.mark.parametrize("kind", nn.RandomFaults(streams=SIZES).kinds)
def test_whole_streams_fail_and_the_others_stay(kind):
    clean, found, *_ = one_failure(kind)
    changed = [(new != old).any(-1) for new, old in zip(found.split(SIZES, 1), clean.split(SIZES, 1), strict=True)]
    assert all(torch.equal(part.any(1), part.all(1)) for part in changed)
    failed = torch.stack([part.any(1) for part in changed], 1)
    assert failed.sum(1).unique().tolist() == ([1, 2] if kind == "swapped" else [1])
    assert failed.float().mean(0).min() > 0.15


def test_each_kind_is_what_its_name_says():
    assert not one_failure("dead")[3].any()
    *_, old, new = one_failure("stuck")
    assert (new[:, -15:] == new[:, -1:]).all()
    assert torch.equal(new[:, 0], old[:, 0])
    *_, old, new = one_failure("gain")
    assert (new / old).std(1).max() < 1e-4 < 0.33 < (new / old).log().abs().min()
    *_, old, new = one_failure("flipped")
    assert torch.equal(new, -old)
    *_, old, new = one_failure("noisy")
    assert 0.3 < (new - old).std(1).min() < 2.5 < (new - old).std(1).max() < 4
    *_, old, new = one_failure("drift")
    assert (new - old).diff(2).abs().max() < 1e-4 < 0.95 < (new - old)[:, -1].abs().min()
    *_, old, new = one_failure("hum")
    power = torch.fft.rfft((new - old) * torch.hann_window(60)).abs().square()
    assert (power.topk(4).values.sum(1) / power.sum(1)).min() > 0.95
    *_, old, new = one_failure("bursts")
    assert 0.05 < (new != old).float().mean(1).min() < (new != old).float().mean(1).max() < 0.6
    clean, found, old, new = one_failure("stale")
    assert torch.isin(found, clean).all()
    assert (old - new).std() == pytest.approx(2**0.5, abs=0.05)
    clean, found, *_ = one_failure("swapped")
    assert torch.equal(found[:, :6].sort(1).values, clean[:, :6].sort(1).values)


@pytest.mark.parametrize("streams", [None, SIZES])
def test_channels_first_is_the_same_and_gaps_and_padding_stay(streams):
    clean, lengths, results = torch.randn(50, 20, 9), torch.randint(21, (50,)), []
    clean[:, 3, 2] = math.nan
    for dim in (-1, 1):
        torch.manual_seed(1)
        results.append(nn.RandomFaults(1, streams=streams, dim=dim)(clean.movedim(-1, dim), lengths).movedim(dim, -1))
    torch.testing.assert_close(*results, equal_nan=True)
    assert torch.equal(results[0].isnan(), clean.isnan())
    padding = torch.arange(20) >= lengths[:, None]
    torch.testing.assert_close(results[0][padding], clean[padding], equal_nan=True)


@pytest.mark.parametrize("shape", [(200, 9), (1, 30, 9), (0, 30, 9), (20, 2, 30, 9)])
def test_streams_fail_in_any_shape_and_in_one_graph(shape):
    clean = torch.randn(shape, requires_grad=True)
    torch.compiler.reset()
    found = torch.compile(nn.RandomFaults(1, streams=SIZES), backend="eager", fullgraph=True)(clean)
    assert found.isfinite().all()
    assert (found != clean).flatten(1).any(1).all()
    assert torch.autograd.grad(found.sum(), clean)[0].isfinite().all()
