"""The union of the phone network's bands."""

import math
from typing import Any

from torch import Tensor

from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.marginal import MarginalRecursion
from union_torch.kernels.cpu.matrices import allocate_columns, read_columns, write_columns
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    loop,
    maximum,
    vectors,
)
from union_torch.kernels.marginal import MAX_STREAMS
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import launch
from union_torch.kernels.shortcuts.networks import is_plain


def unite_votes(union: Any, votes: Tensor, log_odds: Tensor, values: int, scale: float) -> Tensor:
    bands, rows, width = votes.shape
    require(type(union).__name__ == "MarginalUnion" and is_plain(union, type(union)))
    require((union.max_order, union.backend) == (None, None) and bands <= MAX_STREAMS)
    require(log_odds.shape == (rows, 1, bands) and not width % values)
    united = votes.new_empty(rows, width)
    launch(_unite_votes, votes, log_odds, united, scale, bands, rows, width // values, values, over=rows)
    return united


def _unite_votes(
    votes: Array, log_odds: Array, united: Array, scale: Vector, bands: Index, rows: Index, variables: Index,
    values: Index, *span: Index,
) -> None:  # fmt: skip
    """A row's hidden variables lie along the vector."""
    recursion, running = MarginalRecursion(bands, False), Buffer.allocate(2)
    ratios, found = allocate_columns(bands * values), allocate_columns(values)
    recursion.weigh(Vector.of(bands))

    def read_band(row: Index, band: Index, first: Index, count: Index) -> None:
        own = ratios + band * values
        read_columns(own, votes + ((band * rows + row) * variables + first) * values, values, count, values)
        running[0], running[1] = -math.inf, 0.0
        for value in loop(0, values):
            own[value] *= scale
            running[0] = maximum(own[value], running[0])
        for value in loop(0, values):
            running[1] += exp(own[value] - running[0])
        shift = running[0] + log(running[1] / Vector.of(values)) - log_odds[row * bands + band]
        for value in loop(0, values):
            own[value] -= shift

    for row in loop(*span):
        for first, count in vectors(0, variables):
            for band in loop(0, bands):
                read_band(row, band, first, count)
            running[0] = 0.0
            for value in loop(0, values):
                for band in loop(0, bands):
                    recursion.scores[band] = ratios[band * values + value]
                recursion.forward()
                found[value] = recursion.tops[0] + log(recursion.factors[0])
                running[0] += found[value]
            for value in loop(0, values):
                found[value] = (found[value] - running[0] / Vector.of(values)) / scale
            write_columns(found, united + (row * variables + first) * values, values, count, values)
