"""The HMM on real motion sensors of unseen people, and the repair on a real mast and a real ECG."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch

from union_torch import evaluation, nn

DRAW = str(Path(__file__).parents[1] / "docs/draw.py")


@pytest.fixture(scope="module")
def page(real_data):
    """What the code of the how-to leaves."""
    return runpy.run_path(DRAW)["hmm_page"](real_data)


def test_the_how_to_finds_both_faults_and_the_states(page):
    best, truth = page["best"], torch.tensor(page["truth"])
    assert (best.paths == truth).float().mean() > 0.8 > 0.6 > (page["product"] == truth).float().mean()
    assert best.trust[8:24, 1].max() < 0.1 > best.trust[34:, 2].max()
    assert best.trust[:, [0, 3]].mean() > 0.9


def test_two_dead_sensors_of_four(page):
    hmm, runs, truth = page["hmm"], page["runs"][180:], torch.tensor(np.concatenate(page["labels"][180:]))

    def right(model, working):
        paths = model.decode(
            [page["describe"](run * working(number)[:, None]) for number, run in enumerate(runs)]
        ).paths
        return (paths[paths >= 0] == truth).float().mean()

    union = nn.HMM(5, [6] * 4)
    union.load_state_dict(hmm.state_dict())
    assert right(union, lambda _: np.ones(4)) > right(hmm, lambda _: np.ones(4)) - 0.015
    assert right(union, lambda number: np.roll([1, 1, 0, 0], number)) > 0.82


def test_the_how_to_finds_and_fills_the_masts_real_faults(real_data):
    page = runpy.run_path(DRAW)["run_the_page"]("sensors.md", real_data / "sensors")
    flagged, repaired = torch.tensor(page["mast"]["flagged"][79_500:85_500, :9]), page["repaired"]
    assert (page["faulty"] == flagged).float().mean(0).min() > 0.98
    assert (repaired[:, 1] - repaired[:, 0])[flagged[:, 1]].abs().mean() < 0.12


def test_a_raw_ecg_is_repaired_almost_as_if_told(real_data):
    leads = np.load(real_data / "sensors" / "ecg.npz")["readings"][:, ::4] / 2000
    seconds = torch.tensor(leads).float().unfold(1, 250, 250).transpose(0, 1)
    repair, clean = nn.StreamRepair([1] * 15, dim=1).fit(seconds[:19]), seconds[19:]
    models = {"blind": repair, "told": lambda x: repair(x, (x == clean).all(-1))}
    faults = ["dead", "noisy", "gain", "flipped", "hum"]
    scores = evaluation.under_faults(models, clean, streams=[1] * 15, dim=1, faults=faults, counts=[3]).scores
    assert scores["blind"]["mean"] < 1.6 * scores["told"]["mean"] < 6
    assert (repair(clean) == clean).flatten(1).all(1).float().mean() > 0.7
