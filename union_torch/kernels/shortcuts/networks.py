"""The layers of our small networks. Torch's own spend most of their time outside the arithmetic at these sizes.

Rows lie along the vector and weights are broadcast from where they are, so nothing is packed or can go stale.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules import module as modules

from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, store, write_columns
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    elementwise,
    fma,
    loop,
    maximum,
    target,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import UnsuitedError, require
from union_torch.kernels.shortcuts.launch import Flags, launch

_WIDE = 2  # Vectors of rows that share each weight.
_ROWS, PRODUCTS_A_STEP = 32, 160  # For dividing the work among threads.
_TAPS = 5
_GLOBAL_HOOKS = modules._global_forward_hooks, modules._global_forward_pre_hooks


def is_plain(layer: Any, kind: type) -> bool:
    """Whether a layer is of just that class, and a call of it would run no hook."""
    own = vars(layer)
    return type(layer) is kind and not (
        own["_forward_hooks"] or own["_forward_pre_hooks"] or any(_GLOBAL_HOOKS) or "forward" in own
    )


def weights_of(layer: Any, kind: type) -> tuple[Tensor, Tensor]:
    if not is_plain(layer, kind) or (weight := layer._parameters.get("weight")) is None:
        raise UnsuitedError
    return weight, layer._parameters.get("bias")


def linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    return _multiply(_linear, layer, inputs)


def normed_linear(layers: Any, inputs: Tensor) -> Tensor:
    norm, layer = layers
    scales, shifts = weights_of(norm, nn.LayerNorm)
    require(scales.shape == inputs.shape[-1:])
    return _multiply(_normed_linear, layer, inputs, scales, shifts, float(norm.eps))


def _multiply(program: Callable[..., None], layer: nn.Module, inputs: Tensor, *before: Any) -> Tensor:
    weight, bias = weights_of(layer, nn.Linear)
    (outs, ins), shape = weight.shape, inputs.shape
    require(shape[-1:] == (ins,) and outs)
    outputs, rows = inputs.new_empty(*shape[:-1], outs), inputs.numel() // ins
    work = rows * ins * outs // PRODUCTS_A_STEP
    launch(program, *before, inputs, weight, bias, outputs, ins, outs, over=rows, work=work, multiple=_ROWS)
    return outputs


def block(layer: Any, steps: Tensor, present: Tensor | None = None) -> Tensor:
    require(steps.dim() == 3)
    (batch, length, width), parts = steps.shape, layer._modules
    context, norm = weights_of(parts["context"], nn.Conv2d), weights_of(parts["norm"], nn.LayerNorm)
    up, down = weights_of(parts["up"], nn.Linear), weights_of(parts["down"], nn.Linear)
    present, hidden = _everywhere(batch, length) if present is None else present, up[0].shape[0]
    shapes = present.shape, context[0].shape, norm[0].shape, up[0].shape, down[0].shape
    require(shapes == ((batch, length, 1), (width, 1, 1, _TAPS), (width,), (hidden, width), (width, hidden)))
    outputs, behind = steps.new_empty(steps.shape), _TAPS - 1 if layer.causal else _TAPS // 2
    arguments = (
        steps,
        present,
        *context,
        *norm,
        *up,
        *down,
        outputs,
        float(parts["norm"].eps),
        length,
        width,
        hidden,
        behind,
    )
    work = 2 * batch * length * width * hidden // PRODUCTS_A_STEP
    launch(_block, *arguments, over=batch * length, work=work, multiple=_ROWS)
    return outputs


@lru_cache(4)
def _everywhere(batch: int, length: int) -> Tensor:
    return torch.ones(batch, length, 1, dtype=torch.bool, device="cpu")


def _group() -> int:
    """The broadcast values whose sums are kept in registers together."""
    return 8 if target.has_avx512 else 4


def _products(inputs: Buffer, weights: Array, bias: Array, ins: Index, outs: Index) -> Iterator[tuple[Index, Vector]]:
    """Each vector of the outputs, after its place. The last output may come several times."""
    sums = Buffer.allocate(_group() * _WIDE)
    for first in loop(0, outs, _group()):
        rows = [(first + step).at_most(outs - 1) for step in range(_group())]
        places = [(row, v) for row in rows for v in range(_WIDE)]
        for at, (row, _) in enumerate(places):
            sums[at] = bias[row]
        for column in loop(0, ins):
            weights.prefetch((first + _group()) * ins + column * _group())  # Those of the next group.
            for at, (row, v) in enumerate(places):
                sums[at] = fma((weights + row * ins)[column], inputs[column * _WIDE + v], sums[at])
        for at, (row, v) in enumerate(places):
            yield row * _WIDE + v, sums[at]


def _tiles(start: Index, stop: Index) -> Iterator[tuple[Index, Index]]:
    for first in loop(start, stop, _WIDE * target.lanes):
        yield first, (stop - first).at_most(_WIDE * target.lanes)


def _move(action: Any, buffer: Buffer, matrix: Array, rows: Index, columns: Index) -> None:
    for v in loop(0, _WIDE):
        action(buffer + v, matrix + v * target.lanes * columns, columns, rows - v * target.lanes, columns, _WIDE)


def _linear(inputs: Array, weights: Array, bias: Array, outputs: Array, *sizes: Index) -> None:
    for _ in _each_tile(inputs, weights, bias, outputs, *sizes):
        pass


def _normed_linear(
    scales: Array, shifts: Array, epsilon: Vector, inputs: Array, weights: Array, bias: Array, outputs: Array,
    *sizes: Index,
) -> None:  # fmt: skip
    for given in _each_tile(inputs, weights, bias, outputs, *sizes):
        _normalize(given, scales, shifts, epsilon, sizes[0])


def _each_tile(inputs: Array, weights: Array, bias: Array, outputs: Array, *sizes: Index) -> Iterator[Buffer]:
    """Apply a linear layer. Each tile of the inputs is first handed over, and may be changed."""
    ins, outs, start, stop = sizes
    given, found = allocate_columns(ins, _WIDE), allocate_columns(outs, _WIDE)
    for first, rows in _tiles(start, stop):
        _move(read_columns, given, inputs + first * ins, rows, ins)
        yield given
        for place, total in _products(given, weights, bias, ins, outs):
            found[place] = total
        _move(write_columns, found, outputs + first * outs, rows, outs)


def _block(
    steps: Array, present: Flags, taps: Array, tap_bias: Array, scales: Array, shifts: Array,
    up: Array, up_bias: Array, down: Array, down_bias: Array, outputs: Array, epsilon: Vector,
    length: Index, width: Index, hidden: Index, behind: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    by_tap, mixed, middle = (
        Buffer.allocate(width + target.lanes),
        allocate_columns(width, _WIDE),
        Buffer.allocate(hidden * _WIDE),
    )
    for column, count in vectors(0, width):
        (by_tap + column // target.lanes * _TAPS).read_rows(taps + column * _TAPS, _TAPS, count, _TAPS)

    def mix_steps(row: Index) -> None:
        opening = row // length * length
        wanted = [row + tap - behind for tap in range(_TAPS)]
        sources = [own.at_most(opening + length - 1).at_least(opening) for own in wanted]
        heard = [where(present.is_set(own), own.equals(other), 0.0) for own, other in zip(sources, wanted, strict=True)]
        for column, count in vectors(0, width):
            total = load(tap_bias + column, count)
            for tap, source in enumerate(sources):
                weight = by_tap[column // target.lanes * _TAPS + tap] * heard[tap]
                total = fma(load(steps + (source * width + column), count), weight, total)
            store(outputs + (row * width + column), count, total)

    for first, rows in _tiles(start, stop):
        for row in loop(first, first + rows):
            mix_steps(row)
        _move(read_columns, mixed, outputs + first * width, rows, width)
        _normalize(mixed, scales, shifts, epsilon, width)
        for place, total in _products(mixed, up, up_bias, width, hidden):
            middle[place] = maximum(Vector.of(0.0), total)
        for place, total in _products(middle, down, down_bias, hidden, width):
            mixed[place] = total
        _move(write_columns, mixed, outputs + first * width, rows, width)
        for place, count in vectors(first * width, (first + rows) * width):
            store(outputs + place, count, load(outputs + place, count) + load(steps + place, count))


def _normalize(values: Buffer, scales: Array, shifts: Array, epsilon: Vector, width: Index) -> None:
    sums = Buffer.allocate(2 * _WIDE)
    sums.fill(2 * _WIDE, 0.0)
    for column in loop(0, width):
        for v in range(_WIDE):
            sums[v] += values[column * _WIDE + v]
    means = [sums[v] / Vector.of(width) for v in range(_WIDE)]
    for column in loop(0, width):
        for v, mean in enumerate(means):
            values[column * _WIDE + v] = centred = values[column * _WIDE + v] - mean
            sums[_WIDE + v] = fma(centred, centred, sums[_WIDE + v])
    factors = [1.0 / elementwise("sqrt", sums[_WIDE + v] / Vector.of(width) + epsilon) for v in range(_WIDE)]
    for column in loop(0, width):
        for v, factor in enumerate(factors):
            values[column * _WIDE + v] = fma(values[column * _WIDE + v] * factor, scales[column], shifts[column])
