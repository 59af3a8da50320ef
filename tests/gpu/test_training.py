"""Each preset, trained through Lightning on the simulated GPU."""

import pytest
import torch
from pytorch_lightning import Trainer
from torch.utils.data import DataLoader, TensorDataset

from tests.gpu.steps import counting_steps
from tests.helpers import assert_close
from union_torch import Config, nn
from union_torch._distributed import quiet_lightning
from union_torch.config import preset_files
from union_torch.data import read_manifest
from union_torch.training import EMTraining, train, tuning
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
    needs_a_kernel = config.task == "words" or config.gradient.epochs > 0  # Mixtures alone are matrix products.
    assert any(name.startswith("triton.") for step in steps for name in step.counts.operations) == needs_a_kernel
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


def test_an_hmm_trains_from_a_plain_loader_with_no_wait_in_a_step(gpu):
    features, lengths = torch.randn(6, 30, 4) + 4 * torch.randint(3, (6, 30, 1)), torch.arange(25, 31)
    hmm = nn.HMM(3, [2, 2])
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with counting_steps(gpu) as steps, quiet_lightning():
        trainer = Trainer(accelerator="cuda", devices=1, max_epochs=2, **quiet)
        trainer.fit(EMTraining(hmm), DataLoader(TensorDataset(features, lengths), 2))
    assert steps
    assert not any(step.counts.waits or step.counts.blocking_copies for step in steps)
    assert_close(hmm.gmm.means, nn.HMM(3, [2, 2]).fit(features, lengths=lengths, iterations=2).gmm.means.detach(), 1e-3)
