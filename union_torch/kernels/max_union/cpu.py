"""``max_union``, with frames along the vector."""

import math

from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import vectorised
from union_torch.kernels.cpu_common.elementary import exp2, log
from union_torch.kernels.cpu_common.matrices import allocate_columns, read_columns, write_columns
from union_torch.kernels.cpu_common.vector import Array, Index, Vector, fma, loop, maximum, minimum, vectors
from union_torch.kernels.max_union.reference import REACH

_GROUP = 8  # Channels that share one logarithm.
_SHARING = 4  # And one division.


def forward(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, scores: Tensor) -> None:
    (frames, channels), components = values.shape, len(means)
    inputs = values * math.log2(math.e), covered, means * math.log2(math.e), slopes  # For base-2 exponentials.
    arrays = [tensor.detach().numpy().reshape(-1) for tensor in (*inputs, scores)]
    spans = threads.split(frames, frames * means.numel() // 4, multiple=16)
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
    value, prior, totals = allocate_columns(channels), allocate_columns(channels), allocate_columns(components)

    reach = REACH * math.log2(math.e)

    def log_product(row: Index, first: Index | int, count: int) -> Vector:
        product = Vector.of(1.0)
        for some in range(0, count, _SHARING):
            above = below = Vector.of(1.0)
            for channel in (first + step for step in range(some, min(some + _SHARING, count))):
                slope = slopes[row + channel]
                odds = exp2(minimum(maximum((means[row + channel] - value[channel]) * slope, -reach), reach))
                above *= fma(fma(prior[channel], 1.0 - slope, slope), odds, prior[channel])
                below = fma(below, odds, below)
            product *= above / (below * below)
        return log(product)

    for first, rows in vectors(start, stop):
        read_columns(value, values + first * channels, channels, rows, channels)
        read_columns(prior, covered + first * channels, channels, rows, channels)
        for component in loop(0, components):
            row, spare = component * channels, channels % _GROUP
            totals[component] = log_product(row, 0, spare) if spare else 0.0
            for channel in loop(spare, channels, _GROUP):
                totals[component] += log_product(row, channel, _GROUP)
        write_columns(totals, scores + first * components, components, rows, components)
