import itertools
import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import assert_close
from union_torch import nn
from union_torch.nn._rows import sample_rows

SIZES = [4, 4, 3, 9]
FAULTS = {
    "dead": torch.zeros_like,
    "noisy": lambda values: values + 20 * torch.randn_like(values),
    "amplified": lambda values: 5 * values,
    "huge": lambda values: 1e30 * values,
    "not a number": lambda values: values * math.nan,
}


def readings(*rows):
    """Four sensors that watch one of twelve states, each in its own units."""
    generator = torch.Generator().manual_seed(0)
    states, units = 5 + 2 * torch.randn(12, 20, generator=generator), torch.randn(20, generator=generator).exp()
    return (states[torch.randint(12, rows)] + 0.4 * torch.randn(*rows, 20)) * units


@pytest.fixture(scope="module")
def weights():
    torch.manual_seed(0)
    return nn.StreamRepair(SIZES).fit(readings(1500)).state_dict()


@pytest.fixture
def fitted(weights):
    def make(**settings):
        repair = nn.StreamRepair(SIZES, **settings)
        repair.load_state_dict(weights)
        return repair

    return make


def error(found, clean):
    return ((found - clean) / clean.std(-2, keepdim=True)).square().mean().sqrt()


def test_clean_rows_pass(fitted):
    clean = readings(500)
    found = fitted().with_trust(clean)
    assert found.trust.mean() > 0.99
    assert error(found.values, clean) < 0.01


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("bad", [[0], [1, 3]], ids=str)
def test_corrupt_streams_come_back_to_within_their_own_noise(fitted, fault, bad):
    clean, failed = readings(300), torch.tensor([stream in bad for stream in range(4)])
    columns = failed.repeat_interleave(torch.tensor(SIZES))
    rows = torch.where(columns, FAULTS[fault](clean), clean).requires_grad_()
    found = fitted().with_trust(rows)
    assert error(found.values[:, columns], clean[:, columns]) < 0.35  # That noise is about 0.22.
    assert error(found.values[:, ~columns], clean[:, ~columns]) < 0.02
    assert found.trust[:, failed].mean() < 0.01 < 0.98 < found.trust[:, ~failed].mean()
    assert torch.autograd.grad(found.values.sum(), rows)[0].isfinite().all()


def test_it_is_the_posterior_mean_over_gaussians_and_subsets(backend):
    repair = nn.StreamRepair(SIZES, 6, backend=backend.name).fit(readings(200).to(backend.device))
    rows = (readings(5) + 2 * torch.randn(5, 20)).to(backend.device)
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=4))).double()
    orders = 4 - subsets.sum(1).long()
    log_prior = torch.tensor([1.5, 0, 0, -8, -8]) - torch.tensor([1, 4, 6, 4, 1]).log()
    joint = repair._log_ratios(rows).cpu().double() @ subsets.T + log_prior[orders] + repair.log_weights.cpu()[:, None]
    posteriors = joint.flatten(1).softmax(1).view_as(joint)
    kept = subsets.repeat_interleave(torch.tensor(SIZES), 1).bool()
    filled = torch.where(kept, rows.cpu()[:, None, None], repair.fills.cpu()[:, None])
    filled[:, :, 0] = repair.whitening.clip(rows).cpu()[:, None]  # With no stream kept, the row passes.
    found = repair.with_trust(rows)
    assert_close(found.trust.cpu(), posteriors.sum(1) @ subsets)
    assert_close(found.values.cpu(), (posteriors[..., None] * filled).sum((1, 2)))
    assert 0.01 < found.trust.mean() < 0.99


def test_a_mask_any_shape_and_any_precision(fitted):
    repair, rows, mask = fitted(), readings(2, 3, 5), torch.tensor([True, False, True, True])
    assert_close(repair(rows, mask), repair(rows.index_fill(-1, torch.tensor([5]), math.inf)))
    assert_close(repair(rows)[1, 2, 3], repair(rows[1, 2, 3]))
    assert repair(rows[:0]).shape == (0, 3, 5, 20)
    for dtype in (torch.bfloat16, torch.float64):
        assert repair(rows.to(dtype)).dtype == dtype
    nothing = repair.with_trust(torch.full((20,), math.nan))
    assert not nothing.trust.any()
    assert ((nothing.values - readings(2000).mean(0)).abs() < readings(2000).std(0)).all()


def test_a_row_in_which_nothing_fits_passes_with_no_trust():
    clean = torch.randn(500, 1) + 0.1 * torch.randn(500, 8)
    rows = torch.tensor([[6.0], [-1e9]]) * (1 + torch.arange(8) / 100)
    found = nn.StreamRepair([2] * 4).fit(clean).with_trust(rows)
    assert_close(found.values, torch.stack([rows[0], clean.mean(0) - 10 * clean.std(0, correction=0)]), 1e-3)
    assert found.trust.max() < 1e-3


def test_a_stream_that_is_often_flat_when_clean_is_believed():
    rows = readings(600)
    rows[::3, :4] = 0
    assert nn.StreamRepair(SIZES).fit(rows).with_trust(rows[::3]).trust.mean() > 0.98


def test_a_sensor_of_one_number_is_dead_at_exactly_zero():
    rows = torch.randn(500, 1) + 0.1 * torch.randn(500, 4)
    found = nn.StreamRepair([1] * 4).fit(rows)(rows * torch.tensor([1, 1, 0, 0]))
    assert (found - rows).abs().mean() < 0.08  # Each has noise of 0.1.


