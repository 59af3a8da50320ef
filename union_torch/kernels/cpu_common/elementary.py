"""Exponentials and logarithms of vectors: inline polynomials in float32, and the C library in float64."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

from llvmlite import ir

from union_torch.kernels.cpu_common.vector import Vector, call, elementwise, fma, maximum, minimum, target

# Minimax fit of 2^x on [-1/2, 1/2] with the constant term held at 1. Its relative error is below 1e-7.
_EXP2 = (1.0, 0.693146978, 0.240222421, 0.0555073374, 0.00967151264, 0.00132647291)
# The same with one term fewer, on [-1/2, 1/2] and on [0, 1].
_EXP2_AROUND_ZERO = (1.0, 0.693124193, 0.240240986, 0.0559064247, 0.00958285306)
_EXP2_ABOVE_ZERO = (1.0, 0.693044845, 0.241280204, 0.052242475, 0.013426684)
# Adding this leaves the nearest integer, plus the exponent bias, in the low bits of a float32.
_ROUNDER = 1.5 * 2**23 + 127
_SQRT_HALF_BITS = 0x3F3504F3


def exp(x: Vector) -> Vector:
    """``e^x`` for ``x`` up to 88. NaN gives zero, so the ratio of two impossible events needs no special case."""
    if target.real == ir.DoubleType():
        return elementwise("exp", maximum(x, -math.inf))
    x = maximum(x, -88.0)  # Rounds to an exponent field of zero, which makes the result exactly zero.
    rounded = fma(x, math.log2(math.e), _ROUNDER)
    fraction = fma(x, math.log2(math.e), _ROUNDER - rounded)
    return _polynomial(_EXP2, fraction) * _floats(target.builder.shl(_bits(rounded), _integers(23)))


def exp2(x: Vector) -> Vector:
    """``2^x`` for ``x`` up to 127, with NaN as in ``exp``. In float32 its relative error is below 4e-6."""
    if target.real == ir.DoubleType():
        return elementwise("exp2", maximum(x, -math.inf))
    return _exp2(maximum(x, -127.0))


def unbounded_exp2(x: Vector) -> Vector:
    """As ``exp2``, but it overflows to infinity, and NaN stays."""
    if target.real == ir.DoubleType():
        return elementwise("exp2", x)
    return _exp2(x if _has_scalef() else minimum(Vector.of(128.0), maximum(Vector.of(-127.0), x)))


def _has_scalef() -> bool:
    return target.has_avx512 and target.lanes == 16


def _exp2(x: Vector) -> Vector:
    if not _has_scalef():
        rounded = x + _ROUNDER
        scale = _floats(target.builder.shl(_bits(rounded), _integers(23)))
        return _polynomial(_EXP2_AROUND_ZERO, x - (rounded - _ROUNDER)) * scale
    # These take the fraction above the floor, and scale by 2 to the floor, in one instruction each.
    rest = x.value, ir.IntType(16)(-1), ir.IntType(32)(4)
    fraction = Vector(call("llvm.x86.avx512.mask.reduce.ps.512", Vector.type(), x.value, ir.IntType(32)(9), *rest))
    power = _polynomial(_EXP2_ABOVE_ZERO, fraction)
    return Vector(call("llvm.x86.avx512.mask.scalef.ps.512", Vector.type(), power.value, x.value, *rest))


def log(x: Vector) -> Vector:
    """``log x`` for a finite ``x`` that is not denormal. Zero gives some value below -80."""
    if target.real == ir.DoubleType():
        return elementwise("log", x)
    builder = target.builder
    exponent = builder.ashr(builder.sub(_bits(x), _integers(_SQRT_HALF_BITS)), _integers(23))
    mantissa = _floats(builder.sub(_bits(x), builder.shl(exponent, _integers(23))))
    z = (mantissa - 1.0) / (mantissa + 1.0)  # log m = 2 atanh z, and |z| < 0.172.
    series = z * _polynomial([2 / n for n in (1, 3, 5, 7, 9)], z * z)
    return fma(Vector(builder.sitofp(exponent, Vector.type())), math.log(2), series)


def _polynomial(coefficients: Sequence[float], x: Vector) -> Vector:
    return reduce(lambda total, c: fma(total, x, c), coefficients[-2::-1], Vector.of(coefficients[-1]))


def _integers(value: int) -> Any:
    return ir.VectorType(ir.IntType(32), target.lanes)([value] * target.lanes)


def _bits(x: Vector) -> Any:
    return target.builder.bitcast(x.value, _integers(0).type)


def _floats(bits: Any) -> Vector:
    return Vector(target.builder.bitcast(bits, Vector.type()))
