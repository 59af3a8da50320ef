"""The stage that says what is installed, and how fast the device can be at best."""

import platform
from functools import partial
from importlib import metadata

import torch

from union_torch import __version__
from union_torch.doctor.clock import ceilings
from union_torch.doctor.lines import Checks, InapplicableError, WrongResultError
from union_torch.kernels import backends, gpus

_PACKAGES = ("torch", "triton", "numba", "numpy", "pytorch-lightning", "soundfile")


def checks(device: torch.device) -> Checks:
    return {
        "python": lambda: f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "versions": lambda: ", ".join([f"union-torch {__version__}", *map(_version, _PACKAGES)]),
        "cpu": lambda: f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads",
        "gpu": _gpus,
        f"kernels on {device}": partial(_kernels, device),
        f"copy on {device}": lambda: f"{ceilings(device).bytes / 1e9:,.0f} GB/s, read and written",
        f"matmul on {device}": lambda: f"{ceilings(device).multiply_adds / 5e8:,.0f} GFLOP/s in float32",
    }


def _version(package: str) -> str:
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def _gpus() -> str:
    if not torch.cuda.is_available():
        raise InapplicableError("torch sees no GPU")
    if reason := gpus.torch_obstacle(torch.device("cuda")):
        raise WrongResultError(reason)
    cards = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
    kinds = dict.fromkeys(
        f"{one.name}, capability {one.major}.{one.minor}, {one.total_memory >> 30} GiB" for one in cards
    )
    return f"{len(cards)} of {'; '.join(kinds)}, under {torch.version.cuda or torch.version.hip}"


def _kernels(device: torch.device) -> str:
    """On a GPU they are the point of the run. A CPU may do without."""
    backend = "triton" if device.type == "cuda" else "cpu"
    if reason := backends.obstacle(backend, device):
        raise (WrongResultError if device.type == "cuda" else InapplicableError)(f"plain torch is used: {reason}")
    return f'backend="{backend}"'
