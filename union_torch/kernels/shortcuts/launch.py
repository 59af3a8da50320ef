"""Starting a shortcut's kernel. Tensors go by their addresses, as making arrays of them takes too long."""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import accumulate
from typing import Annotated, Any

import torch
from llvmlite import ir
from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import compile_program
from union_torch.kernels.cpu.vector import Array, Index, Vector, target
from union_torch.kernels.shortcuts import PLAIN, UnsuitedError

Integers = Annotated[Array, "int64"]
Flags = Annotated[Array, "bool"]
_DTYPES: dict[object, torch.dtype] = {Array: torch.float32, Integers: torch.int64, Flags: torch.bool}
_ELEMENTS = {Array: ir.FloatType(), Integers: ir.IntType(64), Flags: ir.IntType(8)}


def launch(program: Callable[..., None], *arguments: Any, over: int, work: int = 0, multiple: int = 1) -> None:
    """Run a function of the vector language on parts of ``range(over)``, whose start and stop it is given last.

    Its annotations say what it takes: a tensor for ``Array``, ``Integers`` or ``Flags``, an integer for ``Index``, and
    a float for ``Vector``. ``work`` and ``multiple`` are as in ``threads.split``.
    """
    (kernel, tensors), values, held = _compiled(program), list(arguments), []
    for place, dtype in tensors:
        tensor = values[place]
        if type(tensor) not in PLAIN or tensor.dtype is not dtype or not tensor.is_cpu:
            raise UnsuitedError
        if not tensor.is_contiguous():
            held.append(tensor := tensor.contiguous())
        values[place] = tensor.data_ptr()
    if work < 2 * threads.LEAST_WORK:
        kernel(*values, 0, over)
    else:
        threads.run(kernel, [(*values, *span) for span in threads.split(over, work, multiple=multiple)])


@lru_cache(16)
def bounds_of(*streams: int) -> Tensor:
    """Where each stream begins, and the last ends."""
    return torch.tensor([0, *accumulate(streams)], device="cpu")


@cache
def _compiled(program: Callable[..., None]) -> tuple[Callable[..., None], list[tuple[int, torch.dtype]]]:
    """And the place and type of each tensor that it takes."""
    kinds = [kind for name, kind in program.__annotations__.items() if name != "return"]
    kernel = compile_program(f"{program.__module__}.{program.__name__}", partial(_convert, program, kinds))
    return kernel, [(place, _DTYPES[kind]) for place, kind in enumerate(kinds) if kind in _DTYPES]


def _convert(program: Callable[..., None], kinds: list[Any], *numbers: Index) -> None:
    arguments: list[Any] = list(numbers)
    for place, kind in enumerate(kinds):
        if kind is Vector:
            arguments[place] = Vector.broadcast(target.builder.fptrunc(numbers[place].value, target.real))
        elif element := _ELEMENTS.get(kind):
            arguments[place] = Array(target.builder.inttoptr(numbers[place].value, element.as_pointer()), element)
    program(*arguments)
