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
