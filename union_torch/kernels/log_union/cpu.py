"""``log_union``, with rows along the vector."""

import math
from collections.abc import Callable

from torch import Tensor

from union_torch.kernels.cpu_common import memory, threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import log
from union_torch.kernels.cpu_common.recursion import Recursion, make_recursion
from union_torch.kernels.cpu_common.vector import Array, Buffer, Index, each, vectors, where
from union_torch.kernels.sorting import MAX_SORTED_STREAMS

Shape = tuple[int, int] | None


def forward(scores: Tensor, union: Tensor) -> None:
    _launch(_forward, scores, union)


def backward(grad: Tensor, scores: Tensor, grad_scores: Tensor) -> None:
    _launch(_backward, scores, grad, grad_scores)


def _launch(program: Callable[..., None], *tensors: Tensor) -> None:
    (rows, streams), orders = tensors[0].shape, tensors[1].shape[1]
    kernel = vectorised(program, tensors[0].dtype, (streams, orders) if streams <= MAX_SORTED_STREAMS else None)
    memory.prefer_huge_pages(tensors[-1])
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in tensors]
    threads.run(kernel, [(*arrays, streams, orders, *span) for span in threads.split(rows, rows * streams)])


def _unite(recursion: Recursion, staging: Buffer, scores: Array, first: Index, rows: Index) -> None:
    staging.read_rows(scores + first * recursion.streams, recursion.streams, rows, recursion.streams)
    for n in each(0, recursion.streams):
        recursion.scores[n] = staging[n]
    recursion.forward()


def _forward(
    shape: Shape, scores: Array, union: Array, streams: Index, orders: Index, start: Index, stop: Index
) -> None:
    recursion, staging = make_recursion(*shape or (streams, orders)), Buffer.allocate(streams)
    for first, rows in vectors(start, stop):
        _unite(recursion, staging, scores, first, rows)
        for m in each(0, recursion.orders):
            staging[m] = where(recursion.tops[0].is_nan(), math.nan, recursion.tops[m] + log(recursion.factors[m]))
        staging.write_rows(union + first * recursion.orders, recursion.orders, rows, recursion.orders)


def _backward(
    shape: Shape,
    scores: Array,
    grad: Array,
    grad_scores: Array,
    streams: Index,
    orders: Index,
    start: Index,
    stop: Index,
) -> None:
    recursion, staging = make_recursion(*shape or (streams, orders)), Buffer.allocate(streams)
    for first, rows in vectors(start, stop):
        _unite(recursion, staging, scores, first, rows)
        staging.read_rows(grad + first * recursion.orders, recursion.orders, rows, recursion.orders)
        for m in each(0, recursion.orders):
            recursion.adjoints[m] = where(recursion.tops[m] > -math.inf, staging[m] / recursion.factors[m], 0.0)
        recursion.backward()
        for n in each(0, recursion.streams):
            staging[n] = recursion.scores[n]
        staging.write_rows(grad_scores + first * recursion.streams, recursion.streams, rows, recursion.streams)
