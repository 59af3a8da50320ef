import math

import numpy as np
import pytest
import torch

from union_torch import evaluation, nn


def test_the_scores_are_those_of_a_hand_count():
    """Three voters of one sign, of which one or two are flipped."""
    labels = torch.randint(2, (200,))
    rows = (2.0 * labels - 1)[:, None].expand(-1, 3)
    models = {"vote": lambda x: torch.stack([-x.sum(1), x.sum(1)], 1), "none": lambda x: torch.zeros(len(x)).long()}
    report = evaluation.under_faults(models, rows, labels, streams=[1] * 3, faults=["flipped"], counts=[1, 2])
    assert report.scores["vote"] == {"clean": 100, "1 flipped": 100, "2 flipped": 0, "mean": 50}
    assert report.scores["none"]["mean"] == pytest.approx(100 * (labels == 0).float().mean())
    assert [line.split()[-2] for line in str(report).splitlines()] == ["vote", "100.0", "100.0", "0.000", "50.00"]


def test_real_targets_no_targets_and_a_metric_of_ones_own():
    rows = (torch.randn(500, 4) * torch.tensor([1, 10, 100, 1000])).double().numpy()
    bias = {"bias": lambda x: x + x.std(0, correction=0)}
    settings = {"streams": [2, 2], "faults": bias, "counts": [2]}
    report = evaluation.under_faults(lambda x: x[:, :1].numpy(), rows, rows[:, 0], **settings)
    assert report.scores["model"]["2 bias"] == pytest.approx(rows[:, 0].std(), 1e-4)
    report = evaluation.under_faults(torch.nn.Identity(), rows, streams=[2, 2], faults=bias)
    assert report.scores["model"] == pytest.approx({"clean": 0, "1 bias": 50, "mean": 50}, 1e-4)
    report = evaluation.under_faults(torch.clone, rows, rows, metric=lambda x, y: (x - y).max(), **settings)
    assert report.scores["model"]["2 bias"] == pytest.approx(rows[:, 3].std(), 1e-4)


def test_models_get_the_same_faults_and_are_left_as_they_were(tmp_path):
    signals, labels = torch.randn(60, 12, 20), torch.randint(5, (60, 20))
    network = torch.nn.Sequential(nn.RandomFaults(1, dim=1), torch.nn.Conv1d(12, 5, 1), torch.nn.BatchNorm1d(5))
    network[1].eval()
    before, state = signals.clone(), torch.get_rng_state()
    models = {"_in place": lambda x: network(x.mul_(1).clone()) + x.zero_()[:, :1], r"$\broken{$": network}
    report = evaluation.under_faults(models, signals, labels, streams=[3] * 4, dim=1, batch_size=7)
    first, second = report.scores.values()
    assert first == second
    assert len(first) == 2 + 2 * len(nn.RandomFaults(streams=[1]).kinds)
    assert len(set(first.values())) > 10
    assert [module.training for module in network] == [True, False, True]
    assert not network[2].num_batches_tracked
    assert torch.equal(signals, before)
    assert torch.equal(torch.get_rng_state(), state)
    report.plot(tmp_path / "faults.png")
    assert (tmp_path / "faults.png").read_bytes().startswith(b"\x89PNG")


def test_a_model_that_gives_nan_is_not_right():
    labels = torch.zeros(10, dtype=torch.long)
    report = evaluation.under_faults(lambda x: x * math.nan, torch.randn(10, 2), labels, streams=[1, 1])
    assert report.scores["model"]["clean"] == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"streams": [2, 3]}, "add up to 5"),
        ({"counts": [3]}, "counts must be"),
        ({"faults": ["burnt"]}, "must be among"),
        ({"targets": np.zeros(9)}, "10 inputs"),
        ({"targets": np.zeros(10)}, "integer targets"),
        ({"targets": np.zeros((10, 3), int)}, "give a metric"),
        ({"targets": np.arange(10), "models": lambda x: x[:, 0]}, "make them floats"),
    ],
)
def test_bad_input(settings, message):
    with pytest.raises(ValueError, match=message):
        evaluation.under_faults(**{"models": torch.clone, "inputs": torch.randn(10, 4), "streams": [2, 2]} | settings)
