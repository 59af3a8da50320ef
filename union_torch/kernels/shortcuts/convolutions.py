"""The convolutions of our small networks."""

from typing import Any

from torch import Tensor, nn

from union_torch.kernels.cpu.matrices import allocate_columns, load, read_columns, store
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
    fma,
    loop,
    maximum,
    target,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import launch
from union_torch.kernels.shortcuts.networks import PRODUCTS_A_STEP, weights_of


def convolve(layer: Any, planes: Tensor) -> Tensor:
    weight, bias = weights_of(layer, nn.Conv2d)
    outs, ins, tall, broad = weight.shape
    require(planes.shape[3:] == (ins,) and (layer.dilation, layer.padding_mode) == ((1, 1), "zeros"))
    require(not isinstance(layer.padding, str))
    (batch, height, width, _), (above, left), (down, across) = planes.shape, layer.padding, layer.stride
    rows, columns = (height + 2 * above - tall) // down + 1, (width + 2 * left - broad) // across + 1
    require(rows > 0 and columns > 0)
    outputs, work = (
        planes.new_empty(batch, rows, columns, outs),
        batch * rows * columns * weight.numel() // PRODUCTS_A_STEP,
    )
    sizes = height, width, ins, tall, broad, above, left, down, across, rows, columns, outs
    launch(_convolve, planes, weight, bias, outputs, *sizes, over=batch * rows, work=work)
    return outputs


def convolve_groups(layer: Any, steps: Tensor) -> Tensor:
    weight, bias = weights_of(layer, nn.Conv1d)
    (groups, size, taps), settings = weight.shape, (layer.padding, layer.stride, layer.dilation, layer.padding_mode)
    require(steps.shape[2:] == (groups * size,) and taps % 2 and settings == ((taps // 2,), (1,), (1,), "zeros"))
    outputs = steps.new_empty(*steps.shape[:2], groups)
    launch(_convolve_groups, steps, weight.mT, bias, outputs, steps.shape[1], groups, size, taps, over=steps.shape[0])
    return outputs


def _convolve(
    planes: Array, weights: Array, bias: Array, outputs: Array, height: Index, width: Index, ins: Index,
    tall: Index, broad: Index, above: Index, left: Index, down: Index, across: Index,
    rows: Index, columns: Index, outs: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    """Here the outputs' channels lie along the vector, as they do in memory, and the inputs are broadcast."""
    area, line, group = tall * broad, (width + 2 * left) * ins, 8
    taps, sums, padded = (
        allocate_columns(ins * area),
        Buffer.allocate(group),
        Buffer.allocate(tall * line // target.lanes + 1),
    )
    padded.fill(tall * line // target.lanes + 1, 0.0)

    def read_lines(row: Index) -> None:
        item = row // rows
        for y in loop(0, tall):
            wanted = (row - item * rows) * down + y - above
            source = wanted.at_most(height - 1).at_least(0)
            for at, count in vectors(0, width * ins):
                values = load(planes + ((item * height + source) * width * ins + at), count)
                store(
                    padded.start + (y * line + left * ins + at), count, where(source.equals(wanted) > 0.0, values, 0.0)
                )

    for out, count in vectors(0, outs):
        read_columns(taps, weights + out * ins * area, ins * area, count, ins * area)
        for row in loop(start, stop):
            read_lines(row)
            for first in loop(0, columns, group):
                places = [(first + step).at_most(columns - 1) for step in range(group)]
                for at in range(group):
                    sums[at] = load(bias + out, count)
                for y in loop(0, tall):
                    for x in loop(0, broad):
                        for channel in loop(0, ins):
                            tap, source = (
                                taps[channel * area + y * broad + x],
                                padded.start + (y * line + x * ins + channel),
                            )
                            for at, place in enumerate(places):
                                sums[at] = fma(source[place * across * ins], tap, sums[at])
                for at, place in enumerate(places):
                    store(outputs + ((row * columns + place) * outs + out), count, maximum(Vector.of(0.0), sums[at]))


def _convolve_groups(
    steps: Array, weights: Array, bias: Array, outputs: Array, length: Index, groups: Index, size: Index, taps: Index,
    start: Index, stop: Index,
) -> None:  # fmt: skip
    total = Buffer.allocate(1)
    for row in loop(start * length, stop * length):
        opening, first = row // length * length, row - taps // 2
        for group in loop(0, groups):
            total[0] = 0.0
            for source in loop(first.at_least(opening), (first + taps).at_most(opening + length)):
                own, heard = weights + (group * taps + source - first) * size, steps + (source * groups + group) * size
                for at, count in vectors(0, size):
                    total[0] = fma(load(heard + at, count), load(own + at, count), total[0])
            store(outputs + (row * groups + group), 1, across_lanes(total[0], Vector.__add__) + bias[group])
