"""The forward pass of ``gmm_marginal``, and the gradient of each stream's score in each Gaussian."""

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.gmm_union import make_table
from union_torch.kernels.marginal_union import quadrature
from union_torch.kernels.marginal_union.triton import (
    add_up,
    read_nodes,
    slope,
    start,
    start_products,
    step,
    step_products,
    top_of,
)
from union_torch.kernels.sorting import MAX_SORTED_STREAMS
from union_torch.kernels.triton_common.gaussians import (
    by_dimension,
    constants,
    frames_of,
    gaussian_groups,
    group_of,
    hear,
    in_fours,
    mix,
    row_of,
    stream_score,
    stream_scores,
    zero_after,
)
from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import NEVER, filled
from union_torch.kernels.triton_common.tiles import store_rows

_MOST_KEPT = tl.constexpr(10)  # With more streams, their terms at the nodes are found twice, to save registers.


def forward(
    features: Tensor,
    means: Tensor,
    rest: Tensor,
    offsets: Tensor,
    counts: Tensor,
    streams: tuple[int, ...],
    union: Tensor,
    orders: Tensor,
) -> None:
    (batch, frames, classes), settings = union.shape, constants(streams)
    tensors = by_dimension(features, offsets), in_fours(make_table(means, rest)), counts, union, orders
    programs, unrolled = batch * triton.cdiv(frames, settings["BLOCK"]) * classes, len(streams) <= MAX_SORTED_STREAMS
    launch(_gmm_marginal, programs, *tensors, frames, classes, means.shape[2], UNROLLED=unrolled, **settings)


def share_out(inputs: list[Tensor], table: Tensor, streams: tuple[int, ...], shares: Tensor) -> None:
    """``inputs`` are the frames, the union, its gradient and the counts. See ``gmm.backward`` for ``shares``."""
    (batch, _, _, frames), settings = shares.shape, constants(streams)
    programs = batch * triton.cdiv(frames, settings["BLOCK"]) * gaussian_groups(table)
    rule = quadrature(len(streams))
    launch(_marginal_shares, programs, *inputs, table, shares, frames, *table.shape[1:3], RULE=rule, **settings)


@triton.jit(do_not_specialize=["frames", "classes", "gaussians"])
def _gmm_marginal(
    columns, table, counts, union, orders, frames, classes, gaussians,
    UNROLLED: tl.constexpr, BOUNDS: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    program = tl.program_id(0).to(tl.int64)
    item, frame, live = frames_of(program // classes, frames, BLOCK)
    k, zero = program % classes, tl.zeros((BLOCK,), table.dtype.element_ty)
    totals, peak, checksum = filled(zero, 0.0, STREAMS + 1), zero + NEVER, zero
    heard = hear(columns, item, frame, frames, BOUNDS, HELD)
    for g in range(gaussians):
        row, log_weight = row_of(table, (item * classes + k) * gaussians + g, BOUNDS)
        if log_weight != NEVER:
            if UNROLLED:
                state, scores = start(zero, 1), stream_scores(heard, row, BOUNDS)
                for n in tl.static_range(STREAMS):
                    state = step(state if n == 0 else state[: n + 1] + (zero,) + state[n + 1 :], scores[n])
            else:
                state = start(zero, STREAMS)
                for n in range(STREAMS):
                    state = step(state, stream_score(heard, row, n, BOUNDS))
            peak, old, new = mix(peak, top_of(state) + log_weight)
            checksum, mixed = checksum + top_of(state) + log_weight, (zero,)
            for j in tl.static_range(1, STREAMS + 1):
                mixed += (totals[j] * old + state[j] * new,)
            totals = mixed
    total, order = add_up(totals, tl.load(counts + frame), STREAMS)
    result = tl.where(checksum == checksum, peak + tl.log(total), checksum)
    tl.store(union + frame * classes + k, result, live)
    tl.store(orders + frame * classes + k, tl.where(result > NEVER, order, 0.0), live)


@triton.jit(do_not_specialize=["frames", "classes", "gaussians"])
def _marginal_shares(
    columns, union, grad, counts, table, shares, frames, classes, gaussians,
    RULE: tl.constexpr, BOUNDS: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    item, frame, live, k, first, stop = group_of(tl.program_id(0).to(tl.int64), frames, classes, gaussians, BLOCK)
    heard, count = hear(columns, item, frame, frames, BOUNDS, HELD), tl.load(counts + frame)
    result, adjoint = tl.load(union + frame * classes + k), tl.load(grad + frame * classes + k)
    nodes = read_nodes(RULE, count.dtype)
    for gaussian in range(first, stop):
        row, log_weight = row_of(table, gaussian, BOUNDS)
        own = shares + gaussian * (STREAMS + 1) * frames + (frame - item * frames)
        state, products = start(tl.zeros_like(count), STREAMS), start_products(count, nodes, STREAMS)
        if HELD:
            scores = stream_scores(heard, row, BOUNDS)
            for n in tl.static_range(STREAMS):
                state, products = step(state, scores[n]), step_products(products, scores[n], nodes)
        else:
            for n in range(STREAMS):
                score = stream_score(heard, row, n, BOUNDS)
                state, products = step(state, score), step_products(products, score, nodes)
        excess = top_of(state) + log_weight - result
        weight = tl.where(excess > NEVER, adjoint * tl.exp(tl.minimum(excess, 80.0)), 0.0)
        tl.store(own + STREAMS * frames, weight * add_up(state, count, STREAMS)[0], live)
        if HELD:
            found = (weight,)
            for n in tl.static_range(STREAMS):
                score = scores[n]
                if STREAMS > _MOST_KEPT:
                    score += zero_after(found[n], heard)
                found += (weight * slope(state, products, score, nodes),)
            store_rows(own, heard[1], found[1:], live)
        else:
            for n in range(STREAMS):
                score = stream_score(heard, row, n, BOUNDS)
                tl.store(own + n * frames, weight * slope(state, products, score, nodes), live)
