"""Moving many values for each thread between memory and registers, in few statements.

Triton's coalescing pass goes through the whole kernel again for each load or store in its source. With one for each
value, a kernel at the shape of ``speakers`` took up to 39 s to compile. These have one for each bit of the count, and
give the same machine code: every thread keeps its own values, so none moves between threads.
"""

import triton
import triton.language as tl

_BITS = tl.constexpr(8)  # A thread has fewer than 2 ** 8 registers.


@triton.jit
def load_rows(place, stride, count, COUNT: tl.constexpr):
    """``COUNT`` values that lie ``stride`` apart. Those after the first ``count`` are zero."""
    values = ()
    for bit in tl.static_range(_BITS - 1, -1, -1):
        if COUNT & (1 << bit):
            rows = (len(values) + tl.arange(0, 1 << bit))[:, None]
            values += _split(tl.trans(tl.load(place[None, :] + rows * stride, rows < count, 0.0)), bit)
    return values


@triton.jit
def store_rows(place, stride, values, live):
    """Store a tuple of values ``stride`` apart."""
    for bit in tl.static_range(_BITS - 1, -1, -1):
        if len(values) & (1 << bit):
            _store_part(place, stride, values, live, len(values) >> (bit + 1) << (bit + 1), bit)


@triton.jit
def _store_part(place, stride, values, live, FIRST: tl.constexpr, BITS: tl.constexpr):
    """The reverse of ``_split``, on ``2 ** BITS`` of the values."""
    parts = ()
    for i in tl.static_range(1 << BITS):
        parts += (values[FIRST + i],)
    for _ in tl.static_range(BITS):
        joined = ()
        for i in tl.static_range(len(parts) // 2):
            joined += (tl.join(parts[i], parts[i + len(parts) // 2]),)
        parts = joined
    tile = tl.trans(tl.reshape(parts[0], (place.numel, 1 << BITS)))
    rows = (FIRST + tl.arange(0, 1 << BITS))[:, None]
    tl.store(place[None, :] + rows * stride, tile, live[None, :])


@triton.jit
def load_fours(place, COUNT: tl.constexpr):
    """``4 * COUNT`` neighbours. With the threads on the middle axis, each takes four in one instruction."""
    values = ()
    for bit in tl.static_range(_BITS - 1, -1, -1):
        if COUNT & (1 << bit):
            starts = len(values) + 4 * tl.arange(0, 1 << bit)
            tile = tl.load(place[None, :, None] + starts[:, None, None] + tl.arange(0, 4)[None, None, :])
            values += _split(tl.permute(tile, (1, 0, 2)), bit + 2)
    return values


@triton.jit
def _split(tile, BITS: tl.constexpr):
    """The ``2 ** BITS`` values of each thread, from a tile that has the threads first."""
    THREADS: tl.constexpr = tile.shape[0]
    parts = (tile,)
    for level in tl.static_range(BITS):
        evens, odds = (), ()
        for i in tl.static_range(len(parts)):
            even, odd = tl.split(tl.reshape(parts[i], (THREADS, 1 << (BITS - 1 - level), 2)))
            evens += (even,)
            odds += (odd,)
        parts = evens + odds
    values = ()
    for i in tl.static_range(len(parts)):
        values += (tl.reshape(parts[i], (THREADS,)),)
    return values
