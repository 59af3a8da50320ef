"""CPU kernels that stand in for runs of small torch calls while a recogniser, an identifier or the enhancer runs.

One short recording is bound by the cost of calling torch, and a batch by temporaries that leave the cache. A function
that is marked with :func:`shortcut` stays the definition. It serves gradients, other devices, other types, and layers
that a user calls, whose results must not depend on the mode that they run in.
"""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from importlib import import_module
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from union_torch.kernels import backends

F = TypeVar("F", bound=Callable[..., Any])
PLAIN = (Tensor, nn.Parameter)  # Any other kind of tensor may have no memory of its own.


class UnsuitedError(Exception):
    """A shortcut does not take these arguments. The marked function then does the work, or says what is wrong."""


def require(condition: object) -> None:
    if not condition:
        raise UnsuitedError


class _State(threading.local):
    is_open = False


_state = _State()


@contextmanager
def quick_inference() -> Iterator[None]:
    """Torch's inference mode, in which this thread takes the shortcuts if it can."""
    before, _state.is_open = _state.is_open, _are_usable()
    try:
        with torch.inference_mode():
            yield
    finally:
        _state.is_open = before


def shortcut(name: str, *, data: int = 0, anywhere: bool = False) -> Callable[[F], F]:
    """Let ``module.function`` of this package, which takes the same arguments, stand in under :func:`quick_inference`.

    Args:
        name: That function.
        data: The place of the argument that must be a float32 tensor on the CPU.
        anywhere: Whether it also stands in wherever else gradients are off.
    """

    def mark(function: F) -> F:
        @wraps(function)
        def either(*arguments: Any, **keywords: Any) -> Any:
            is_open = not torch.compiler.is_compiling() and (_state.is_open or anywhere)
            if is_open and len(arguments) > data and _can_take(arguments[data]) and (_state.is_open or _are_usable()):
                try:
                    return _kernel(name)(*arguments, **keywords)
                except UnsuitedError:
                    pass
            return function(*arguments, **keywords)

        return cast("F", either)

    return mark


def _can_take(data: Any) -> bool:
    plain = type(data) in PLAIN and data.is_cpu and data.dtype is torch.float32 and data.numel() > 0
    return plain and not (torch.is_grad_enabled() or backends.under_functorch()) and _can_compile()


def _are_usable() -> bool:
    return backends.plain_values() and os.environ.get(backends.PREFERENCE) != "reference"


@cache
def _can_compile() -> bool:
    return backends.obstacle("cpu", torch.device("cpu")) is None


@cache
def _kernel(name: str) -> Callable[..., Any]:
    module, _, function = name.partition(".")
    return getattr(import_module(f"{__name__}.{module}"), function)
