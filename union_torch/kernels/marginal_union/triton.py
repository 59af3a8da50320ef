"""The marginal union, with a row to each thread. ``docs/reference/methods.md`` derives both passes."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.marginal_union import quadrature
from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import NEVER, filled, ratio

_BLOCK = 128


def forward(scores: Tensor, offsets: Tensor, counts: Tensor, union: Tensor, orders: Tensor) -> None:
    _launch(_marginal_forward, scores, offsets, counts, union, orders)


def backward(scores: Tensor, offsets: Tensor, counts: Tensor, grad: Tensor, grad_scores: Tensor) -> None:
    _launch(_marginal_backward, scores, offsets, counts, grad, grad_scores, RULE=quadrature(scores.shape[-1]))


def _launch(kernel: triton.JITFunction, scores: Tensor, *tensors: Tensor, **constants: Any) -> None:
    frames, classes, streams = scores.shape
    rows = frames * classes
    launch(
        kernel, triton.cdiv(rows, _BLOCK), scores, *tensors, rows, classes, STREAMS=streams, BLOCK=_BLOCK, **constants
    )


@triton.jit
def _chances(score):
    """The factors for dropping a stream and for keeping it, over the larger of the two."""
    smaller = ratio(-tl.abs(score))
    return tl.where(score > 0, smaller, 1.0), tl.where(score > 0, 1.0, smaller)


@triton.jit
def start(zero, STREAMS: tl.constexpr):
    """The sums over the subsets of each size, from none up, and then the two parts of the log of their scale."""
    return (zero + 1,) + filled(zero, 0.0, STREAMS) + (zero, zero + NEVER)


@triton.jit
def step(state, score):
    """Take in one more stream. While every ratio is below 1, the sums that keep any count from the largest."""
    STREAMS: tl.constexpr = len(state) - 3
    dropped, kept = _chances(score)
    low, shift = tl.minimum(score, 0.0), state[STREAMS + 2]
    gap, rises = ratio(-tl.abs(low - shift)), low > shift
    scale = tl.where(rises, gap, 1.0)
    result = (state[0] * dropped, state[1] * (dropped * scale) + state[0] * tl.where(rises, 1.0, gap))
    dropped, kept = dropped * scale, kept * scale
    for j in tl.static_range(2, STREAMS + 1):
        result += (state[j] * dropped + state[j - 1] * kept,)
    return result + (state[STREAMS + 1] + tl.where(score < 0, 0.0, score), tl.where(rises, low, shift))


@triton.jit
def top_of(state):
    return state[len(state) - 2] + state[len(state) - 1]


@triton.jit
def add_up(terms, count, STREAMS: tl.constexpr):
    """The sum of ``terms[1:]`` under the prior, and the order of the largest."""
    count = tl.maximum(count, 1.0)
    weight, total = 1 / count, tl.zeros_like(count)
    largest, order = total, total
    for j in tl.static_range(1, STREAMS + 1):
        weight = tl.where(j <= count, weight * j / tl.maximum(count - (j - 1), 1.0), 0.0)
        term = terms[j] * weight
        total, order, largest = total + term, tl.where(term > largest, count - j, order), tl.maximum(term, largest)
    return total, order


@triton.jit
def read_nodes(RULE: tl.constexpr, dtype: tl.constexpr):
    """The quadrature's rule, in the precision of the scores."""
    nodes = ()
    for i in tl.static_range(len(RULE)):
        nodes += (tl.full((), RULE[i], dtype),)
    return nodes


@triton.jit
def start_products(count, nodes, STREAMS: tl.constexpr):
    """The integrand at each node, and then how many absent streams are still to come."""
    products = ()
    for i in tl.static_range(STREAMS // 4 * 2 + 2):
        products += (nodes[3 * i + 2] * (count + 1) / tl.maximum(count, 1.0),)
    return products + (STREAMS - count,)


@triton.jit
def step_products(products, score, nodes):
    NODES: tl.constexpr = len(products) - 1
    dropped, kept = _chances(score)
    absent = tl.where((score == NEVER) & (products[NODES] > 0), 1.0, 0.0)  # An impossible stream whose factor is 1.
    result = ()
    for i in tl.static_range(NODES):
        result += (products[i] * (nodes[3 * i] * (kept + absent) + nodes[3 * i + 1] * dropped),)
    return result + (products[NODES] - absent,)


@triton.jit
def slope(state, products, score, nodes):
    """The derivative of the scaled sum by one stream's score."""
    dropped, kept = _chances(score)
    total = tl.zeros_like(score)
    for i in tl.static_range(len(products) - 1):
        total += products[i] / (nodes[3 * i] * kept + nodes[3 * i + 1] * dropped)
    return total * ratio(tl.minimum(score, 0.0) - state[len(state) - 1])


@triton.jit
def _score(scores, offsets, n):
    offset = tl.load(offsets + n)
    return tl.where(offset == -NEVER, NEVER, tl.load(scores + n) - offset)


@triton.jit(do_not_specialize=["rows", "classes"])
def _marginal_forward(
    scores, offsets, counts, union, orders, rows, classes, STREAMS: tl.constexpr, BLOCK: tl.constexpr
):
    position = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = tl.minimum(position, rows - 1)  # Threads past the end repeat the last row.
    scores, offsets, count = (
        scores + row * STREAMS,
        offsets + row // classes * STREAMS,
        tl.load(counts + row // classes),
    )
    state = start(tl.zeros_like(count), STREAMS)
    for n in range(STREAMS):
        state = step(state, _score(scores, offsets, n))
    total, order = add_up(state, count, STREAMS)
    tl.store(union + row, top_of(state) + tl.log(total), position < rows)
    tl.store(orders + row, tl.where(top_of(state) > NEVER, order, 0.0), position < rows)


@triton.jit(do_not_specialize=["rows", "classes"])
def _marginal_backward(
    scores, offsets, counts, grad, grad_scores, rows, classes,
    RULE: tl.constexpr, STREAMS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    position = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    row = tl.minimum(position, rows - 1)
    scores, offsets, count = (
        scores + row * STREAMS,
        offsets + row // classes * STREAMS,
        tl.load(counts + row // classes),
    )
    state = start(tl.zeros_like(count), STREAMS)
    for n in range(STREAMS):
        state = step(state, _score(scores, offsets, n))
    total, _ = add_up(state, count, STREAMS)
    nodes = read_nodes(RULE, count.dtype)
    adjoint, products = tl.load(grad + row) / total, start_products(count, nodes, STREAMS)
    for n in range(STREAMS):
        products = step_products(products, _score(scores, offsets, n), nodes)
    for n in range(STREAMS):
        gradient = adjoint * slope(state, products, _score(scores, offsets, n), nodes)
        tl.store(grad_scores + row * STREAMS + n, tl.where(top_of(state) > NEVER, gradient, 0.0), position < rows)
