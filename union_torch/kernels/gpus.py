"""Choosing a device, and why a GPU, or Triton on it, cannot be used. Each such answer is found once."""

import os
import shutil
import sysconfig
import warnings
from functools import cache
from importlib import import_module
from pathlib import Path

import torch

_OLDEST = (7, 0)  # The search needs its atomics.


def choose_device(name: str) -> torch.device:
    if name == "auto":
        if (found := torch.cuda.is_available()) and (reason := torch_obstacle(torch.device("cuda"))):
            warnings.warn(f"using the CPU: {reason}", stacklevel=2)
            return torch.device("cpu")
        return torch.device("cuda" if found else "cpu")
    kind, colon, index = name.partition(":")
    if name != "cpu" and (kind != "cuda" or (colon and not index.isdecimal())):
        raise ValueError(f"unknown device {name!r}; choose auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise ValueError(f"there is no device {name}: torch sees {torch.cuda.device_count()} GPUs")
    if kind == "cuda" and (reason := torch_obstacle(torch.device(name))):
        raise ValueError(f"{reason}; install one that can, or give --device cpu")
    return torch.device(name)


@cache
def torch_obstacle(device: torch.device) -> str | None:
    """A build of torch has code for only some generations of GPU, but it sees them all."""
    try:
        torch.ones(1, device=device).add_(1).item()
    except RuntimeError as error:
        return f"this build of torch cannot run on {device} ({_first_line(error)})"
    return None


@cache
def triton_obstacle(device: torch.device) -> str | None:
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        return "Triton needs a C compiler to launch its kernels; install gcc, or name one in CC"
    if not _has_python_header():
        return "Triton needs Python.h to launch its kernels; install Python's headers, such as python3-dev"
    if not torch.version.hip and (found := torch.cuda.get_device_capability(device)) < _OLDEST:
        return f"the kernels need a GPU of compute capability 7.0 or later, and this has {found[0]}.{found[1]}"
    try:
        import_module("union_torch.kernels.triton_common.launch").try_out(device)
    except Exception as error:  # A broken compiler, linker or driver can raise anything.
        return f"Triton cannot launch a kernel ({type(error).__name__}: {_first_line(error)})"
    return None


def _has_python_header() -> bool:
    """Where Triton looks for it, or the compiler would."""
    scheme = sysconfig.get_default_scheme().replace("posix_local", "posix_prefix")
    others = os.pathsep.join(os.environ.get(name, "") for name in ("CPATH", "C_INCLUDE_PATH")).split(os.pathsep)
    return any(
        Path(folder, "Python.h").is_file() for folder in (sysconfig.get_paths(scheme)["include"], *others) if folder
    )


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0][:200]
