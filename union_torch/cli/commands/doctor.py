import platform
from argparse import Namespace
from importlib import metadata

import torch

from union_torch import __version__
from union_torch.evaluation.health import TOLERANCE, kernel_errors
from union_torch.kernels.backends import obstacle
from union_torch.nn import SubbandMFCC

_PACKAGES = ("torch", "torchaudio", "triton", "numba", "numpy", "pytorch-lightning", "soundfile")


def run(arguments: Namespace) -> int:
    _show("union-torch", __version__)
    _show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in _PACKAGES:
        try:
            _show(package, metadata.version(package))
        except metadata.PackageNotFoundError:
            _show(package, "not installed")
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    _show("cpu", f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    for gpu in gpus:
        _show(str(gpu), torch.cuda.get_device_name(gpu))
    if not gpus:
        _show("cuda", "no GPU found")

    print()
    cpu = torch.device("cpu")
    pairs = [
        ("reference", cpu),
        ("cpu", cpu),
        *(("reference", gpu) for gpu in gpus),
        *(("triton", gpu) for gpu in gpus or [cpu]),
    ]
    healthy = [_check_front_end(), *(_check_backend(*pair) for pair in pairs)]
    return 0 if all(healthy) else 1


def _show(name: str, value: str) -> None:
    print(f"{name:<20} {value}", flush=True)


def _check_front_end() -> bool:
    try:
        SubbandMFCC()
    except ImportError as error:
        _show("front ends", f"FAILED: {error}")
        return False
    _show("front ends", "ok")
    return True


def _check_backend(backend: str, device: torch.device) -> bool:
    name = f"{backend} on {device}"
    if reason := obstacle(backend, device):
        _show(name, f"not usable: {reason}")
        return True
    try:
        errors = dict(kernel_errors(backend, device))
    except Exception as error:  # A broken compiler or driver can raise anything, and reporting it is the job.
        _show(name, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())}")
        return False
    wrong = [f"{operator} is off by {error:.1e}" for operator, error in errors.items() if not error <= TOLERANCE]
    _show(name, f"FAILED: {', '.join(wrong)}" if wrong else f"ok, largest error {max(errors.values()):.1e}")
    return not wrong
