"""``gmm_corruption``, with a frame to each thread."""

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.gmm_corruption import REACH
from union_torch.kernels.gmm_union import make_table
from union_torch.kernels.triton_common.gaussians import (
    by_dimension,
    constants,
    frames_of,
    hear,
    in_fours,
    mix,
    row_of,
    stream_scores,
)
from union_torch.kernels.triton_common.launch import launch
from union_torch.kernels.triton_common.recursion import NEVER, filled

_REACH = tl.constexpr(REACH)


def forward(
    features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, streams: tuple[int, ...], shares: Tensor
) -> None:
    (batch, frames, _), settings = shares.shape, constants(streams)
    tensors = by_dimension(features, offsets), in_fours(make_table(means, rest)), shares
    launch(
        _gmm_corruption, batch * triton.cdiv(frames, settings["BLOCK"]), *tensors, frames, means.shape[1], **settings
    )


@triton.jit(do_not_specialize=["frames", "classes"])
def _gmm_corruption(
    columns, table, shares, frames, classes, BOUNDS: tl.constexpr, HELD: tl.constexpr, BLOCK: tl.constexpr
):
    STREAMS: tl.constexpr = len(BOUNDS) - 1
    item, frame, live = frames_of(tl.program_id(0).to(tl.int64), frames, BLOCK)
    heard, zero = hear(columns, item, frame, frames, BOUNDS, HELD), tl.zeros((BLOCK,), table.dtype.element_ty)
    sums, peak, total = filled(zero, 0.0, STREAMS), zero + NEVER, zero
    for k in range(classes):
        scores = stream_scores(heard, row_of(table, item * classes + k, BOUNDS)[0], BOUNDS)
        top, factor, corrupt, mixed = zero, zero + 1, (), ()
        for n in tl.static_range(STREAMS):
            score = tl.where(scores[n] > -_REACH, tl.minimum(scores[n], _REACH), -_REACH)
            smaller = tl.exp(-tl.abs(score))
            corrupt += (tl.where(scores[n] == scores[n], tl.where(score > 0, smaller, 1.0), scores[n]) / (1 + smaller),)
            top, factor = top + tl.maximum(score, 0.0), factor * (1 + smaller)
        peak, old, new = mix(peak, top)
        for n in tl.static_range(STREAMS):
            mixed += (sums[n] * old + corrupt[n] * (new * factor),)
        sums, total = mixed, total * old + new * factor
    for n in tl.static_range(STREAMS):
        tl.store(shares + frame * STREAMS + n, sums[n] / total, live)
