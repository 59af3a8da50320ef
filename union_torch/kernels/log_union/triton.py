"""``log_union``, with a row to each thread."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import (
    NEVER,
    filled,
    log_start,
    log_step,
    log_step_backward,
    make_tape,
    network,
    sorted_backward,
    sorted_forward,
    tape_programs,
    unrolled_orders,
)

_BLOCK = 128


def forward(scores: Tensor, union: Tensor) -> None:
    rows, orders = union.shape
    constants = _constants(scores, unrolled_orders(scores.shape[1], orders))
    launch(_log_union_forward, triton.cdiv(rows, _BLOCK), scores, union, rows, orders, **constants)


def backward(grad: Tensor, scores: Tensor, grad_scores: Tensor) -> None:
    (rows, streams), orders = scores.shape, grad.shape[1]
    constants = _constants(scores, orders)
    programs, tape = triton.cdiv(rows, _BLOCK), None
    if constants["NETWORK"] is None:
        programs = min(programs, tape_programs(streams, orders, _BLOCK))
        tape = make_tape(scores, streams, orders, programs, _BLOCK)
    launch(_log_union_backward, programs, scores, grad, grad_scores, tape, rows, **constants)


def _constants(scores: Tensor, orders: int) -> dict[str, Any]:
    streams = scores.shape[1]
    return {"STREAMS": streams, "ORDERS": orders, "NETWORK": network(streams, orders), "BLOCK": _BLOCK}


@triton.jit
def _unite(scores, live, tape, STREAMS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr):
    if NETWORK is None:
        tops = log_start(tl.zeros(live.shape, scores.dtype.element_ty), ORDERS)
        for n in range(STREAMS):
            tops = log_step(
                tops, tl.load(scores + n, live, 0.0), None if tape is None else tape + n * ORDERS * live.numel
            )
        factors, steps = filled(tops[0], 1.0, ORDERS), ()
    else:
        values = ()
        for n in tl.static_range(STREAMS):
            values += (tl.load(scores + n, live, 0.0),)
        tops, factors, steps = sorted_forward(values, ORDERS, NETWORK)
    return tops, factors, steps


@triton.jit(do_not_specialize=["rows", "orders"])
def _log_union_forward(
    scores, union, rows, orders, STREAMS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, BLOCK: tl.constexpr
):
    row = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    tops, factors, _ = _unite(scores + row * STREAMS, row < rows, None, STREAMS, ORDERS, NETWORK)
    for m in tl.static_range(ORDERS):
        # Order 0 holds every stream, so it is NaN if any of them is.
        tl.store(
            union + row * orders + m,
            tl.where(tops[0] == tops[0], tops[m] + tl.log(factors[m]), tops[0]),
            (row < rows) & (m < orders),
        )


@triton.jit(do_not_specialize=["rows"])
def _log_union_backward(
    scores, grad, grad_scores, tape, rows,
    STREAMS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    if NETWORK is None:
        tape += program * STREAMS * ORDERS * BLOCK + tl.arange(0, BLOCK)
    for block in range(program, tl.cdiv(rows, BLOCK), tl.num_programs(0)):
        row = tl.cast(block, tl.int64) * BLOCK + tl.arange(0, BLOCK)
        live = row < rows
        tops, factors, steps = _unite(scores + row * STREAMS, live, tape, STREAMS, ORDERS, NETWORK)
        adjoints = ()
        for m in tl.static_range(ORDERS):
            adjoints += (tl.where(tops[m] > NEVER, tl.load(grad + row * ORDERS + m, live, 0.0) / factors[m], 0.0),)
        if NETWORK is None:
            # A tape is this program's alone. The first barrier orders its writes before the reads, and the second
            # those reads before the next block's writes, whichever threads the compiler gave each to.
            tl.debug_barrier()
            for n in range(STREAMS - 1, -1, -1):
                gradient, adjoints = log_step_backward(adjoints, tape + n * ORDERS * BLOCK)
                tl.store(grad_scores + row * STREAMS + n, gradient, live)
            tl.debug_barrier()
        else:
            gradients = sorted_backward(adjoints, steps, NETWORK)
            for n in tl.static_range(STREAMS):
                tl.store(grad_scores + row * STREAMS + n, gradients[n], live)
