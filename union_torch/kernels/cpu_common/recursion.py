"""The union of one vector of rows, and its gradient. ``docs/reference/methods.md`` derives both recursions."""

import math
from abc import ABC, abstractmethod
from itertools import accumulate

from union_torch.kernels.cpu_common.elementary import exp, exp2, log
from union_torch.kernels.cpu_common.vector import Buffer, Count, Number, Vector, fma, loop, maximum, minimum, where
from union_torch.kernels.sorting import comparators


class Recursion(ABC):
    """Fill ``scores`` and call ``forward``: the union of order m is then ``exp(tops[m]) * factors[m]``.
    With ``in_bits``, scores and tops are logs to the base 2, whose exponential is cheaper.

    Then fill ``adjoints`` with the gradient of each factor and call ``backward``, which leaves the gradient of
    each score in ``scores``. ``tops[0]`` is NaN if any score is.
    """

    def __init__(self, streams: Count, orders: Count, in_bits: bool) -> None:
        self.streams, self.orders = streams, orders
        self.exp, self.per_nat = (exp2, math.log2(math.e)) if in_bits else (exp, 1.0)
        self.scores = Buffer.allocate(streams)
        self.tops, self.factors, self.adjoints = (Buffer.allocate(orders) for _ in range(3))

    @abstractmethod
    def forward(self, bias: Number = 0.0) -> None:
        """``bias`` is added to every top."""

    @abstractmethod
    def backward(self) -> None: ...


class SortedRecursion(Recursion):
    """Sort, take out each order's largest term, and recurse on ratios of at most 1. Unrolled, in registers."""

    streams: int
    orders: int

    def forward(self, bias: Number = 0.0) -> None:
        max_order = self.orders - 1
        scores = [self.scores[n] for n in range(self.streams)]
        self._swaps = []
        for low, high in comparators(self.streams, max_order):
            a, b = scores[low], scores[high]
            self._swaps.append((low, high, a < b))
            scores[low], scores[high] = minimum(a, b), maximum(b, a)  # A permutation even if one is NaN.
        tails = list(accumulate(reversed(scores), initial=Vector.of(bias)))[::-1]

        # ratios[j] is exp(scores[j] - scores[n]). Beyond the sorted part, all are reached through its last score.
        factors = [Vector.of(1.0)] * self.orders
        chain: list[Vector] = []
        self._steps = [(factors[:1], chain)]
        for n in range(1, self.streams):
            ratios = []
            if max_order:
                step = self.exp(scores[min(n, max_order) - 1] - scores[n])
                ratios = [ratio * step for ratio in chain] + [step]
            if n < max_order:
                chain = ratios
            self._steps.append((factors[: len(ratios) + 1], ratios))
            for j in reversed(range(len(ratios))):
                factors[j + 1] = fma(ratios[j], factors[j], factors[j + 1])
        for order in range(self.orders):
            self.tops[order], self.factors[order] = tails[order], factors[order]

    def backward(self) -> None:
        adjoints = [self.adjoints[order] for order in range(self.orders)]
        gradients = []
        for factors, ratios in reversed(self._steps):
            kept = adjoints[0]
            for factor, adjoint in zip(factors[1:], adjoints[1:], strict=False):
                kept = fma(factor, adjoint, kept)
            gradients.append(kept)
            for j, ratio in enumerate(ratios):
                adjoints[j] = fma(ratio, adjoints[j + 1], adjoints[j])
            if len(factors) < self.orders:  # The term that drops every stream so far has a ratio of 1.
                adjoints[len(ratios)] += adjoints[len(factors)]
        gradients.reverse()
        for low, high, in_order in reversed(self._swaps):
            a, b = gradients[low], gradients[high]
            gradients[low], gradients[high] = where(in_order, a, b), where(in_order, b, a)
        for n, gradient in enumerate(gradients):
            self.scores[n] = gradient


class LogRecursion(Recursion):
    """``logaddexp`` at every step. Slower, but one compiled kernel serves any number of streams."""

    def __init__(self, streams: Count, orders: Count, in_bits: bool) -> None:
        super().__init__(streams, orders, in_bits)
        self._kept_shares = Buffer.allocate(streams * orders)

    def forward(self, bias: Number = 0.0) -> None:
        self.tops.fill(self.orders, -math.inf)
        self.factors.fill(self.orders, 1.0)
        self.tops[0] = bias
        for n in loop(0, self.streams):
            for step in loop(1, (n + 2).at_most(self.orders)):
                j = (n + 2).at_most(self.orders) - step
                kept, dropped = self.tops[j] + self.scores[n], self.tops[j - 1]
                larger = maximum(kept, dropped)
                ratio = self.exp(minimum(dropped, kept) - larger)
                self.tops[j] = fma(log(1.0 + ratio), self.per_nat, larger)
                self._kept_shares[n * self.orders + j] = where(kept > dropped, 1.0, ratio) / (1.0 + ratio)
            self.tops[0] += self.scores[n]

    def backward(self) -> None:
        for step in loop(0, self.streams):
            n = self.streams - 1 - step
            self.scores[n] = self.adjoints[0]
            for j in loop(1, (n + 2).at_most(self.orders)):
                kept = self.adjoints[j] * self._kept_shares[n * self.orders + j]
                self.adjoints[j - 1] += self.adjoints[j] - kept
                self.adjoints[j] = kept
                self.scores[n] += kept


def make_recursion(streams: Count, orders: Count, in_bits: bool = False) -> Recursion:
    """The sorted recursion for constant counts, or else the general one."""
    return (SortedRecursion if isinstance(streams, int) else LogRecursion)(streams, orders, in_bits)
