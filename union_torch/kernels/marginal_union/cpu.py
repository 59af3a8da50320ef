"""The marginal union, with classes along the vector. ``docs/reference/methods.md`` derives both passes."""

import math
from collections.abc import Callable, Iterator
from functools import cache

import torch
from torch import Tensor

from union_torch.kernels.cpu_common import memory, threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import log
from union_torch.kernels.cpu_common.matrices import load, read_interleaved, store, write_interleaved
from union_torch.kernels.cpu_common.recursion import Recursion
from union_torch.kernels.cpu_common.vector import (
    Array,
    Buffer,
    Count,
    Index,
    Number,
    Vector,
    each,
    elementwise,
    fma,
    loop,
    maximum,
    minimum,
    vectors,
    where,
)
from union_torch.kernels.marginal_union import quadrature
from union_torch.kernels.sorting import MAX_SORTED_STREAMS


class MarginalRecursion(Recursion):
    """A recursion with one result. Call ``weigh`` before ``forward``, which also leaves ``terms``: for each
    number of streams kept, from one up, the sum over those subsets.

    Args:
        nodes: The quadrature rule, which only the backward pass reads.
    """

    def __init__(self, streams: Count, in_bits: bool, nodes: Array | None = None) -> None:
        super().__init__(streams, 1, in_bits)
        self.terms, self._weights, self._dropped, self._kept, self._first, self._before, self._others = (
            Buffer.allocate(streams) for _ in range(7)
        )
        self._nodes, self._running, self._count = nodes, Buffer.allocate(3), Buffer.allocate(1)

    def weigh(self, count: Vector) -> None:
        """Find the prior of one subset of each size, when so many streams are present."""
        running, self._count[0] = self._running, maximum(count, 1.0)
        count = self._count[0]
        running[0], running[1] = 1.0 / count, 0.0
        for j in each(0, self.streams):
            running[0] = where(running[1] < count, running[0] * (running[1] + 1.0) / (count - running[1]), 0.0)
            self._weights[j], running[1] = running[0], running[1] + 1.0

    def add_up(self, terms: Buffer) -> tuple[Vector, Vector]:
        """The sum under the prior, and the order of its largest term."""
        running = self._running
        running[0], running[1], running[2] = 0.0, 0.0, 0.0
        self.factors[0] = 0.0
        for j in each(0, self.streams):
            term, running[0] = terms[j] * self._weights[j], running[0] + 1.0
            self.factors[0] += term
            running[2] = where(term > running[1], self._count[0] - running[0], running[2])
            running[1] = maximum(term, running[1])
        return self.factors[0], running[2]

    def forward(self, bias: Number = 0.0) -> None:
        running, terms = self._running, self.terms
        running[0] = -math.inf
        for n in each(0, self.streams):
            running[0] = maximum(self.scores[n], running[0])
        shift = minimum(running[0], 0.0)  # If every ratio is below 1, the first that is kept counts from the largest.
        scale, self.tops[0], running[0] = self.exp(shift), shift + bias, 1.0
        for n in each(0, self.streams):
            score = self.scores[n]
            high, lifted = score > 0.0, self.exp(-elementwise("fabs", score) - shift)
            self.tops[0] += maximum(Vector.of(0.0), score)
            self._dropped[n] = dropped = where(high, lifted * scale, 1.0)
            self._kept[n] = kept = where(high, 1.0, lifted * scale)
            self._first[n], terms[n] = where(high, 1.0, lifted), 0.0
            for step in each(0, n):
                terms[n - step] = fma(dropped, terms[n - step], kept * terms[n - step - 1])
            terms[0], running[0] = fma(dropped, terms[0], self._first[n] * running[0]), running[0] * dropped
        self.order = self.add_up(terms)[1]

    def backward(self) -> None:
        assert self._nodes is not None
        running, count, before = self._running, self._count[0], (self._before, self._others)
        running[0] = count
        for _ in each(0, self.streams):
            running[0] -= 1.0
        for n in each(0, self.streams):  # An absent stream is an impossible one whose factor is 1.
            absent = where(self.scores[n] > -math.inf, 0.0, where(running[0] < 0.0, 1.0, 0.0))
            self._kept[n], running[0], self.scores[n] = self._kept[n] + absent, running[0] + absent, 0.0
        for pair in loop(0, self.streams // 4 + 1):  # Two nodes at a time, as each is one chain of products.
            rules = [[self._nodes[(2 * pair + i) * 3 + column] for column in range(3)] for i in range(2)]
            running[0], running[1] = rules[0][2], rules[1][2]
            for n in each(0, self.streams):
                for i, (q, p, _) in enumerate(rules):
                    before[i][n], running[i] = running[i], running[i] * fma(q, self._kept[n], p * self._dropped[n])
            running[0], running[1] = 1.0, 1.0
            for step in each(0, self.streams):
                n = self.streams - 1 - step
                for i, (q, p, _) in enumerate(rules):
                    self.scores[n] = fma(before[i][n], running[i], self.scores[n])
                    running[i] *= fma(q, self._kept[n], p * self._dropped[n])
        for n in each(0, self.streams):
            self.scores[n] *= self._first[n] * (self.adjoints[0] * (count + 1.0) / count)


def forward(scores: Tensor, offsets: Tensor, counts: Tensor, union: Tensor, orders: Tensor) -> None:
    _launch(_forward, scores, offsets, counts, union, orders)


@cache
def quadrature_table(streams: int, dtype: torch.dtype) -> Tensor:
    return torch.tensor(quadrature(streams), dtype=dtype, device="cpu").view(-1, 3)


def backward(scores: Tensor, offsets: Tensor, counts: Tensor, grad: Tensor, grad_scores: Tensor) -> None:
    nodes = quadrature_table(scores.shape[-1], scores.dtype)
    _launch(_backward, scores, offsets, counts, grad, nodes, grad_scores)


def _launch(program: Callable[..., None], *tensors: Tensor) -> None:
    frames, classes, streams = tensors[0].shape
    kernel = vectorised(program, tensors[0].dtype, streams if streams <= MAX_SORTED_STREAMS else None)
    memory.prefer_huge_pages(tensors[-1])
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in tensors]
    threads.run(kernel, [(*arrays, classes, streams, *span) for span in threads.split(frames, tensors[0].numel())])


