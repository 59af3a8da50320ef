"""The fused ``gmm_union``, and the backward pass of ``gmm_marginal``.

Forwards, each thread has a frame and loops over a class's Gaussians. Backwards, one kernel finds the gradient of each
stream's score in each Gaussian, for as many frames as a bounded scratch holds, and two small ones add those up. One
kernel for all of that would need more registers than a thread has.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.gmm_marginal import triton as gmm_marginal
from union_torch.kernels.triton_common.gaussians import (
    MOST_NARROW,
    by_dimension,
    constants,
    frames_of,
    gaussian_groups,
    group_of,
    hear,
    in_fours,
    mix,
    row_of,
    stream_of,
    stream_score,
    stream_scores,
)
from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import (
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
    unrolled_orders,
)
from union_torch.kernels.triton_common.tiles import load_rows, store_rows

_SCRATCH = 1 << 25
_DIMS = tl.constexpr(8)


def forward(features: Tensor, table: Tensor, offsets: Tensor | None, streams: tuple[int, ...], union: Tensor) -> None:
    batch, frames, classes, orders = union.shape
    settings = _constants(streams, orders)
    tensors = by_dimension(features, _or_zero(offsets, features, streams)), in_fours(table)
    programs = batch * triton.cdiv(frames, settings["BLOCK"]) * classes
    launch(_gmm_forward, programs, *tensors, union, frames, classes, table.shape[2], orders, **settings)


def backward(
    grad: Tensor,
    union: Tensor,
    features: Tensor,
    table: Tensor,
    offsets: Tensor | None,
    streams: tuple[int, ...],
    grad_frames: Tensor | None,
    grad_table: Tensor | None,
    counts: Tensor | None = None,
) -> None:
    """The scratch is ``shares (batch, classes * gaussians, streams + 1, frames)``, with the log-weight's last."""
    if union.shape[-1] == 1 and len(streams) > 1 and offsets is grad_frames is None and grad_table is not None:
        return _as_one_stream(grad, union, features, table, grad_table)
    (batch, frames, size), rows, settings = features.shape, table.shape[1:3].numel(), constants(streams)
    del settings["HELD"]
    offsets, padded = _or_zero(offsets, features, streams), in_fours(table)
    by_frame = (union, grad) if counts is None else (union, grad, counts)
    step = max(1, _SCRATCH // (batch * rows * (len(streams) + 1)))
    for first in range(0, frames, step):
        part = slice(first, first + step)
        columns = by_dimension(features[:, part], offsets[:, part])
        inputs = [columns, *(own[:, part].clone(memory_format=torch.contiguous_format) for own in by_frame)]
        count = columns.shape[2]
        shares = table.new_empty(batch, rows, len(streams) + 1, count)
        if counts is not None:
            gmm_marginal.share_out(inputs, padded, streams, shares)
        else:
            _share_out(inputs, padded, streams, shares)
        tensors = columns[:, :size].contiguous(), table, shares
        if grad_table is not None:
            launch(
                _to_table, batch * rows * triton.cdiv(size, _DIMS.value), *tensors, grad_table, count, rows, **settings
            )
            grad_table.flatten(1, 2)[..., 2 * size :] += shares.sum(-1)
        if grad_frames is not None:
            sums = torch.empty_like(tensors[0])
            launch(
                _to_frames,
                batch * triton.cdiv(count, settings["BLOCK"]) * size,
                *tensors,
                sums,
                count,
                rows,
                **settings,
            )
            grad_frames[:, first : first + step] = torch.cat([sums, -shares.sum(1)[:, :-1]], 1).mT
    return None


def _share_out(inputs: list[Tensor], table: Tensor, streams: tuple[int, ...], shares: Tensor) -> None:
    (batch, _, _, frames), orders = shares.shape, inputs[1].shape[-1]
    inputs = [inputs[0], *(own.movedim(1, -1).contiguous() for own in inputs[1:])]  # The frames go last.
    settings, tape = _constants(streams, orders), None
    programs = jobs = batch * triton.cdiv(frames, settings["BLOCK"]) * gaussian_groups(table)
    if settings["NETWORK"] is None:
        programs = min(programs, tape_programs(len(streams), orders, settings["BLOCK"]))
        tape = make_tape(table, len(streams), orders, programs, settings["BLOCK"])
    launch(_gmm_shares, programs, *inputs, table, shares, tape, jobs, frames, *table.shape[1:3], orders, **settings)


def _as_one_stream(grad: Tensor, union: Tensor, features: Tensor, table: Tensor, grad_table: Tensor) -> None:
    """At order 0, which is all of EM, every stream has the same gradient. So the scratch can be far smaller."""
    size = features.shape[-1]
    joined = torch.cat([table[..., : 2 * size], table[..., 2 * size : -1].sum(-1, keepdim=True), table[..., -1:]], -1)
    found = torch.zeros_like(joined)
    backward(grad, union, features, joined, None, (size,), None, found)
    grad_table[..., : 2 * size], grad_table[..., 2 * size :] = found[..., :-2], found[..., -1:]


def _or_zero(offsets: Tensor | None, features: Tensor, streams: tuple[int, ...]) -> Tensor:
    return features.new_zeros(*features.shape[:2], len(streams)) if offsets is None else offsets


def _constants(streams: tuple[int, ...], orders: int) -> dict[str, Any]:
    orders = unrolled_orders(len(streams), orders)
    return constants(streams) | {"ORDERS": orders, "NETWORK": network(len(streams), orders)}


@triton.jit
def _unite(heard, row, tape, BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr):
    """The union inside a Gaussian, without its weight."""
    if NETWORK is None:
        tops = log_start(tl.zeros(heard[0].shape, row.dtype.element_ty), ORDERS)
        for n in range(len(BOUNDS) - 1):
            score = stream_score(heard, row, n, BOUNDS)
            tops = log_step(tops, score, None if tape is None else tape + n * ORDERS * score.numel)
        factors, steps = filled(tops[0], 1.0, ORDERS), ()
    else:
        tops, factors, steps = sorted_forward(stream_scores(heard, row, BOUNDS), ORDERS, NETWORK)
    return tops, factors, steps


@triton.jit(do_not_specialize=["frames", "classes", "gaussians", "orders"])
def _gmm_forward(
    columns, table, union, frames, classes, gaussians, orders,
    BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    item, frame, live = frames_of(program // classes, frames, BLOCK)
    k, zero = program % classes, tl.zeros((BLOCK,), table.dtype.element_ty)
    peaks, totals, checksum = filled(zero, NEVER, ORDERS), filled(zero, 0.0, ORDERS), zero
    heard = hear(columns, item, frame, frames, BOUNDS, HELD)
    for g in range(gaussians):
        row, log_weight = row_of(table, (item * classes + k) * gaussians + g, BOUNDS)
        if log_weight != NEVER:
            tops, factors, _ = _unite(heard, row, None, BOUNDS, ORDERS, NETWORK)
            checksum, new_peaks, new_totals = checksum + tops[0] + log_weight, (), ()
            for m in tl.static_range(ORDERS):
                peak, old, new = mix(peaks[m], tops[m] + log_weight)
                new_peaks, new_totals = new_peaks + (peak,), new_totals + (totals[m] * old + factors[m] * new,)
            peaks, totals = new_peaks, new_totals
    for m in tl.static_range(ORDERS):
        result = tl.where(checksum == checksum, peaks[m] + tl.log(totals[m]), checksum)
        tl.store(union + (frame * classes + k) * orders + m, result, live & (m < orders))


@triton.jit(do_not_specialize=["jobs", "frames", "classes", "gaussians", "orders"])
def _gmm_shares(
    columns, union, grad, table, shares, tape, jobs, frames, classes, gaussians, orders,
    BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    program = tl.program_id(0).to(tl.int64)
    if NETWORK is None:
        tape += program * (len(BOUNDS) - 1) * ORDERS * BLOCK + tl.arange(0, BLOCK)
        for job in range(program, jobs, tl.num_programs(0)):
            _share(
                columns, union, grad, table, shares, tape, tl.cast(job, tl.int64),
                frames, classes, gaussians, orders, BOUNDS, ORDERS, NETWORK, HELD, BLOCK,
            )  # fmt: skip
    else:
        _share(
            columns, union, grad, table, shares, tape, program,
            frames, classes, gaussians, orders, BOUNDS, ORDERS, NETWORK, HELD, BLOCK,
        )  # fmt: skip


@triton.jit
def _by_order(union, grad, stride, orders, ORDERS: tl.constexpr):
    return load_rows(union, stride, orders, ORDERS), load_rows(grad, stride, orders, ORDERS)


@triton.jit
def _share(
    columns, union, grad, table, shares, tape, job, frames, classes, gaussians, orders,
    BOUNDS: tl.constexpr, ORDERS: tl.constexpr, NETWORK: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    item, frame, live, k, first, stop = group_of(job, frames, classes, gaussians, BLOCK)
    WIDE: tl.constexpr = BOUNDS[STREAMS] > MOST_NARROW
    heard = hear(columns, item, frame, frames, BOUNDS, HELD)
    place = (item * classes + k) * orders * frames + (frame - item * frames)
    if not WIDE:
        results, wanted = _by_order(union + place, grad + place, heard[1], orders, ORDERS)
    for gaussian in range(first, stop):
        row, log_weight = row_of(table, gaussian, BOUNDS)
        own = shares + gaussian * (STREAMS + 1) * frames + (frame - item * frames)
        tops, factors, steps = _unite(heard, row, tape, BOUNDS, ORDERS, NETWORK)
        if WIDE:  # The frame leaves no registers to keep these in.
            results, wanted = _by_order(union + place, grad + place, heard[1], orders, ORDERS)
        adjoints, whole = (), tl.zeros_like(tops[0])
        for m in tl.static_range(ORDERS):
            adjoints += (wanted[m] * ratio(tops[m] + log_weight - results[m]),)
            whole += adjoints[m] * factors[m]
        tl.store(own + STREAMS * frames, whole, live)
        if NETWORK is None:
            tl.debug_barrier()  # As in the backward pass of log_union.
            for n in range(STREAMS - 1, -1, -1):
                gradient, adjoints = log_step_backward(adjoints, tape + n * ORDERS * BLOCK)
                tl.store(own + n * frames, gradient, live)
            tl.debug_barrier()
        else:
            store_rows(own, heard[1], sorted_backward(adjoints, steps, NETWORK), live)


@triton.jit(do_not_specialize=["frames", "rows"])
def _to_table(features, table, shares, grad_table, frames, rows, BOUNDS: tl.constexpr, BLOCK: tl.constexpr):
    """Add to a few means and factors of one Gaussian. ``features`` are ``(batch, D, frames)``."""
    SIZE: tl.constexpr = BOUNDS[len(BOUNDS) - 1]
    program = tl.program_id(0).to(tl.int64)
    gaussian, columns = program // tl.cdiv(SIZE, _DIMS), program % tl.cdiv(SIZE, _DIMS) * _DIMS + tl.arange(0, _DIMS)
    d = tl.minimum(columns, SIZE - 1)
    place = gaussian * (2 * SIZE + len(BOUNDS)) + d
    features += ((gaussian // rows * SIZE + d) * frames)[:, None]
    shares += ((gaussian * len(BOUNDS) + stream_of(d, BOUNDS)) * frames)[:, None]
    means, linear = tl.load(table + place)[:, None], tl.zeros((_DIMS, BLOCK), table.dtype.element_ty)
    square = linear
    for low in range(0, frames, BLOCK):
        frame = (low + tl.arange(0, BLOCK))[None, :]
        deviations = tl.load(features + frame, frame < frames, 0.0) - means
        weighted = tl.load(shares + frame, frame < frames, 0.0) * deviations
        linear, square = linear + weighted, square + weighted * deviations
    by_mean = tl.load(grad_table + place) - 2 * tl.load(table + place + SIZE) * tl.sum(linear, 1)
    by_factor = tl.load(grad_table + place + SIZE) + tl.sum(square, 1)
    tl.debug_barrier()  # Several threads may have read one element.
    tl.store(grad_table + place, by_mean, columns < SIZE)
    tl.store(grad_table + place + SIZE, by_factor, columns < SIZE)


@triton.jit(do_not_specialize=["frames", "rows"])
def _to_frames(features, table, shares, sums, frames, rows, BOUNDS: tl.constexpr, BLOCK: tl.constexpr):
    """The gradient of one dimension of some frames. ``features`` and ``sums`` are ``(batch, D, frames)``."""
    SIZE: tl.constexpr = BOUNDS[len(BOUNDS) - 1]
    program = tl.program_id(0).to(tl.int64)
    item, frame, live = frames_of(program // SIZE, frames, BLOCK)
    d, frame = program % SIZE, frame - item * frames
    place, shares = (item * SIZE + d) * frames + frame, shares + stream_of(d, BOUNDS) * frames + frame
    values = tl.load(features + place)
    total = tl.zeros_like(values)
    for row in range(rows):
        mean = table + (item * rows + row) * (2 * SIZE + len(BOUNDS)) + d
        share = tl.load(shares + (item * rows + row) * len(BOUNDS) * frames)
        total += share * tl.load(mean + SIZE) * (values - tl.load(mean))
    tl.store(sums + place, 2 * total, live)
