"""Compiling kernels with Numba, once for each shape, and keeping them on disk."""

import hashlib
import platform
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from numba.extending import intrinsic

from union_torch.kernels.cpu_common.vector import Array, Index, call, emitting, target

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_TO_ZERO = 0x8040  # The FTZ and DAZ bits of MXCSR.
_programs: dict[str, Callable[..., None]] = {}


class _QuickCache(FunctionCache):
    """Numba's own cache first imports its whole library of array functions, which takes most of a second.

    It also fails on a file that it cannot read or write, where this compiles again or goes on without it.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)  # All that machine code which is already compiled needs.
        try:
            return self._load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise anything.
            try:
                self.flush()
            except OSError:
                self.disable()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):
            self._save_overload(signature, compiled)


@cache
def compiled(function: Callable[..., Any], *variant: Any) -> Callable[..., Any]:
    """Compile a plain Numba function. ``variant`` must tell apart all the argument types that it is called with."""
    assert isinstance(function, FunctionType)
    # Numba notices edits to one file only, and processes that add to one index at once can mix up its entries.
    # A name of its own for each variant and version of the source avoids both.
    name = f"{function.__name__}_{hashlib.sha256(_sources() + repr(variant).encode()).hexdigest()[:16]}"
    copy = FunctionType(function.__code__, function.__globals__, name, None, function.__closure__)
    copy.__qualname__ = name
    dispatcher = numba.njit(nogil=True, error_model="numpy")(copy)
    with suppress(RuntimeError):  # No folder is writable: run uncached.
        dispatcher._cache = _QuickCache(copy)
    return dispatcher


@cache
def vectorised(program: Callable[..., None], dtype: Any, *constants: Any) -> Callable[..., None]:
    """Compile a function written in the language of ``vector``.

    It is given the constants, then the run-time arguments: flat arrays and integers, a float array first.
    """
    key = repr((program.__module__, program.__name__, dtype, constants))
    _programs[key] = partial(program, *constants)

    def launch(*arguments: Any) -> None:
        mode = flush_denormals()
        _inline(key, arguments)
        restore_denormals(mode)

    return compiled(launch, key)


@cache
def _sources() -> bytes:
    return b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))


def inlined(program: Callable[..., None], lanes: int) -> Any:
    """Let plain Numba code call a function of the vector language, with a tuple of its arguments."""

    @intrinsic
    def call_program(_: Any, arguments: Any) -> Any:
        return numba.void(arguments), _generator(program, arguments, lanes)

    return call_program


@intrinsic(prefer_literal=True)
def _inline(_: Any, key: Any, arguments: Any) -> Any:
    return numba.void(key, arguments), _generator(_programs[key.literal_value], arguments)


def _generator(program: Callable[..., None], kinds: Any, lanes: int | None = None) -> Callable[..., None]:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        arguments = [
            Array(context.make_array(kind)(context, builder, value).data, context.get_data_type(kind.dtype))
            if isinstance(kind, numba.types.Array)
            else Index(value)
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, values[-1]), strict=True)
        ]
        with emitting(context, builder, getattr(kinds[0], "dtype", numba.float32).bitwidth, lanes):
            program(*arguments)

    return generate


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once_value(builder, value)
    if _IS_X86:
        target.builder = builder
        call(f"llvm.x86.sse.{instruction}", ir.VoidType(), builder.bitcast(slot, cgutils.voidptr_t))
    return builder.load(slot)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """Treat denormals as zero on this thread, and return the old mode. On x86 each one costs over 100 cycles."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        mode = _control_register(builder, "stmxcsr", ir.IntType(32)(0))
        _control_register(builder, "ldmxcsr", builder.or_(mode, mode.type(_FLUSH_TO_ZERO)))
        return mode

    return numba.int32(), generate


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        _control_register(builder, "ldmxcsr", values[0])

    return numba.void(mode), generate
