"""``wiener_gains``, with a channel of a sequence to each thread."""

import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.triton.launch import launch

_BLOCK = 128


def forward(ratios: Tensor, memory: float, floor: float, gains: Tensor) -> None:
    batch, frames, channels = ratios.shape
    sizes = batch * channels, frames, channels
    launch(_wiener, triton.cdiv(sizes[0], _BLOCK), ratios, gains, float(memory), float(floor), *sizes, BLOCK=_BLOCK)


@triton.jit(do_not_specialize=["lanes", "frames", "channels"])
def _wiener(ratios, gains, memory, floor, lanes, frames, channels, BLOCK: tl.constexpr):
    lane = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    place, live = lane // channels * frames * channels + lane % channels, lane < lanes
    previous = tl.maximum(tl.load(ratios + place, live, 1.0) - 1, 0.0)
    for _ in range(frames):
        ratio = tl.load(ratios + place, live, 1.0)
        prior = memory * previous + (1 - memory) * tl.maximum(ratio - 1, 0.0)
        gain = tl.maximum(prior / (1 + prior) * (prior / (1 + prior)), floor)
        tl.store(gains + place, gain, live)
        previous, place = gain * ratio, place + channels