def _unions(
    recursion: MarginalRecursion,
    staging: Buffer,
    inputs: tuple[Array, Array, Array],
    classes: Index,
    start: Index,
    stop: Index,
) -> Iterator[tuple[Index, Index]]:
    """Unite each vector of classes, and give its first row and how many it has."""
    (scores, offsets, counts), streams = inputs, recursion.streams
    for frame in loop(start, stop):
        recursion.weigh(counts[frame])
        for first, rows in vectors(frame * classes, (frame + 1) * classes):
            if isinstance(streams, int):
                for n, column in enumerate(read_interleaved(scores + first * streams, rows, streams)):
                    staging[n] = column
            else:
                staging.read_rows(scores + first * streams, streams, rows, streams)
            for n in each(0, streams):
                offset = offsets[frame * streams + n]
                recursion.scores[n] = where(offset.equals(math.inf), -math.inf, staging[n] - offset)
            recursion.forward()
            yield first, rows


def _forward(
    known: int | None,
    scores: Array,
    offsets: Array,
    counts: Array,
    union: Array,
    orders: Array,
    classes: Index,
    streams: Index,
    start: Index,
    stop: Index,
) -> None:
    recursion, staging = MarginalRecursion(known or streams, False), Buffer.allocate(known or streams)
    for first, rows in _unions(recursion, staging, (scores, offsets, counts), classes, start, stop):
        top = recursion.tops[0]
        store(union + first, rows, top + log(recursion.factors[0]))
        store(orders + first, rows, where(top > -math.inf, recursion.order, 0.0))


def _backward(
    known: int | None,
    scores: Array,
    offsets: Array,
    counts: Array,
    grad: Array,
    nodes: Array,
    grad_scores: Array,
    classes: Index,
    streams: Index,
    start: Index,
    stop: Index,
) -> None:
    recursion, staging = MarginalRecursion(known or streams, False, nodes), Buffer.allocate(known or streams)
    for first, rows in _unions(recursion, staging, (scores, offsets, counts), classes, start, stop):
        recursion.adjoints[0] = where(
            recursion.tops[0] > -math.inf, load(grad + first, rows) / recursion.factors[0], 0.0
        )
        recursion.backward()
        if known:
            write_interleaved(grad_scores + first * known, rows, [recursion.scores[n] for n in range(known)])
        else:
            recursion.scores.write_rows(grad_scores + first * streams, streams, rows, streams)