def test_constant_and_whole_number_features():
    rows = torch.cat([readings(400)[:, :4].round().long(), torch.tensor([[7, 0]]).expand(400, 2)], 1)
    assert_close(nn.StreamRepair([2, 2, 2]).fit(rows, trim=0)(rows.float()).round(), rows)


def test_rare_extreme_rows_count_as_glitches_unless_nothing_is_trimmed():
    rows = readings(1000)
    rows[:10, :4] += 100 * rows[:, :4].std(0)
    trimmed, whole = (nn.StreamRepair(SIZES).fit(rows, trim=trim).with_trust(rows[:10]).trust for trim in (0.02, 0))
    assert trimmed[:, 0].max() < 0.01 < 0.9 < whole[:, 0].median()


def stale(clean):
    """The first sensor lags, and so reads a wrong state, which is at times near the right one."""
    return torch.cat([clean[..., :4].roll(7, -2), clean[..., 4:]], -1)


def test_a_window_carries_doubt_to_frames_that_look_clean(fitted):
    rows = stale(readings(2, 120))
    alone, together = (fitted(window=window).with_trust(rows).trust.mean((0, 1)) for window in (1, 41))
    assert together[0] < alone[0] - 0.1
    assert together[1:].min() > 0.98


def test_sensors_that_freeze_together_are_found_unless_clean_ones_repeat_too(fitted):
    clean = readings(2, 60)
    rows = torch.cat([clean[:, :1, :8].expand(-1, 60, -1), clean[..., 8:]], -1)
    found = fitted(window=9).with_trust(rows)
    assert not found.trust[:, 1:, :2].any()
    assert error(found.values[:, 1:], clean[:, 1:]) < 0.25
    held = readings(400).repeat_interleave(3, 0)
    assert nn.StreamRepair(SIZES, window=9).fit(held).with_trust(held).trust.mean() > 0.98


def test_sequences_never_mix_and_their_padding_stays(fitted):
    repair, rows = fitted(window=9), stale(readings(2, 30))
    rows[1, 20:] = math.nan
    found = repair(rows, lengths=torch.tensor([30, 20]))
    assert_close(found[0], repair(rows[0]))
    assert_close(found[1, :20], repair(rows[1, :20]))
    assert found[1, 20:].isnan().all()


def test_chunks_of_a_causal_layer_equal_the_whole(fitted):
    repair, rows, state, parts = fitted(window=9, causal=True), stale(readings(2, 30)), None, []
    rows[:, 15:20, 4:8] = rows[:, 15:16, 4:8].clone()
    for chunk in rows.split([1, 0, 17, 12], 1):
        values, _, state = repair.with_trust(chunk, state=state)
        parts.append(values)
    assert_close(torch.cat(parts, 1), repair(rows))


def test_a_tensor_an_array_and_loaders_give_one_fit():
    rows = readings(300)
    labelled, state = DataLoader(TensorDataset(rows, torch.zeros(300)), 64), torch.get_rng_state()
    expected = nn.StreamRepair(SIZES, 16).fit(rows).state_dict()
    assert torch.equal(torch.get_rng_state(), state)
    for data in (rows.view(3, 100, 20), rows.double().numpy(), labelled, DataLoader(rows, 7), iter(rows)):
        torch.testing.assert_close(nn.StreamRepair(SIZES, 16).fit(data).state_dict(), expected)
    with torch.inference_mode(), torch.autocast("cpu"):
        torch.testing.assert_close(nn.StreamRepair(SIZES, 16).fit(rows).state_dict(), expected)


def test_much_data_is_sampled_evenly_whatever_its_batches():
    rows = torch.arange(20000.0)[:, None]
    whole, parts = (sample_rows(data, 1, 1000, torch.Generator().manual_seed(0)) for data in (rows, rows.split(300)))
    assert torch.equal(whole, parts)
    assert len(whole.unique()) == 1000
    assert whole.histc(4).min() > 200


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_it_follows_its_rows_to_a_gpu():
    rows = readings(500)
    assert error(nn.StreamRepair(SIZES).fit(rows.cuda())(rows.cuda()).cpu(), rows) < 0.01


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda make: nn.StreamRepair([4]), ValueError, "two or more"),
        (lambda make: nn.StreamRepair(SIZES)(readings(1)), RuntimeError, "call fit"),
        (lambda make: make().fit(readings(5)), ValueError, "at least 20 rows"),
        (lambda make: make().fit([]), ValueError, "no rows"),
        (lambda make: make().fit(np.zeros((50, 19))), ValueError, "add up to 20"),
        (lambda make: make().fit(readings(50) * math.inf), ValueError, "NaN or infinity"),
        (lambda make: make().fit([{"rows": readings(50)}]), TypeError, "pick the rows out"),
        (lambda make: make()(torch.zeros(3, 19)), ValueError, "add up to 20"),
        (lambda make: make()(readings(2).long()), TypeError, "floating-point"),
        (lambda make: make(window=5)(readings()), ValueError, "frames"),
        (lambda make: make()(readings(2, 2), torch.ones(2, 4).bool()), ValueError, "could be meant"),
        (lambda make: make().with_trust(readings(2), state=(torch.zeros(1),)), ValueError, "causal=True"),
    ],
)
def test_bad_input(fitted, call, kind, message):
    with pytest.raises(kind, match=message):
        call(fitted)
