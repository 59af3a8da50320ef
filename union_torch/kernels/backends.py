"""Choosing a back end, and the rules that all compiled operators share."""

import os
import sys
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NoReturn

import torch
from torch import Tensor

from union_torch._torch_state import is_transformed
from union_torch.kernels import gpus

BACKENDS = ("reference", "cpu", "triton")
PREFERENCE = "UNION_TORCH_BACKEND"  # This variable names the back end to use wherever it can run.
FUNCTIONS: dict[str, Callable[..., Any]] = {}  # What each operator runs, by its name.
_COMPILERS = {"cpu": "numba", "triton": "triton"}
_FASTEST = {"cpu": "cpu", "cuda": "triton", "meta": "reference"}
_INSTALLED = {backend: find_spec(package) is not None for backend, package in _COMPILERS.items()}
_LIBRARY = torch.library.Library("union_torch", "FRAGMENT")


def choose(backend: str | None, tensor: Tensor) -> str:
    """Return the back end that was asked for if it can run on ``tensor``, or the fastest one for ``None``."""
    if (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export():
        return "reference"  # ONNX knows only torch's own operators.
    only_shapes = torch.compiler.is_compiling() or _is_fake(tensor)
    if backend is not None:
        if backend not in BACKENDS:
            raise ValueError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")
        if reason := obstacle(backend, tensor.device, only_shapes):
            raise RuntimeError(f'backend="{backend}" cannot run: {reason}; use backend="reference"')
        return backend
    preferred = os.environ.get(PREFERENCE)
    if preferred and not (preferred in BACKENDS and obstacle(preferred, tensor.device, only_shapes)):
        return choose(preferred, tensor)
    fastest = _FASTEST.get(tensor.device.type)
    if fastest is None:
        reason = f"there are no kernels for {tensor.device.type} tensors"
    elif not (reason := obstacle(fastest, tensor.device, only_shapes)):
        return fastest
    if not torch.compiler.is_compiling():
        _warn_once(f'using the slower backend="reference": {reason}')
    return "reference"


def obstacle(backend: str, device: torch.device, only_shapes: bool = False) -> str | None:
    """Say why a back end cannot run on a device, or return ``None`` if it can.

    With ``only_shapes`` the tensors are stand-ins, whose GPU cannot be tried and need not be there.
    """
    if backend == "reference":
        return None
    if backend == "cpu" and device.type != "cpu":
        return f"it needs CPU tensors, not {device.type}"
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if backend == "triton" and device.type != "cuda" and not interpreted:
        return "it needs CUDA tensors, or CPU tensors with TRITON_INTERPRET=1"
    if not _INSTALLED[backend]:
        return f"{_COMPILERS[backend]} is not installed"
    if is_transformed():
        return "the kernels do not support torch.func or forward-mode derivatives"
    if only_shapes:
        return None
    failure = _import_failure(_COMPILERS[backend])
    if backend == "triton" and not interpreted and not failure:
        return gpus.triton_obstacle(device)
    return failure


def _is_fake(tensor: Tensor) -> bool:
    return type(tensor).__name__ == "FakeTensor"  # Torch has no public name for the class.


@cache
def _import_failure(package: str) -> str | None:
    try:
        import_module(package)
    except (ImportError, OSError) as error:
        return f"{package} does not import ({error})"
    return None


@cache
def _warn_once(message: str) -> None:
    warnings.warn(f"union_torch is {message}", RuntimeWarning, stacklevel=4)


def implementation(name: str, backend: str) -> Any:
    """Import one back end's module of an operator, so that Numba and Triton load only when used."""
    return import_module(f"union_torch.kernels.{name}.{backend}")


def contiguous(*tensors: Tensor | None) -> list[Tensor | None]:
    return [None if tensor is None else tensor.contiguous() for tensor in tensors]


def operator(function: Callable[..., Any]) -> Any:
    """Register a function as a torch operator that computes in float32 under autocast.

    ``torch.library.custom_op`` would import torch's compiler at the first call, which takes seconds.
    """
    name = function.__name__
    hidden = cache(lambda: torch.compiler.disable(function))

    def run(*arguments: Any) -> Any:
        may_be_traced = "torch._dynamo" in sys.modules  # The compiler must not follow a call into a kernel.
        with torch.no_grad():
            return (hidden() if may_be_traced else function)(*arguments)

    _LIBRARY.define(name + torch.library.infer_schema(function, mutates_args=()), tags=[torch.Tag.pt2_compliant_tag])
    _LIBRARY.impl(name, run, "CompositeExplicitAutograd")
    registered = getattr(torch.ops.union_torch, name).default
    for device_type in ("cpu", "cuda"):
        torch.library.register_autocast(registered, device_type, torch.float32, lib=_LIBRARY)
    FUNCTIONS[name] = function
    return registered


def backward_operator(function: Callable[..., Any]) -> Any:
    """Register the backward pass of an operator, with a clear refusal to differentiate it again."""

    def refuse(*_: Any) -> NoReturn:
        raise RuntimeError('the union_torch kernels have no second derivatives; pass backend="reference"')

    registered = operator(function)
    torch.library.register_autograd(registered, refuse)
    return registered
