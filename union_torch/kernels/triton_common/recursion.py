"""The union recursions of ``docs/reference/methods.md`` on tuples of blocks, which Triton keeps in registers."""

from typing import Any

import triton
import triton.language as tl

from union_torch.kernels.sorting import MAX_SORTED_STREAMS, comparators

NEVER = tl.constexpr(float("-inf"))


def network(streams: int, orders: int) -> tuple[int, ...] | None:
    """The flattened sorting network, or ``None`` if there are so many streams that the log recursion must serve."""
    if streams > MAX_SORTED_STREAMS:
        return None
    return tuple(wire for pair in comparators(streams, orders - 1) for wire in pair)


def unrolled_orders(streams: int, orders: int) -> int:
    """An unrolled kernel works out half the orders or all of them, so that a model needs only two."""
    if streams > MAX_SORTED_STREAMS:
        return orders
    return streams // 2 + 1 if orders <= streams // 2 + 1 else streams


@triton.jit
def ratio(log_ratio):
    """``exp`` of a value that is at most zero but for rounding. The ratio of two impossible events is zero."""
    return tl.where(log_ratio > NEVER, tl.exp(tl.minimum(log_ratio, 0.0)), 0.0)


@triton.jit
def filled(like, value: tl.constexpr, COUNT: tl.constexpr):
    result = ()
    for _ in tl.static_range(COUNT):
        result += (tl.full(like.shape, value, like.dtype),)
    return result


@triton.jit
def sorted_forward(scores, ORDERS: tl.constexpr, NETWORK: tl.constexpr):
    """The union of order m is ``exp(tops[m]) * factors[m]``. The third result is for ``sorted_backward``."""
    swaps = ()
    for i in tl.static_range(0, len(NETWORK), 2):
        a, b = scores[NETWORK[i]], scores[NETWORK[i + 1]]
        swaps += (a < b,)
        scores = scores[: NETWORK[i]] + (tl.where(a < b, a, b),) + scores[NETWORK[i] + 1 :]
        scores = scores[: NETWORK[i + 1]] + (tl.where(a < b, b, a),) + scores[NETWORK[i + 1] + 1 :]

    tops, tail = (), tl.zeros_like(scores[0])
    for n in tl.static_range(len(scores) - 1, -1, -1):
        tail += scores[n]
        if n < ORDERS:
            tops = (tail,) + tops

    factors = filled(tail, 1.0, ORDERS)
    chain, all_ratios, all_factors = (), ((),), (factors,)
    for n in tl.static_range(1, len(scores)):
        ratios = ()
        if ORDERS > 1:
            step = ratio(scores[len(chain)] - scores[n])
            for j in tl.static_range(len(chain)):
                ratios += (chain[j] * step,)
            ratios += (step,)
        if n < ORDERS - 1:
            chain = ratios
        all_ratios += (ratios,)
        all_factors += (factors,)
        for j in tl.static_range(len(ratios), 0, -1):
            factors = factors[:j] + (factors[j] + ratios[j - 1] * factors[j - 1],) + factors[j + 1 :]
    return tops, factors, (swaps, all_ratios, all_factors)


@triton.jit
def sorted_backward(adjoints, tape, NETWORK: tl.constexpr):
    """From the gradient of each factor to that of each score."""
    swaps, all_ratios, all_factors = tape
    gradients = ()
    for n in tl.static_range(len(all_ratios) - 1, -1, -1):
        kept = adjoints[0]
        for j in tl.static_range(len(all_ratios[n])):
            kept += all_factors[n][j + 1] * adjoints[j + 1]
            adjoints = adjoints[:j] + (adjoints[j] + all_ratios[n][j] * adjoints[j + 1],) + adjoints[j + 1 :]
        if n + 1 < len(adjoints):  # The term that drops every stream so far has a ratio of 1.
            adjoints = adjoints[:n] + (adjoints[n] + adjoints[n + 1],) + adjoints[n + 1 :]
        gradients = (kept,) + gradients
    for i in tl.static_range(len(NETWORK) - 2, -1, -2):
        a, b, in_order = gradients[NETWORK[i]], gradients[NETWORK[i + 1]], swaps[i // 2]
        gradients = gradients[: NETWORK[i]] + (tl.where(in_order, a, b),) + gradients[NETWORK[i] + 1 :]
        gradients = gradients[: NETWORK[i + 1]] + (tl.where(in_order, b, a),) + gradients[NETWORK[i + 1] + 1 :]
    return gradients


@triton.jit
def log_start(like, ORDERS: tl.constexpr):
    """The unions of no streams."""
    return (tl.zeros_like(like),) + filled(like, NEVER, ORDERS - 1)


@triton.jit
def log_step(unions, score, tape):
    """Take in one more stream. If ``tape`` is given, store there each order's share of terms that keep it."""
    result = (unions[0] + score,)
    for j in tl.static_range(1, len(unions)):
        kept, dropped = unions[j] + score, unions[j - 1]
        smaller = tl.where(kept + dropped > NEVER, tl.exp(-tl.abs(kept - dropped)), 0.0)
        result += (tl.where(kept > dropped, kept, dropped) + tl.log(1 + smaller),)
        if tape is not None:
            tl.store(tape + j * score.numel, tl.where(kept > dropped, 1.0, smaller) / (1 + smaller))
    return result


@triton.jit
def log_step_backward(adjoints, tape):
    """Undo ``log_step``. Returns the gradient of its score, and the adjoints before it."""
    gradient, result, kept = adjoints[0], (), adjoints[0]
    for j in tl.static_range(1, len(adjoints)):
        share = adjoints[j] * tl.load(tape + j * gradient.numel)
        result += (kept + (adjoints[j] - share),)
        gradient += share
        kept = share
    return gradient, result + (kept,)


def make_tape(like: Any, streams: int, orders: int, programs: int, block: int) -> Any:
    """Scratch memory in which each program of the log recursion records one block's forward pass."""
    return like.new_empty(programs * streams * orders * block)


def tape_programs(streams: int, orders: int, block: int) -> int:
    """How many programs can have a tape, in 64 MB of float32. They take further blocks in turn."""
    return max(1, (1 << 24) // (streams * orders * block))
