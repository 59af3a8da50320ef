"""``max_union``, with a tile of frames and components to each program."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.max_union.reference import REACH
from union_torch.kernels.triton_common.launch import launch

_FRAMES, _COMPONENTS = 32, 64


def forward(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, scores: Tensor) -> None:
    (frames, channels), components = values.shape, len(means)
    programs = triton.cdiv(frames, _FRAMES) * triton.cdiv(components, _COMPONENTS)
    table = (part.T.contiguous() for part in (means, slopes))  # So that a channel's loads are coalesced.
    constants: dict[str, Any] = {"CHANNELS": channels, "REACH": REACH, "FRAMES": _FRAMES, "COMPONENTS": _COMPONENTS}
    launch(_max_union, programs, values, covered, *table, scores, frames, components, **constants)


@triton.jit(do_not_specialize=["frames", "components"])
def _max_union(
    values,
    covered,
    means,
    slopes,
    scores,
    frames,
    components,
    CHANNELS: tl.constexpr,
    REACH: tl.constexpr,
    FRAMES: tl.constexpr,
    COMPONENTS: tl.constexpr,
):
    program, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(components, COMPONENTS)
    rows = (program // tiles * FRAMES + tl.arange(0, FRAMES))[:, None]
    columns = (program % tiles * COMPONENTS + tl.arange(0, COMPONENTS))[None, :]
    total = tl.zeros((FRAMES, COMPONENTS), scores.dtype.element_ty)
    for channel in range(CHANNELS):
        value = tl.load(values + rows * CHANNELS + channel, rows < frames, 0.0)
        prior = tl.load(covered + rows * CHANNELS + channel, rows < frames, 1.0)
        mean = tl.load(means + channel * components + columns, columns < components, 0.0)
        slope = tl.load(slopes + channel * components + columns, columns < components, 1.0)
        odds = tl.exp(-tl.minimum(tl.maximum((value - mean) * slope, -REACH), REACH))
        below = 1 / (1 + odds)
        total += tl.log(below * (prior + (1 - prior) * slope * odds * below))
    tl.store(scores + rows * components + columns, total, (rows < frames) & (columns < components))
