"""One frame of the forward and backward passes, for a graph in which any state may follow any other.

The best state then reaches every state, so what underflows beside it cannot matter, and a step is a product with the
matrix of probabilities. That takes one exponential for each state, where ``cpu_steps`` takes one for each arc.
"""

from typing import NamedTuple

import numpy as np

from union_torch.kernels.cpu_common.compiler import inlined
from union_torch.kernels.cpu_common.elementary import exp, log
from union_torch.kernels.cpu_common.vector import Array, Buffer, Index, fma, loop, maximum, when, where
from union_torch.kernels.hmm.cpu_steps import LANES, Layout

_REACH = 30.0  # The largest size of a log-weight. Twice this still leaves float32 its precision before it underflows.


class Dense(NamedTuple):
    """All three are empty if the graph is not complete.

    Attributes:
        matrix: The arcs' weights as probabilities, in the order of a ``Layout``.
        transposed: Those of the reversed arcs.
        negligible: One number. A state with less than this share of the best one is passed over.
    """

    matrix: np.ndarray
    transposed: np.ndarray
    negligible: np.ndarray


def as_dense(layout: Layout, states: int) -> Dense:
    dtype = layout.weights.dtype
    blocks = layout.starts.shape[1] - 1
    no_matrix = Dense(*(np.empty(0, dtype) for _ in Dense._fields))
    if layout.weights.shape != (1, blocks * states * LANES) or (np.diff(layout.starts) != states).any():
        return no_matrix

    def square(slots: np.ndarray) -> np.ndarray:
        return slots.reshape(blocks, states, LANES).transpose(1, 0, 2).reshape(states, -1)[:, :states]

    weights = square(layout.weights)
    if (square(layout.sources) != np.arange(states)[:, None]).any() or not (np.abs(weights) <= _REACH).all():
        return no_matrix
    transposed = np.zeros((states, blocks * LANES), dtype)
    transposed[:, :states] = np.exp(weights.T)
    rounding = np.finfo(dtype).eps
    negligible = rounding * min(rounding, np.exp(weights.min() - weights.max()) / states)
    in_blocks = transposed.reshape(states, blocks, LANES).transpose(1, 0, 2).flatten()
    return Dense(np.exp(layout.weights[0]), in_blocks, np.array([negligible], dtype))


def _multiply(
    row: Array, gates: Array, matrix: Array, negligible: Array, states: Index, blocks: Index, out: Array
) -> None:
    """A row times the matrix, without the states whose gate is negligible."""
    totals = Buffer(out)
    totals.fill(blocks, 0.0)
    for state in loop(0, states):
        with when(where(gates[state] < negligible[0], 0.0, 1.0).any()):
            factor = row[state]
            for block in loop(0, blocks):
                totals[block] = fma(factor, Buffer(matrix)[block * states + state], totals[block])


def _predict(
    alpha: Array, matrix: Array, negligible: Array, states: Index, blocks: Index, before: Array, after: Array
) -> None:
    for block in loop(0, blocks):
        Buffer(before)[block] = exp(Buffer(alpha)[block])
    _multiply(before, before, matrix, negligible, states, blocks, after)


def _forward_step(
    alpha: Array, matrix: Array, negligible: Array, states: Index, blocks: Index, arrived: Array, scratch: Array
) -> None:
    _predict(alpha, matrix, negligible, states, blocks, scratch, arrived)
    for block in loop(0, blocks):
        Buffer(arrived)[block] = log(Buffer(arrived)[block])


def _backward_step(
    alpha: Array, matrix: Array, transposed: Array, negligible: Array, states: Index, blocks: Index,
    posterior: Array, scratch: Array, flows: Array, flow_rows: Index,
) -> None:  # fmt: skip
    """Take the posterior one frame back. Add each arc's posterior over its weight to the first rows of ``flows``."""
    before, ratios, pulled = (scratch + part * blocks * LANES for part in range(3))
    _predict(alpha, matrix, negligible, states, blocks, before, ratios)
    for block in loop(0, blocks):
        Buffer(ratios)[block] = Buffer(posterior)[block] / maximum(Buffer(ratios)[block], 1e-30)
    _multiply(ratios, posterior, transposed, negligible, states, blocks, pulled)
    for block in loop(0, blocks):
        Buffer(posterior)[block] = Buffer(before)[block] * Buffer(pulled)[block]
    for state in loop(0, flow_rows):
        with when(where(posterior[state] < negligible[0], 0.0, 1.0).any()):
            factor = before[state]
            for block in loop(0, blocks):
                slot = block * states + state
                Buffer(flows)[slot] = fma(factor, Buffer(ratios)[block], Buffer(flows)[slot])


dense_forward = inlined(_forward_step, LANES)
dense_backward = inlined(_backward_step, LANES)
