"""Choosing a back end, and the rules that all compiled operators share."""

import os
import warnings
from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.library import CustomOpDef

from union_torch.kernels import gpus

BACKENDS = ("reference", "cpu", "triton")
PREFERENCE = "UNION_TORCH_BACKEND"  # This variable names the back end to use wherever it can run.
_COMPILERS = {"cpu": "numba", "triton": "triton"}
_FASTEST = {"cpu": "cpu", "cuda": "triton", "meta": "reference"}
_INSTALLED = {backend: find_spec(package) is not None for backend, package in _COMPILERS.items()}
_FUNCTIONS: dict[CustomOpDef, Callable[..., Any]] = {}


def choose(backend: str | None, tensor: Tensor) -> str:
    """Return the back end that was asked for if it can run on ``tensor``, or the fastest one for ``None``."""
    if (torch.compiler.is_compiling() or torch.jit.is_tracing()) and torch.onnx.is_in_onnx_export():
        return "reference"  # ONNX knows only torch's own operators.
    if backend is not None:
        if backend not in BACKENDS:
            raise ValueError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")
        if reason := obstacle(backend, tensor.device):
            raise RuntimeError(f'backend="{backend}" cannot run: {reason}; use backend="reference"')
        return backend
    if (preferred := os.environ.get(PREFERENCE)) and not (preferred in BACKENDS and obstacle(preferred, tensor.device)):
        return choose(preferred, tensor)
    fastest = _FASTEST.get(tensor.device.type)
    reason = obstacle(fastest, tensor.device) if fastest else f"there are no kernels for {tensor.device.type} tensors"
    if fastest and not reason:
        return fastest
    if not torch.compiler.is_compiling():
        _warn_once(f'using the slower backend="reference": {reason}')
    return "reference"


def obstacle(backend: str, device: torch.device) -> str | None:
    """Say why a back end cannot run on a device, or return ``None`` if it can."""
    if backend == "reference":
        return None
    if backend == "cpu" and device.type != "cpu":
        return f"it needs CPU tensors, not {device.type}"
    interpreted = device.type == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"
    if backend == "triton" and device.type != "cuda" and not interpreted:
        return "it needs CUDA tensors, or CPU tensors with TRITON_INTERPRET=1"
    if not _INSTALLED[backend]:
        return f"{_COMPILERS[backend]} is not installed"
    if under_functorch() or forward_ad._current_level >= 0:
        return "the kernels do not support torch.func or forward-mode derivatives"
    if _only_shapes():
        return None
    failure = _import_failure(_COMPILERS[backend])
    return gpus.triton_obstacle(device) if backend == "triton" and not interpreted and not failure else failure


def _only_shapes() -> bool:
    """Whether tensors are stand-ins, whose GPU cannot be tried and need not be there."""
    return torch.compiler.is_compiling() or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None


def plain_values() -> bool:
    """Whether nothing records or transforms the operations, so that one may leave torch."""
    return not (torch.jit.is_tracing() or torch._C._len_torch_dispatch_stack() or forward_ad._current_level >= 0)


def under_functorch() -> bool:
    return torch._C._are_functorch_transforms_active()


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


def implementation(backend: str, module: str) -> Any:
    """Import one back end's version of an operator, so that Numba and Triton load only when used."""
    return import_module(f"union_torch.kernels.{backend}.{module}")


def operator(function: Callable[..., Any]) -> CustomOpDef:
    """Register a function as a torch operator that computes in float32 under autocast."""
    registered = torch.library.custom_op(f"union_torch::{function.__name__}", function, mutates_args=())
    for device_type in ("cpu", "cuda"):
        registered.register_autocast(device_type, torch.float32)
    _FUNCTIONS[registered] = function
    return registered


def call(registered: CustomOpDef, *arguments: Any) -> Any:
    """Call an operator. Plain inference has no use for the dispatcher, and goes straight to the function: that is
    quicker, and the first call through the dispatcher imports torch's compiler, which takes seconds.
    """
    plain = not (torch.compiler.is_compiling() or torch.is_grad_enabled() or _is_observed() or not plain_values())
    if plain and all(type(argument) is Tensor for argument in arguments if isinstance(argument, Tensor)):
        return _FUNCTIONS[registered](*arguments)
    return registered(*arguments)


def _is_observed() -> bool:
    """Whether a profiler, autocast or a mode of torch's functions would see the operator."""
    return (
        torch.autograd._profiler_enabled()
        or torch._C._is_any_autocast_enabled()
        or bool(torch._C._len_torch_function_stack())
    )


def backward_operator(function: Callable[..., Any]) -> CustomOpDef:
    """Register the backward pass of an operator, with a clear refusal to differentiate it again."""

    def refuse(*_: Any) -> NoReturn:
        raise RuntimeError('the union_torch kernels have no second derivatives; pass backend="reference"')

    registered = operator(function)
    registered.register_autograd(refuse)
    return registered
