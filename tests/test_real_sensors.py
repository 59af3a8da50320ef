"""The HMM on real motion sensors, and on people whom it has not seen."""

import runpy
from contextlib import chdir
from pathlib import Path

import numpy as np
import pytest
import torch

from union_torch import nn


@pytest.fixture(scope="module")
def page(real_data):
    """What the code of the how-to leaves."""
    with chdir(real_data / "activity"):
        return runpy.run_path(str(Path(__file__).parents[1] / "docs/draw_hmm.py"))["run_the_page"]()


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
