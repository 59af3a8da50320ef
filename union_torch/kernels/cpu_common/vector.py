"""A small language of SIMD vectors, loops and buffers that emits LLVM as it runs.

A kernel is an ordinary Python function over these objects. It runs once, when it is compiled: plain ``for`` loops
unroll, and ``loop`` and ``when`` become control flow in the machine code.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba.core import cgutils

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_MAX_UNROLL = 32


class _Target(threading.local):
    """What the kernel that is being compiled is written to, and for."""

    builder: Any
    real: Any
    lanes: int
    has_avx512: bool
    allocations: list[Any]


target = _Target()


@contextmanager
def emitting(context: Any, builder: Any, bits: int, lanes: int | None = None) -> Iterator[None]:
    """Emit into a Numba intrinsic, with floats of the given size. Buffers are freed on the way out."""
    target.has_avx512 = all(f"+avx512{part}" in context.codegen().magic_tuple()[2] for part in ("f", "dq"))
    register = 512 if target.has_avx512 else 256
    target.builder, target.lanes, target.allocations = builder, lanes or register // bits, []
    target.real = ir.FloatType() if bits == 32 else ir.DoubleType()
    yield
    for memory in target.allocations:
        context.nrt.free(builder, memory)


def call(name: str, result: Any, *arguments: Any) -> Any:
    """Call an LLVM intrinsic or a function of Numba's runtime."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return target.builder.call(cgutils.get_or_insert_function(target.builder.module, signature, name), arguments)


def _operator(instruction: str, reflected: bool = False) -> Any:
    def apply(self: Any, other: Any) -> Any:
        operands = (self.value, self.of(other).value)
        return type(self)(getattr(target.builder, instruction)(*operands[:: -1 if reflected else 1]))

    return apply


class Index:
    """A 64-bit integer that is known only at run time."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def of(number: Count) -> Index:
        return number if isinstance(number, Index) else Index(_INT64(number))

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __sub__, __rsub__, __floordiv__ = _operator("sub"), _operator("sub", True), _operator("sdiv")
    __rlshift__ = _operator("shl", True)

    def __lt__(self, other: Count) -> Any:
        return target.builder.icmp_signed("<", self.value, Index.of(other).value)

    def at_most(self, limit: Count) -> Index:
        return Index.choose(self < limit, self, limit)

    def equals(self, other: Index) -> Vector:
        """1 or 0 in every lane."""
        return where(target.builder.icmp_signed("==", self.value, other.value), 1.0, 0.0)

    @staticmethod
    def choose(condition: Any, a: Count, b: Count) -> Index:
        return Index(target.builder.select(condition, Index.of(a).value, Index.of(b).value))


Count = int | Index


class Vector:
    """One SIMD register of floats. Python numbers are broadcast."""

    def __init__(self, value: Any) -> None:
        self.value = value

    @staticmethod
    def type() -> Any:
        return ir.VectorType(target.real, target.lanes)

    @staticmethod
    def broadcast(scalar: Any) -> Vector:
        first = target.builder.insert_element(Vector.type()(ir.Undefined), scalar, _INT32(0))
        return Vector(shuffle(first, [0] * target.lanes))

    @staticmethod
    def of(number: Number | Index) -> Vector:
        if isinstance(number, Index):
            return Vector.broadcast(target.builder.sitofp(number.value, target.real))
        return number if isinstance(number, Vector) else Vector(Vector.type()([float(number)] * target.lanes))

    __add__ = __radd__ = _operator("fadd")
    __mul__ = __rmul__ = _operator("fmul")
    __sub__, __rsub__ = _operator("fsub"), _operator("fsub", True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", True)

    def __neg__(self) -> Vector:
        return Vector(target.builder.fneg(self.value))

    def __lt__(self, other: Number) -> Any:
        return target.builder.fcmp_ordered("<", self.value, Vector.of(other).value)

    def __gt__(self, other: Number) -> Any:
        return target.builder.fcmp_ordered(">", self.value, Vector.of(other).value)

    def equals(self, other: Number) -> Any:
        return target.builder.fcmp_ordered("==", self.value, Vector.of(other).value)

    def any(self, rows: Index | None = None) -> Any:
        """The scalar condition that some lane, or one of the first ``rows``, is not zero."""
        builder, lanes = target.builder, target.builder.fcmp_unordered("!=", self.value, Vector.of(0.0).value)
        bits = builder.zext(builder.bitcast(lanes, ir.IntType(target.lanes)), _INT64)
        return cgutils.is_not_null(builder, bits if rows is None else builder.shl(bits, (64 - rows).value))

    def is_nan(self) -> Any:
        return target.builder.fcmp_unordered("uno", self.value, self.value)


Number = float | Vector


def elementwise(intrinsic: str, *arguments: Number) -> Vector:
    name = f"llvm.{intrinsic}.v{target.lanes}{target.real.intrinsic_name}"
    return Vector(call(name, Vector.type(), *(Vector.of(argument).value for argument in arguments)))


def fma(a: Number, b: Number, c: Number) -> Vector:
    return elementwise("fmuladd", a, b, c)


def where(mask: Any, a: Number, b: Number) -> Vector:
    return Vector(target.builder.select(mask, Vector.of(a).value, Vector.of(b).value))


def maximum(a: Vector, b: Number) -> Vector:
    """The larger value, or ``b`` if either is NaN, which is one instruction on x86."""
    return where(a > b, a, b)


def minimum(a: Vector, b: Number) -> Vector:
    """The smaller value, or ``b`` if either is NaN."""
    return where(a < b, a, b)


def shuffle(value: Any, lanes: Iterable[int], second: Any = None) -> Any:
    """Pick lanes from one LLVM vector, or from two that are counted on end."""
    indices = list(lanes)
    return target.builder.shuffle_vector(value, second or value, ir.VectorType(_INT32, len(indices))(indices))


def across_lanes(vector: Vector, combine: Callable[[Vector, Vector], Vector]) -> Vector:
    """Reduce a vector, leaving the result in every lane."""
    distance = target.lanes
    while distance := distance // 2:
        vector = combine(vector, Vector(shuffle(vector.value, (lane ^ distance for lane in range(target.lanes)))))
    return vector


def loop(start: Count, stop: Count, step: Count = 1) -> Iterator[Index]:
    """A loop in the machine code."""
    with cgutils.for_range_slice(target.builder, *(Index.of(n).value for n in (start, stop, step))) as (index, _):
        yield Index(index)


def each(start: Count, stop: Count) -> Iterable[Any]:
    """A loop that is unrolled if it is short and its bounds are constants."""
    if isinstance(start, int) and isinstance(stop, int) and stop - start <= _MAX_UNROLL:
        return range(start, stop)
    return loop(start, stop)


def when(condition: Any) -> Any:
    """A context whose body runs only if a scalar condition holds."""
    return target.builder.if_then(condition)


class Array:
    """A position in a flat array. Indexing gives an integer, or a float in every lane."""

    def __init__(self, pointer: Any, element: Any) -> None:
        self.pointer, self.element = pointer, element

    def __add__(self, offset: Count) -> Array:
        return Array(target.builder.gep(self.pointer, [Index.of(offset).value]), self.element)

    def scalar(self, index: Count) -> Any:
        return target.builder.load((self + index).pointer)

    def __getitem__(self, index: Count) -> Any:
        if self.element == _INT64:
            return Index(self.scalar(index))
        return Vector.broadcast(self.scalar(index))

    def __setitem__(self, index: Count, number: Count) -> None:
        """Store an integer or a boolean."""
        target.builder.store(target.builder.trunc(Index.of(number).value, self.element), (self + index).pointer)

    def is_possible(self, index: Count) -> Any:
        """The scalar condition that a log-probability is not ``-inf``."""
        return target.builder.fcmp_unordered("!=", self.scalar(index), target.real(-math.inf))

    def put(self, index: Count, vector: Vector) -> None:
        """Store a vector's first lane."""
        target.builder.store(target.builder.extract_element(vector.value, _INT32(0)), (self + index).pointer)

    def add_lanes(self, index: Count, vector: Vector) -> None:
        """Add the sum of a vector's lanes to one element."""
        self.put(index, self[index] + across_lanes(vector, Vector.__add__))

    def gather(self, indices: Array) -> Vector:
        """Load the elements that the next vector's worth of integers name."""
        value = Vector.type()(ir.Undefined)
        for lane in range(target.lanes):
            value = target.builder.insert_element(value, self.scalar(indices[lane]), _INT32(lane))
        return Vector(value)


