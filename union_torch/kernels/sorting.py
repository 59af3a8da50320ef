"""The sorting network of the fast union recursion, shared by the compiled back ends."""

from functools import cache

# The sorted recursion is unrolled into registers. More streams than this take the log-domain one, in loops.
MAX_SORTED_STREAMS = 16


@cache
def comparators(size: int, smallest: int) -> tuple[tuple[int, int], ...]:
    """Pairs to put in order so that the ``smallest`` least of ``size`` values come first, ascending.

    This is Batcher's merge exchange (Knuth, volume 3, algorithm 5.2.2 M), less the comparisons that only order
    the remaining values among themselves.
    """
    network = []
    half = 1 << (size - 1).bit_length() >> 1
    block = half
    while block:
        limit, side, distance = half, 0, block
        while distance:
            network += [(i, i + distance) for i in range(size - distance) if i & block == side]
            limit, side, distance = limit >> 1, block, limit - block
        block >>= 1
    needed, kept = set(range(smallest)), []
    for pair in reversed(network):
        if needed.intersection(pair):
            needed.update(pair)
            kept.append(pair)
    return tuple(reversed(kept))
