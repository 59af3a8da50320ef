"""Real signals to real processes, as a scheduler sends them."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import pytest
import torch
from safetensors.torch import load_file

from union_torch import _distributed
from union_torch.cli import main
from union_torch.data import write_manifest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
SLURM = {"SLURM_NTASKS": "6", "SLURM_JOB_NAME": "job", "SLURM_JOB_ID": "41", "SLURM_PROCID": "0"}
TORCHRUN = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=2"]
# Loaded by each process of the job. It holds up one epoch, so that the signal falls inside training.
SLOW = """
import pathlib, time
from union_torch.training import EMTraining

real = EMTraining.training_step

def step(self, batch):
    if self.current_epoch == {epoch}:
        pathlib.Path("under way").touch()
        time.sleep(60)
    real(self, batch)

EMTraining.training_step = step
"""


@pytest.fixture
def command(few, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_manifest("train.csv", few[::3])
    settings = ["--model.gaussians=2", "--training.iterations=2", "--training.dev_share=0"]
    return ["train", "--config=speakers", "--train=train.csv", "--device=cpu", *settings]


def stop(arguments, number, epoch=1, launcher=(), **environment):
    """Signal a job in the given epoch. Gives its status and messages, once all of its processes have ended."""
    with open("slow.py", "w") as file:  # noqa: PTH123
        file.write(SLOW.format(epoch=epoch))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"} | environment
    program = [sys.executable, *launcher, "-m", "union_torch", *arguments, "--plugin=slow.py"]
    with subprocess.Popen(program, env=environment, stderr=subprocess.PIPE, text=True, start_new_session=True) as job:
        try:
            deadline = time.monotonic() + 200
            while not os.path.exists("under way") and job.poll() is None and time.monotonic() < deadline:  # noqa: PTH110
                time.sleep(0.05)
            job.send_signal(number)
            messages = job.communicate(timeout=45)[1]  # The pipe closes only when the last process has.
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
    return job.returncode, messages


def assert_resumes(command, tmp_path, tolerance=0):
    assert not (tmp_path / "model").exists()
    assert list(tmp_path.glob("model.checkpoints/*.ckpt"))
    assert main([*command, "--out=model"]) == main([*command, "--out=whole"]) == 0
    torch.testing.assert_close(load_file("model"), load_file("whole"), rtol=0, atol=tolerance)
    assert not list(tmp_path.glob("*.checkpoints"))


@pytest.mark.parametrize("epoch", [0, 2])
def test_sigterm_gives_143_and_a_checkpoint_that_resumes(command, tmp_path, epoch):
    status, messages = stop([*command, "--out=model"], signal.SIGTERM, epoch)
    assert status == 143
    assert messages.endswith("the same command resumes from model.checkpoints\nunion-torch: stopped by SIGTERM\n")
    (checkpoint,) = tmp_path.glob("model.checkpoints/*.ckpt")
    assert len(torch.load(checkpoint)["history"]) == epoch
    assert_resumes(command, tmp_path)


def test_slurms_warning_requeues_the_job_and_leaves_nothing_for_another_run(command, tmp_path, few, monkeypatch):
    (tmp_path / "scontrol").write_text('#!/bin/sh\necho "$@" > asked\n')
    (tmp_path / "scontrol").chmod(0o755)
    status, _ = stop([*command, "--out=model"], signal.SIGUSR1, PATH=f"{tmp_path}:{os.environ['PATH']}", **SLURM)
    assert (status, (tmp_path / "asked").read_text()) == (128 + signal.SIGUSR1, "requeue 41\n")
    assert not list(tmp_path.glob("*.ckpt"))
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("left by another program")
    for name, value in SLURM.items():
        monkeypatch.setenv(name, value)
    write_manifest("other.csv", few[1::3])
    other = [part.replace("train.csv", "other.csv") for part in command]
    assert main([*other, "--out=beside", "--checkpoints=model.checkpoints"]) == main([*other, "--out=alone"]) == 0
    torch.testing.assert_close(load_file("beside"), load_file("alone"), rtol=0, atol=0)
    assert_resumes(command, tmp_path)


@pytest.mark.parametrize(("launcher", "options"), [(TORCHRUN, []), ([], ["--devices=2"])], ids=["torchrun", "our own"])
def test_every_process_of_a_job_stops(command, tmp_path, launcher, options):
    status, messages = stop([*command, *options, "--out=model"], signal.SIGTERM, launcher=launcher)
    assert status != 0
    assert messages.count("stopped by SIGTERM") == 2
    assert_resumes(command, tmp_path, tolerance=1e-3)


@pytest.mark.parametrize(
    ("variables", "processes", "starter"),
    [({}, 6, "SLURM"), ({}, 2, "Lightning"), ({}, 1, "Lightning"), ({"SLURM_SUBMIT_DIR": "."}, 6, "Lightning")],
)
def test_srun_is_taken_to_have_started_only_a_job_of_its_size(monkeypatch, variables, processes, starter):
    for name, value in (SLURM | {"SLURM_NTASKS_PER_NODE": "6"} | variables).items():
        monkeypatch.setenv(name, value)
    assert type(_distributed.cluster(processes)).__name__ == f"{starter}Environment"