class Buffer:
    """Consecutive vectors. A small one that is indexed by constants alone lives in registers."""

    def __init__(self, start: Array) -> None:
        self.start = start

    @staticmethod
    def allocate(size: Count) -> Buffer:
        """Allocate outside any loop: memory is held until the kernel returns."""
        builder = target.builder
        if isinstance(size, int) and size <= _MAX_UNROLL:
            memory = cgutils.alloca_once(builder, ir.ArrayType(Vector.type(), size))
        else:
            block = call("NRT_Allocate", cgutils.voidptr_t, (Index.of(size) * 64 + 64).value)
            target.allocations.append(block)
            misalignment = builder.and_(builder.ptrtoint(block, _INT64), _INT64(63))
            memory = builder.gep(block, [builder.sub(_INT64(64), misalignment)])
        return Buffer(Array(builder.bitcast(memory, target.real.as_pointer()), target.real))

    def __add__(self, offset: Count) -> Buffer:
        return Buffer(self.start + offset * target.lanes)

    def _address(self, index: Count) -> Any:
        return target.builder.bitcast((self + index).start.pointer, Vector.type().as_pointer())

    def __getitem__(self, index: Count) -> Vector:
        return Vector(target.builder.load(self._address(index), align=4))

    def __setitem__(self, index: Count, value: Number) -> None:
        target.builder.store(Vector.of(value).value, self._address(index), align=4)

    def fill(self, size: Count, value: float) -> None:
        for index in each(0, size):
            self[index] = value

    def read_rows(self, matrix: Array, stride: Count, rows: Index, columns: Count, beyond: float = 0.0) -> None:
        """Load each column of a few rows as a vector, with ``beyond`` in the lanes that are left."""
        with when(rows < target.lanes):
            for column in loop(0, columns):
                self[column] = beyond
        for row in loop(0, rows):
            for column in each(0, columns):
                target.builder.store(
                    matrix.scalar(row * stride + column), (self.start + (column * target.lanes + row)).pointer
                )

    def write_rows(self, matrix: Array, stride: Count, rows: Index, columns: Count) -> None:
        """The inverse of ``read_rows``."""
        for row in loop(0, rows):
            for column in each(0, columns):
                target.builder.store(
                    self.start.scalar(column * target.lanes + row), (matrix + (row * stride + column)).pointer
                )

    def write_lanes(self, array: Array, rows: Index, vector: Vector, stride: Count = 1) -> None:
        """Store a vector's first lanes, by way of this buffer."""
        self[0] = vector
        self.write_rows(array, stride, rows, 1)


def vectors(start: Count, stop: Count) -> Iterator[tuple[Index, Index]]:
    """Walk over rows a vector at a time, giving the first row and how many there are."""
    for first in loop(start, stop, target.lanes):
        yield first, (stop - first).at_most(target.lanes)
