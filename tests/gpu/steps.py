"""Counting each step of a training on the simulated GPU, with all that Lightning does for it."""

from contextlib import contextmanager
from typing import NamedTuple
from unittest import mock

from pytorch_lightning.loops.training_epoch_loop import _TrainingEpochLoop

from tests.gpu.simulator import Counts


class Step(NamedTuple):
    """From the fetch of a batch to its logging. ``logs`` says whether its loss is due on the host."""

    kind: str
    logs: bool
    counts: Counts


@contextmanager
def counting_steps(gpu):
    """Gives a list that gains each step."""
    steps, advance = [], _TrainingEpochLoop.advance

    def counted(loop, *arguments):
        module, number = loop.trainer.lightning_module, loop.trainer.global_step
        kind = "gradient" if module.automatic_optimization else "EM"
        logs = kind != "EM" and (number == 0 or (number + 1) % loop.trainer.log_every_n_steps == 0)
        gpu.take_counts()
        advance(loop, *arguments)
        steps.append(Step(kind, logs, gpu.take_counts()))

    with mock.patch.object(_TrainingEpochLoop, "advance", counted):
        yield steps
