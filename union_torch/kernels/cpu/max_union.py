"""``max_union``, with frames along the vector."""

import math

from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import vectorised
from union_torch.kernels.cpu.elementary import exp2, log
from union_torch.kernels.cpu.vector import Array, Buffer, Index, Vector, fma, loop, maximum, minimum, vectors
from union_torch.kernels.reference.max_union import REACH

_GROUP = 8  # Channels that share one logarithm.


def forward(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, scores: Tensor) -> None:
    (frames, channels), components = values.shape, len(means)
    inputs = values * math.log2(math.e), covered, means * math.log2(math.e), slopes  # For base-2 exponentials.
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in (*inputs, scores)]
    spans = threads.split(frames, frames * means.numel() // 16, multiple=16)
    threads.run(vectorised(_forward, values.dtype, channels), [(*arrays, components, *span) for span in spans])


def _forward(
    channels: int,
    values: Array,
    covered: Array,
    means: Array,
    slopes: Array,
    scores: Array,
    components: Index,
    start: Index,
    stop: Index,
) -> None:
    value, prior, totals = Buffer.allocate(channels), Buffer.allocate(channels), Buffer.allocate(components)

    reach = REACH * math.log2(math.e)

    def log_product(row: Index, first: Index | int, count: int) -> Vector:
        product = Vector.of(1.0)
        for channel in (first + step for step in range(count)):
            slope = slopes[row + channel]
            odds = exp2(minimum(maximum((means[row + channel] - value[channel]) * slope, -reach), reach))
            below = 1.0 / (1.0 + odds)
            product *= below * fma(fma(-prior[channel], slope, slope), odds * below, prior[channel])
        return log(product)

    for first, rows in vectors(start, stop):
        value.read_rows(values + first * channels, channels, rows, channels)
        prior.read_rows(covered + first * channels, channels, rows, channels)
        for component in loop(0, components):
            row, spare = component * channels, channels % _GROUP
            totals[component] = log_product(row, 0, spare) if spare else 0.0
            for channel in loop(spare, channels, _GROUP):
                totals[component] += log_product(row, channel, _GROUP)
        totals.write_rows(scores + first * components, components, rows, components)
