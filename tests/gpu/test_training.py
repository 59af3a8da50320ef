"""Each preset, trained through Lightning on the simulated GPU."""

import pytest
import torch

from tests.gpu.steps import counting_steps
from tests.helpers import assert_close
from union_torch import Config
from union_torch.config import preset_files
from union_torch.data import read_manifest
from union_torch.training import train, tuning
from union_torch.training.kinds import speakers, words

SHORT = {
    "model.gaussians": 2,
    "training.initial_iterations": 2,
    "training.iterations": 1,
    "training.speed_change": 0,
    "training.dev_share": 0.05,
}
NETWORK = {"model.hidden": 32, "model.layers": 1, "gradient.epochs": 2, "gradient.batch_frames": 1500}
CHANGES = {"digits-neural": NETWORK, "phones": NETWORK | {"units.dictionary": "letters", "units.classes": 40}}


@pytest.fixture
def few(speech, monkeypatch):
    monkeypatch.setattr(tuning, "_TRIALS", 3)
    return read_manifest(speech / "train.csv")[::4]


def assert_no_step_waits(steps):
    for step in steps:
        if step.kind == "EM":
            assert [place.split(":")[0] for place in step.counts.waits.elements()] == [
                "_unique2 at training/statistics.py"
            ]
            assert not step.counts.blocking_copies
        else:
            crossings = step.counts.waits + step.counts.blocking_copies
            assert [place for place in crossings if not (step.logs and "training/metrics.py" in place)] == []


@pytest.mark.parametrize("preset", preset_files())
def test_no_step_of_a_preset_waits_but_for_ems_classes_and_the_logging(few, gpu, preset, tmp_path):
    config = Config.load(preset, SHORT | CHANGES.get(preset, {}))
    with counting_steps(gpu) as steps:
        system = train(config, few, device="cuda", checkpoints=tmp_path, progress=True)
    assert_no_step_waits(steps)
    assert {step.kind for step in steps} == ({"EM", "gradient"} if config.gradient.epochs else {"EM"})
    assert any(not step.logs for step in steps if step.kind != "EM") == bool(config.gradient.epochs)
    assert any(name.startswith("triton.") for step in steps for name in step.counts.operations)
    assert all(tensor.is_cpu and not tensor.isnan().any() for tensor in system.state_dict().values())


@pytest.mark.parametrize(
    "changes",
    [
        {"gradient.objective": "mpe", "gradient.precision": "bf16-mixed"},
        {"gradient.objective": "sequence", "front_end.learn_filters": True},
    ],
    ids=["mpe", "sequence"],
)
def test_nor_does_one_of_another_objective(few, gpu, changes, monkeypatch):
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    with counting_steps(gpu) as steps:
        train(Config.load("digits", SHORT | changes), few, device="cuda")
    assert_no_step_waits(steps)


@pytest.mark.parametrize("preset", ["digits", "speakers"])
def test_it_trains_the_model_that_the_cpu_does(few, gpu, preset, monkeypatch):
    monkeypatch.setattr(words, "choose_penalties", lambda *_: {})
    monkeypatch.setattr(speakers, "choose_thresholds", lambda *_: {})
    found, expected = (train(Config.load(preset, SHORT), few, device=device) for device in ("cuda", "cpu"))
    assert_close(found.gmm.means, expected.gmm.means, 0.02)
    assert torch.equal(found.gmm.log_weights.isfinite(), expected.gmm.log_weights.isfinite())
