"""Checkpoints, and jobs of several processes."""

import csv
import os
import subprocess
import sys
from contextlib import suppress

import pytest
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from safetensors.torch import load_file

from tests.helpers import QUICK, TINY_NETWORK
from union_torch import Config, Recognizer, load
from union_torch.cli import main
from union_torch.data import write_manifest
from union_torch.data.recipes import DIGITS
from union_torch.training import EMTraining, GradientTraining, SpeechData, train

pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning")


def test_two_em_epochs_and_two_more_equal_four_under_a_users_trainer(few, tmp_path):
    def fit(epochs, folder, resume=None):
        system = Recognizer(Config.load("digits", QUICK), DIGITS)
        data = SpeechData(system, few)
        module = EMTraining(
            system.acoustic_model, system.config.training, data.mean, data.variance, system.log_transitions
        )
        saver = ModelCheckpoint(tmp_path / folder)
        Trainer(max_epochs=epochs, callbacks=saver, logger=False, accelerator="cpu").fit(module, data, ckpt_path=resume)
        return system.state_dict(), saver.best_model_path

    _, checkpoint = fit(2, "first")
    assert len(torch.load(checkpoint, weights_only=True)["history"]) == 2
    torch.testing.assert_close(fit(4, "rest", checkpoint)[0], fit(4, "whole")[0], rtol=0, atol=0)


@pytest.mark.usefixtures("untuned")
def test_a_run_that_is_stopped_again_and_again_resumes_to_the_same_model(few, tmp_path, monkeypatch):
    config, steps = Config.load("digits-neural", QUICK | TINY_NETWORK), []
    expected = train(config, few).state_dict()

    def stopping(function, every):
        def wrapped(*arguments):
            steps.append(function)
            if steps.count(function) % every == 0:
                raise OSError("stopped")
            return function(*arguments)

        return wrapped

    monkeypatch.setattr(EMTraining, "on_train_epoch_end", stopping(EMTraining.on_train_epoch_end, 4))
    monkeypatch.setattr(
        GradientTraining, "on_validation_epoch_end", stopping(GradientTraining.on_validation_epoch_end, 2)
    )
    monkeypatch.setattr(torch, "save", stopping(torch.save, 5))
    for attempt in range(20):  # noqa: B007
        with suppress(OSError):
            found = train(config, few, checkpoints=tmp_path).state_dict()
            break
    assert 4 <= attempt < 19
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    monkeypatch.undo()
    other = train(config.replace({"model.grammar": "isolated"}), few, seed=1, checkpoints=tmp_path).state_dict()
    assert not torch.equal(other["log_transitions"], expected["log_transitions"])


def in_two_processes(*arguments, torchrun=False):
    launcher = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
    command = [sys.executable, *launcher * torchrun, "-m", "union_torch", *map(str, arguments), "--device=cpu"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run(
        [*command, *["--devices=2"] * (not torchrun)], env=environment, capture_output=True, timeout=280
    )
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout.decode()


def test_five_utterances_on_two_ranks_equal_one_process(few, tmp_path):
    write_manifest(tmp_path / "five.csv", few[:5])
    settings = {
        "training.batch_frames": 1,
        "training.speed_change": 0,
        "training.initial_iterations": 2,
        "model.gaussians": 1,
    }
    data = "--train", tmp_path / "five.csv", "--dev", tmp_path / "five.csv"
    options = "train", "--config=digits", *data, *(f"--{name}={value}" for name, value in settings.items())
    assert in_two_processes(*options, "--out", tmp_path / "two").count("words") == 1
    one = train(Config.load("digits", settings), few[:5], few[:5])
    torch.testing.assert_close(load_file(tmp_path / "two"), one.state_dict(), rtol=0, atol=1e-4)
    assert load(tmp_path / "two").insertion_penalties == one.insertion_penalties


def test_a_network_trains_under_torchrun(few, tmp_path):
    write_manifest(tmp_path / "few.csv", few)
    settings = (f"--{name}={value}" for name, value in (QUICK | TINY_NETWORK).items())
    paths = (
        "--train",
        tmp_path / "few.csv",
        "--out",
        tmp_path / "model",
        "--metrics",
        tmp_path,
        "--checkpoints",
        tmp_path,
    )
    in_two_processes("train", "--config=digits-neural", *settings, *paths, torchrun=True)
    with (tmp_path / "gradients/version_0/metrics.csv").open() as file:
        losses = [float(row["dev_loss"]) for row in csv.DictReader(file) if row["dev_loss"]]
    assert losses[-1] < losses[0]
    assert load(tmp_path / "model").config.model.kind == "network"


def test_evaluation_in_two_processes_equals_one(digits_model, rows, tmp_path):
    write_manifest(tmp_path / "five.csv", rows[:5])
    options = "evaluate", str(digits_model), str(tmp_path / "five.csv"), "--scoring=product", "--noise=band", "--snr=0"
    in_two_processes(*options, "--out", tmp_path / "two")
    assert main([*options, "--out", str(tmp_path / "one")]) == 0
    assert (tmp_path / "two/trials.csv").read_text() == (tmp_path / "one/trials.csv").read_text()
