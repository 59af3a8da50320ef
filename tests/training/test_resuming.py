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


def python(*arguments):
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    result = subprocess.run([sys.executable, *map(str, arguments)], env=environment, capture_output=True, timeout=280)
    assert result.returncode == 0, result.stderr.decode()
    return result.stdout.decode()


def test_five_utterances_on_two_ranks_train_and_evaluate_as_in_one_process(few, digits_model, tmp_path):
    write_manifest(five := tmp_path / "five.csv", few[:5])
    settings = {
        "training.batch_frames": 1,
        "training.speed_change": 0,
        "training.initial_iterations": 2,
        "model.gaussians": 1,
    }
    training = [
        "train",
        "--config=digits",
        f"--train={five}",
        f"--dev={five}",
        *(f"--{k}={v}" for k, v in settings.items()),
    ]
    evaluation = ["evaluate", str(digits_model), str(five), "--scoring=product", "--noise=band", "--snr=0"]
    commands = [[*training, f"--out={tmp_path}/model"], [*evaluation, f"--out={tmp_path}/two"]]
    (tmp_path / "job.py").write_text(f"""
import atexit, pathlib
from union_torch.cli import main
threads = lambda: [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]
atexit.register(lambda: print("At the exit:", threads()))
for command in {commands!r}:
    assert main([*command, "--device=cpu", "--devices=2"]) == 0
""")
    printed = python(tmp_path / "job.py")
    assert printed.count("Wrote the tables") == 1
    assert printed.count("At the exit:") == 2
    assert "gloo" not in printed  # One of its threads that outlived Python could abort the process.

    one = train(Config.load("digits", settings), few[:5], few[:5])
    torch.testing.assert_close(load_file(tmp_path / "model"), one.state_dict(), rtol=0, atol=1e-4)
    assert load(tmp_path / "model").insertion_penalties == one.insertion_penalties
    assert main([*evaluation, f"--out={tmp_path}/one"]) == 0
    assert (tmp_path / "two/trials.csv").read_text() == (tmp_path / "one/trials.csv").read_text()


def test_a_network_trains_under_torchrun(few, tmp_path):
    write_manifest(tmp_path / "few.csv", few)
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"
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
    python(*torchrun, "-m", "union_torch", "train", "--config=digits-neural", "--device=cpu", *settings, *paths)
    with (tmp_path / "gradients/version_0/metrics.csv").open() as file:
        losses = [float(row["dev_loss"]) for row in csv.DictReader(file) if row["dev_loss"]]
    assert losses[-1] < losses[0]
    assert load(tmp_path / "model").config.model.kind == "network"
