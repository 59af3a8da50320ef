"""The fused ``gmm_union``.

The forward pass and the gradient of the frames give each thread a frame, and loop over Gaussians. The gradient of
the table gives each thread a Gaussian, and loops over frames. Either way every sum stays inside one thread.
"""

from itertools import accumulate
from typing import Any

import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad

from union_torch.kernels.triton.launch import launch
from union_torch.kernels.triton.recursion import (
    NEVER,
    filled,
    log_start,
    log_step,
    log_step_backward,
    make_tape,
    network,
    ratio,
    sorted_backward,
    sorted_forward,
    tape_programs,
)

_BLOCK = 128
# A sum that has too few blocks to fill a GPU is cut into parts, toward this many programs, and added up afterwards.
_PROGRAMS = 1024
_MAX_PARTS = 64
_MIN_PART = 32


def forward(features: Tensor, table: Tensor, offsets: Tensor | None, streams: tuple[int, ...], union: Tensor) -> None:
    batch, frames, classes, orders = union.shape
    programs = batch * triton.cdiv(frames, _BLOCK) * classes
    launch(
        _gmm_forward,
        programs,
        features,
        offsets,
        table,
        union,
        frames,
        classes,
        table.shape[2],
        **_constants(streams, orders),
    )


def backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: tuple[int, ...],
    grad_frames: Tensor | None,
    grad_table: Tensor | None,
) -> None:
    (batch, frames, classes, orders), gaussians = union.shape, table.shape[2]
    constants = _constants(streams, orders)
    # The parts of the frames' gradient are capped by the size of the output, so that memory stays in proportion to it.
    jobs = (
        (grad_frames, frames, classes * gaussians, classes * orders // (features.shape[2] + len(streams))),
        (grad_table, classes * gaussians, frames, _MAX_PARTS),
    )
    for total, threads, terms, most_parts in jobs:
        if total is None:
            continue
        blocks = batch * triton.cdiv(threads, _BLOCK)
        parts = max(1, min(_PROGRAMS // blocks, terms // _MIN_PART, most_parts))
        sums = total if parts == 1 else total.new_empty(parts, *total.shape)
        programs, tape = blocks * parts, None
        if constants["NETWORK"] is None:
            programs = min(programs, tape_programs(len(streams), orders, _BLOCK))
            tape = make_tape(features, len(streams), orders, programs, _BLOCK)
            sums.zero_()
        sizes = (batch, frames, classes, gaussians, parts)
        rows = _interleave(table) if total is grad_table else table
        launch(
            _gmm_backward,
            programs,
            features,
            offsets,
            rows,
            union,
            grad,
            sums,
            tape,
            *sizes,
            FOR_TABLE=total is grad_table,
            **constants,
        )
        if parts > 1:
            total.copy_(sums.sum(0))


def _interleave(table: Tensor) -> Tensor:
    """Store each block of Gaussians column by column, so that neighbouring threads read neighbouring addresses."""
    rows = table.flatten(1, 2)
    return pad(rows, (0, 0, 0, -rows.shape[1] % _BLOCK)).unflatten(1, (-1, _BLOCK)).mT.contiguous()


def _constants(streams: tuple[int, ...], orders: int) -> dict[str, Any]:
    bounds = (0, *accumulate(streams))
    return {"BOUNDS": bounds, "ORDERS": orders, "NETWORK": network(len(streams), orders), "BLOCK": _BLOCK}


@triton.jit
def _bounds(n, BOUNDS: tl.constexpr):
    """The first and last-plus-one dimension of a stream that is known only at run time."""
    start, stop = 0, 0
    for i in tl.static_range(len(BOUNDS) - 1):
        start += tl.where(n > i, BOUNDS[i + 1] - BOUNDS[i], 0)
        stop += tl.where(n >= i, BOUNDS[i + 1] - BOUNDS[i], 0)
    return start, stop


@triton.jit
def _unite(
    features, offsets, row, frame, zero, tape,
    STEP: tl.constexpr, BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr,
):  # fmt: skip
    """The union inside a Gaussian, with its weight. Either ``frame`` or the Gaussian's ``row`` is a block.

    ``STEP`` is the distance between the columns of the row.
    """
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    features += frame * SIZE
    if NETWORK is None:
        tops = log_start(zero, ORDERS)
        for n in range(STREAMS):
            score = zero + tl.load(row + (2 * SIZE + n) * STEP)
            if offsets is not None:
                score -= tl.load(offsets + frame * STREAMS + n)
            start, stop = _bounds(n, BOUNDS)
            for d in range(start, stop):
                deviation = tl.load(features + d) - tl.load(row + d * STEP)
                score += deviation * tl.load(row + (SIZE + d) * STEP) * deviation
            tops = log_step(tops, score, None if tape is None else tape + n * ORDERS * zero.numel)
        factors, steps = filled(zero, 1.0, ORDERS), ()
    else:
        scores = ()
        for n in tl.static_range(STREAMS):
            score = zero + tl.load(row + (2 * SIZE + n) * STEP)
            if offsets is not None:
                score -= tl.load(offsets + frame * STREAMS + n)
            for d in tl.static_range(BOUNDS[n], BOUNDS[n + 1]):
                # Expanding the square would cancel when means are large.
                deviation = tl.load(features + d) - tl.load(row + d * STEP)
                score += deviation * tl.load(row + (SIZE + d) * STEP) * deviation
            scores += (score,)
        tops, factors, steps = sorted_forward(scores, ORDERS, NETWORK)
    log_weight, weighted = tl.load(row + (2 * SIZE + STREAMS) * STEP), ()
    for m in tl.static_range(ORDERS):
        weighted += (tl.where(log_weight == NEVER, NEVER, tops[m] + log_weight),)
    return weighted, factors, steps


@triton.jit
def _gmm_forward(
    features, offsets, table, union, frames, classes, gaussians,
    BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    WIDTH: tl.constexpr = 2 * BOUNDS[len(BOUNDS) - 1] + len(BOUNDS)
    program, blocks = tl.program_id(0).to(tl.int64), tl.cdiv(frames, BLOCK)
    k, item = program % classes, program // classes // blocks
    position = program // classes % blocks * BLOCK + tl.arange(0, BLOCK)
    frame = item * frames + tl.minimum(position, frames - 1)  # Threads past the end repeat the last frame.
    zero = tl.zeros((BLOCK,), features.dtype.element_ty)

    peaks, totals, checksum = filled(zero, NEVER, ORDERS), filled(zero, 0.0, ORDERS), zero
    for g in range(gaussians):
        row = table + ((item * classes + k) * gaussians + g) * WIDTH
        tops, factors, _ = _unite(features, offsets, row, frame, zero, None, 1, BOUNDS, ORDERS, NETWORK)
        checksum += tops[0]
        for m in tl.static_range(ORDERS):
            smaller, higher = ratio(-tl.abs(tops[m] - peaks[m])), tops[m] > peaks[m]
            total = tl.where(higher, totals[m] * smaller + factors[m], totals[m] + smaller * factors[m])
            totals = totals[:m] + (total,) + totals[m + 1 :]
            peaks = peaks[:m] + (tl.where(higher, tops[m], peaks[m]),) + peaks[m + 1 :]
    for m in tl.static_range(ORDERS):
        result = tl.where(checksum == checksum, peaks[m] + tl.log(totals[m]), checksum)
        tl.store(union + (frame * classes + k) * ORDERS + m, result, position < frames)


@triton.jit
def _add(sums, output, live, column, value):
    """Add to a column of this thread's sums: in registers if there are ``sums``, and else in its row of the output."""
    if len(sums) > 0:
        sums = sums[:column] + (sums[column] + value,) + sums[column + 1 :]
    else:
        tl.store(output + column, tl.load(output + column, live) + value, live)
    return sums


@triton.jit
def _pass_on(
    sums, output, live, gradient, feature, row, d, STEP: tl.constexpr, SIZE: tl.constexpr, FOR_TABLE: tl.constexpr
):
    """Pass a stream's gradient on to one of its dimensions."""
    # Loading a value again, under a policy that stops the compiler from reusing the first load, is cheaper than
    # holding every deviation in a register throughout the recursion.
    if FOR_TABLE:
        deviation = tl.load(feature + d, eviction_policy="evict_last") - tl.load(row + d * STEP)
        factor = tl.load(row + (SIZE + d) * STEP, eviction_policy="evict_last")
        sums = _add(sums, output, live, d, -2 * factor * deviation * gradient)
        sums = _add(sums, output, live, SIZE + d, deviation * deviation * gradient)
    else:
        deviation = tl.load(feature + d) - tl.load(row + d, eviction_policy="evict_last")
        sums = _add(
            sums, output, live, d, 2 * tl.load(row + SIZE + d, eviction_policy="evict_last") * deviation * gradient
        )
    return sums


@triton.jit
def _gmm_backward(
    features, offsets, table, union, grad, output, tape, batch, frames, classes, gaussians, parts,
    FOR_TABLE: tl.constexpr, BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    SIZE: tl.constexpr = BOUNDS[STREAMS]
    WIDTH: tl.constexpr = 2 * SIZE + STREAMS + 1
    COLUMNS: tl.constexpr = WIDTH if FOR_TABLE else SIZE + STREAMS
    STEP: tl.constexpr = BLOCK if FOR_TABLE else 1
    FIRST_STREAM: tl.constexpr = 2 * SIZE if FOR_TABLE else SIZE
    program, zero = tl.program_id(0).to(tl.int64), tl.zeros((BLOCK,), features.dtype.element_ty)
    threads, terms = (classes * gaussians, frames) if FOR_TABLE else (frames, classes * gaussians)
    blocks, step = tl.cdiv(threads, BLOCK), tl.cdiv(terms, parts)
    if NETWORK is None:
        tape += program * STREAMS * ORDERS * BLOCK + tl.arange(0, BLOCK)

    for any_job in range(program, blocks * batch * parts, tl.num_programs(0)):
        job = tl.cast(any_job, tl.int64)
        item, part = job // blocks % batch, job // blocks // batch
        position = job % blocks * BLOCK + tl.arange(0, BLOCK)
        own, live = tl.minimum(position, threads - 1), position < threads
        destination = output + (job // blocks * threads + own) * COLUMNS
        sums = () if NETWORK is None else filled(zero, 0.0, COLUMNS)
        for term in range(part * step, tl.minimum((part + 1) * step, terms)):
            gaussian, time = (own, term) if FOR_TABLE else (term, own)
            frame = item * frames + time
            if FOR_TABLE:
                # The last summand is zero. It keeps the row in the cache: hoisted out of the loop, it would spill.
                row = table + (item * blocks + job % blocks) * WIDTH * BLOCK + tl.arange(0, BLOCK) + (term < 0)
            else:
                row = table + (item * classes * gaussians + gaussian) * WIDTH
            tops, factors, steps = _unite(features, offsets, row, frame, zero, tape, STEP, BOUNDS, ORDERS, NETWORK)
            adjoints, share, result = (), zero, (frame * classes + gaussian // gaussians) * ORDERS
            for m in tl.static_range(ORDERS):
                adjoints += (tl.load(grad + result + m) * ratio(tops[m] - tl.load(union + result + m)),)
                share += adjoints[m] * factors[m]
            if FOR_TABLE:
                sums = _add(sums, destination, live, WIDTH - 1, share)
            if NETWORK is None:
                # The tape and these rows of the output are this program's alone. The first barrier orders the tape's
                # writes before its reads. The second ends a term, in which each element of the output is added to
                # once, before the next term touches either.
                tl.debug_barrier()
                for n in range(STREAMS - 1, -1, -1):
                    gradient, adjoints = log_step_backward(adjoints, tape + n * ORDERS * BLOCK)
                    _add(sums, destination, live, FIRST_STREAM + n, gradient if FOR_TABLE else -gradient)
                    start, stop = _bounds(n, BOUNDS)
                    for d in range(start, stop):
                        _pass_on(
                            sums, destination, live, gradient, features + frame * SIZE, row, d, STEP, SIZE, FOR_TABLE
                        )
                tl.debug_barrier()
            else:
                gradients = sorted_backward(adjoints, steps, NETWORK)
                for n in tl.static_range(STREAMS):
                    sums = _add(sums, destination, live, FIRST_STREAM + n, gradients[n] if FOR_TABLE else -gradients[n])
                    for d in tl.static_range(BOUNDS[n], BOUNDS[n + 1]):
                        sums = _pass_on(
                            sums,
                            destination,
                            live,
                            gradients[n],
                            features + frame * SIZE,
                            row,
                            d,
                            STEP,
                            SIZE,
                            FOR_TABLE,
                        )
        for column in tl.static_range(len(sums)):
            tl.store(destination + column, sums[column], live)
