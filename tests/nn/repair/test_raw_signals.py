"""``StreamRepair`` on ``(batch, channels, time)``."""

import math

import pytest
import torch

from tests.helpers import assert_close
from union_torch import nn
from union_torch.nn.repair.timeline import Timeline

FAULTS = {
    "dead": torch.zeros_like,
    "faint noise": lambda x: 1e-4 * torch.randn_like(x),
    "noisy": lambda x: x + torch.randn_like(x),
    "amplified": lambda x: 3 * x,
    "flipped": torch.neg,
    "humming": lambda x: x + torch.arange(x.shape[-1]).sin(),
}


def signals(count, channels, frames=100):
    mixing = torch.randn(channels, 2, generator=torch.Generator().manual_seed(0))
    sources = torch.randn(count, 2, frames + 7).unfold(-1, 8, 1).sum(-1) / 8**0.5
    return mixing / mixing.norm(dim=1, keepdim=True) @ sources + 0.05 * torch.randn(count, channels, frames)


@pytest.fixture(scope="module", params=[6, 16], ids=["all subsets", "searched"])
def fitted(request):
    torch.manual_seed(0)
    state = nn.StreamRepair([1] * request.param, 4, dim=1).fit(signals(30, request.param)).state_dict()

    def make(**settings):
        repair = nn.StreamRepair([1] * request.param, **{"dim": 1} | settings)
        repair.load_state_dict(state)
        return repair, signals(4, request.param)

    return make


def test_clean_windows_are_untouched(fitted):
    repair, clean = fitted()
    assert torch.equal(repair(clean), clean)


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("causal", [False, True])
def test_a_channel_that_fails_throughout_is_repaired_almost_as_if_told(fitted, fault, causal):
    repair, clean = fitted(causal=causal)
    working = torch.rand(clean.shape[:2]).argsort(1) >= clean.shape[1] // 4
    found = repair.with_trust(torch.where(working[..., None], clean, FAULTS[fault](clean)))
    assert found.trust.shape == clean.mT.shape
    assert torch.equal(found.trust.mean(1) > 0.5, working)
    settled = slice(30 * causal, None)
    assert (found.values - clean)[..., settled].abs().mean() < 1.6 * (repair(clean, working) - clean).abs().mean()


def test_a_fault_that_comes_and_goes_is_repaired_only_while_it_lasts(fitted):
    repair, clean = fitted()
    during = (torch.arange(100) // 20 == 1) | (torch.arange(100) // 5 == 16)
    given = clean.clone()
    given[:, 2] += 3 * during * torch.randn(4, 100)
    found = repair(given)
    assert (found - clean)[:, 2, during].abs().mean() < 0.1
    assert torch.equal(found[..., :8], clean[..., :8])
    assert torch.equal(found[..., 54:66], clean[..., 54:66])


def test_chunks_equal_the_whole_and_the_future_changes_nothing(fitted):
    repair, given = fitted(causal=True, window=32)
    given[:, 0, 20:70] *= -2
    given[:, 3, 50:] = given[:, 3, 49:50]
    given[0, 1, 5] = math.nan
    state, parts = None, []
    for chunk in given.split([1, 0, 40, 2, 57], -1):
        values, _, state = repair.with_trust(chunk, state=state)
        parts.append(values)
    assert_close(torch.cat(parts, -1), repair(given))
    with pytest.raises(ValueError, match="another batch size"):
        repair.with_trust(given[:2], state=state)


def test_either_layout_any_padding_and_an_empty_batch(fitted):
    (repair, given), (last, _) = fitted(), fitted(dim=-1, window=256)
    given[:, 1] *= 3
    assert_close(last(given.mT).mT, repair(given))
    padded = repair(given, lengths=torch.tensor([100, 60, 1, 0]))
    assert_close(padded[1, :, :60], repair(given[1:2, :, :60])[0])
    assert torch.equal(padded[1:, :, 60:], given[1:, :, 60:])
    assert repair(given[:0]).shape == given[:0].shape
    with pytest.raises(ValueError, match="fitted to sequences"):
        repair(given[..., 0])


def test_the_gradient_is_that_of_the_result(fitted):
    repair, given = fitted()
    given = given[:1, :, :12].double()
    given[:, 0] += 2 * torch.randn(12)
    assert not torch.equal(repair.double()(given), given)
    assert torch.autograd.gradcheck(repair, given.requires_grad_(), fast_mode=True)


def test_a_dead_channel_is_found_where_channels_share_only_their_loudness():
    def muscles(count):
        return (6 * torch.randn(count, 1, 1).exp() * torch.randn(count, 8, 50)).round()

    with pytest.warns(UserWarning, match="can repair next to nothing"):
        repair = nn.StreamRepair([1] * 8, 4, dim=1).fit(muscles(100))
    clean = muscles(40)
    assert (repair(clean) == clean).flatten(1).all(1).float().mean() > 0.9
    trust = repair.with_trust(clean.index_fill(1, torch.tensor(2), 0)).trust.mean((0, 1))
    assert trust[2] < 0.1 < 0.95 < trust[torch.arange(8) != 2].min()


@pytest.mark.parametrize("causal", [False, True])
def test_the_chain_against_a_loop(causal):
    gains = 3 * torch.randn(2, 40).double()

    def message(seen):
        total = torch.full((2,), 2.0).double()
        for gain in seen.unbind(1):
            total = (total + gain).clamp(-4, 4)
        return total

    past = torch.stack([message(gains[:, max(0, frame - 8) : frame]) for frame in range(40)], 1)
    future = torch.stack([message(gains[:, frame + 1 : frame + 9].flip(1)) for frame in range(40)], 1)
    assert_close(Timeline(1, 40, 8, causal).log_odds(gains, 4.0), past + (2 if causal else future))
