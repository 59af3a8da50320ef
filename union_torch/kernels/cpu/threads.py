"""Running kernels on several threads.

Numba's own threading layers abort after a fork or when called from two threads, and they change torch's thread count.
The kernels release the GIL instead, and ordinary threads run them.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

# Handing work to another thread takes about as long as this many inner steps of a kernel.
_MIN_WORK = 50_000
# A job of fewer steps than this is done before a thread that sleeps has woken.
LEAST_SHARED = 600_000
# With several tasks each, the threads finish together even if one is held up.
_TASKS_PER_THREAD = 4


def split(size: int, work: int, *, among: int = 1, multiple: int = 1) -> list[tuple[int, int]]:
    """Cut ``range(size)``, which takes ``work`` steps and is one of ``among`` such ranges, into tasks."""
    threads = torch.get_num_threads()
    tasks = (
        min(-(-threads * _TASKS_PER_THREAD // among), work // _MIN_WORK)
        if threads > 1 and work * among >= LEAST_SHARED
        else 1
    )
    step = -(-size // (max(tasks, 1) * multiple)) * multiple
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def run(kernel: Callable[..., Any], tasks: Sequence[Sequence[Any]]) -> None:
    """Call the kernel with each task's arguments, on at most ``torch.get_num_threads()`` threads."""
    pending, helping = iter(tasks), min(torch.get_num_threads(), len(tasks)) - 1

    def work() -> None:
        for arguments in pending:
            kernel(*arguments)

    if helping < 1:
        work()
        return
    helpers = [_pool().submit(work) for _ in range(helping)]
    try:
        work()
    finally:
        wait([helper for helper in helpers if not helper.cancel()])
    for helper in helpers:
        if not helper.cancelled():
            helper.result()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="union_torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.
