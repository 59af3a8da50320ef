"""What ``StreamRepair.fit`` takes, and that whatever the clean data showed passes."""

import math

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from union_torch import nn
from union_torch.nn.repair import sampling

MIXING = torch.randn(2, 12, generator=torch.Generator().manual_seed(0))
EVENTS = {
    "a one-hot class": lambda rows: torch.cat([torch.eye(4)[3].expand(len(rows), 4), rows[:, 4:]], 1),
    "a fall": lambda rows: rows + 10 * torch.randn_like(rows) * (torch.arange(12) < 4),
    "a shift in one sensor": lambda rows: rows + 3 * (torch.arange(12) // 4 == 1),
    "a spike in one feature": lambda rows: rows + (4 + 4 * torch.rand(len(rows), 1)) * (torch.arange(12) == 5),
}


def usual(count, *, classes=False):
    rows = torch.randn(count, 2) @ MIXING + 0.2 * torch.randn(count, 12)
    return torch.cat([torch.eye(4)[torch.randint(3, (count,))], rows[:, 4:]], 1) if classes else rows


@pytest.mark.parametrize("event", EVENTS)
@pytest.mark.parametrize("sizes", [[4] * 3, [1] * 12], ids=["3", "12"])
def test_what_one_row_in_two_hundred_showed_passes_and_biases_no_repair(event, sizes):
    def draw(count):
        return usual(count, classes="class" in event)

    clean = torch.cat([draw(5970), EVENTS[event](draw(30))])[torch.randperm(6000)]
    repair, rare, common = nn.StreamRepair(sizes).fit(clean), EVENTS[event](draw(400)), draw(400)
    assert (repair(rare) == rare).all(1).float().mean() >= 0.95
    for first in (0, 4):
        missing = common.index_fill(1, torch.arange(first, first + 4), math.nan)
        assert (repair(missing) - common).mean(0).abs().max() < 0.1


def test_one_glitch_in_the_log_lets_no_fault_in():
    clean = 50 + usual(5000)
    clean[[7, 4000], 0] = 30
    rows = clean[100:200] * torch.tensor([0.8] + [1] * 11)
    assert (nn.StreamRepair([4] * 3).fit(clean)(rows) - clean[100:200]).abs().mean() < 0.1


def test_streams_that_say_nothing_of_each_other_pass_and_fit_says_so():
    def windows(count):
        return (torch.randn(count, 8, 20) * torch.randn(count, 8, 1).mul(0.5).exp()).flatten(1)

    with pytest.warns(UserWarning, match="can repair next to nothing"):
        repair = nn.StreamRepair([20] * 8).fit(windows(1500))
    rows = windows(500)
    assert (repair(rows) == rows).float().mean() > 0.99


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("sizes", [[4] * 3, [1] * 12], ids=["3", "12"])
def test_a_log_with_gaps_teaches_what_a_whole_one_does(sizes):
    clean, rows = usual(1500), usual(300)
    gappy = clean.masked_fill(torch.rand(1500, 12) < 0.2, math.nan)
    gappy[:500, 4:8] = gappy[700:800] = math.nan
    given = rows + 3 * (torch.arange(12) // 4 == 1) * (torch.arange(12) < 4 + sizes[0])
    whole, found = ((nn.StreamRepair(sizes).fit(log)(given) - rows).abs().mean() for log in (clean, gappy))
    assert found < 1.15 * whole < 0.15 * (given - rows).abs().mean()


@pytest.mark.parametrize("as_rows", [False, True])
def test_windows_that_overlap_still_show_that_a_sensor_never_sticks(as_rows):
    windows = usual(1000).unfold(0, 40, 20).mT
    repair = nn.StreamRepair([4] * 3, window=9).fit(windows.flatten(0, 1) if as_rows else windows)
    rows = usual(60)
    rows[30:, :4] = rows[29, :4]
    assert not repair.with_trust(rows).trust[30:, 0].any()


def test_a_tensor_an_array_and_loaders_give_one_fit():
    rows = usual(300)
    labelled, state = DataLoader(TensorDataset(rows, torch.zeros(300)), 64), torch.get_rng_state()
    expected = nn.StreamRepair([4] * 3).fit(rows).state_dict()
    assert torch.equal(torch.get_rng_state(), state)
    for data in (
        rows.view(3, 100, 12),
        rows.double().numpy(),
        rows.tolist(),
        labelled,
        DataLoader(rows, 7),
        iter(rows),
    ):
        torch.testing.assert_close(nn.StreamRepair([4] * 3).fit(data).state_dict(), expected)
    with torch.inference_mode(), torch.autocast("cpu"):
        repair = nn.StreamRepair([4] * 3).fit(rows)
    torch.testing.assert_close(repair.state_dict(), expected)
    assert torch.autograd.grad(repair(rows.requires_grad_()).sum(), rows)[0].isfinite().all()


def test_much_data_is_sampled_evenly_whatever_its_batches(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS", 1000)
    rows = torch.arange(20000.0)[:, None].expand(-1, 2)
    whole, parts = (sampling.sample_of(data, nn.StreamRepair([1, 1]), 0).pieces for data in (rows, rows.split(300)))
    assert torch.equal(whole, parts)
    assert len(whole.unique()) == 1000
    assert whole[..., 0].histc(4).min() > 200


@pytest.mark.filterwarnings("ignore:StreamRepair can repair")
@pytest.mark.parametrize("seed", range(12))
def test_any_small_table_fits_and_gives_finite_results(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 5, rng.integers(2, 13)).tolist()
    count, size = int(rng.choice([20, 21, 47, 300])), sum(sizes)
    rows = rng.normal(size=(count, 2)) @ rng.normal(size=(2, size)) * 10.0 ** rng.integers(-4, 5, size)
    rows[:, rng.integers(size)] = 7
    rows[:, rng.integers(size)] = rng.integers(2, size=count)
    rows[1:][rng.random((count - 1, size)) < rng.choice([0, 0.1])] = np.nan
    rows[:, 0] = np.nan_to_num(rows[:, 0])
    repair = nn.StreamRepair(sizes, window=int(rng.choice([1, 5]))).fit(rows[None])
    given = torch.tensor(rows[None] * rng.choice([1, 1, 1, 0, -1e20], (count, size)), dtype=torch.float32)
    found = repair.with_trust(given.requires_grad_())
    assert found.values.isfinite().all()
    assert ((found.trust >= 0) & (found.trust <= 1 + 1e-5)).all()
    assert torch.autograd.grad(found.values.sum(), given)[0].isfinite().all()
