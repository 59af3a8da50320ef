"""Sharing work among the processes of a job. With one process, each function does the obvious."""

import atexit
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, distributed

from union_torch import _signals

T = TypeVar("T")


class Job(NamedTuple):
    """This process's device, the processes on each node, and the nodes."""

    device: torch.device
    devices: int
    nodes: int


def launch(device: torch.device | str, devices: int = 1, nodes: int = 1) -> Job:
    """Join the job that torchrun or SLURM started, or else start the other processes by running this program again."""
    device = torch.device(device)
    if "LOCAL_WORLD_SIZE" in os.environ:
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
    if min(devices, nodes) < 1:
        raise ValueError(f"devices and nodes must be 1 or more, not {devices} and {nodes}")
    if devices * nodes == 1:
        return Job(device, 1, 1)
    if device.type == "cuda" and devices > torch.cuda.device_count():
        raise ValueError(f"{devices} devices were asked for, but torch sees {torch.cuda.device_count()} GPUs")
    from lightning_fabric import Fabric

    with quiet_lightning():
        fabric = Fabric(
            accelerator=device.type,
            devices=devices,
            num_nodes=nodes,
            strategy="ddp",
            plugins=[cluster(devices * nodes)],
        )
        fabric.launch()
    atexit.register(_leave)
    _signals.children.extend(getattr(fabric.strategy.launcher, "procs", ()))
    return Job(fabric.device, devices, nodes)


def _leave() -> None:
    """A thread of Gloo's that still frees a tensor once Python has begun to shut down would abort the process."""
    if distributed.is_initialized():
        distributed.destroy_process_group()


def cluster(processes: int) -> Any:
    """Who started the job's processes. Lightning would take any SLURM variable to mean that srun did, and would
    then refuse a job of another size, and save and requeue on its own.
    """
    from lightning_fabric.plugins.environments import LightningEnvironment, SLURMEnvironment, TorchElasticEnvironment

    if processes > 1 and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    batch_script = "SLURM_SUBMIT_DIR" in os.environ and "SLURM_STEP_ID" not in os.environ
    if processes > 1 and os.environ.get("SLURM_NTASKS") == str(processes) and not batch_script:
        with warnings.catch_warnings(action="ignore"):
            return SLURMEnvironment(auto_requeue=False)
    return LightningEnvironment()


def ranks() -> int:
    return distributed.get_world_size() if distributed.is_available() and distributed.is_initialized() else 1


def rank() -> int:
    return distributed.get_rank() if ranks() > 1 else 0


def shard(items: Sequence[T]) -> Sequence[T]:
    """This process's share of the items. Each goes to exactly one process."""
    return items[rank() :: ranks()]


def unshard(results: Sequence[T]) -> list[T]:
    """Give every process all the results of a ``shard``, one for each item, in the items' order."""
    if ranks() == 1:
        return list(results)
    shares: list = [None] * ranks()
    distributed.all_gather_object(shares, list(results))
    return [shares[index % len(shares)][index // len(shares)] for index in range(sum(map(len, shares)))]


def add_up(tensor: Tensor) -> Tensor:
    """Replace a tensor, in place, by its sum over the processes."""
    if ranks() > 1:
        distributed.all_reduce(tensor)
    return tensor


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's advice on set-ups that the caller did not choose and cannot change."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
