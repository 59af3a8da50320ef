"""Running whole batches side by side. Their operators are too small for torch to spread one over the cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import torch

from union_torch._torch_state import is_profiled, plain_values

Job = TypeVar("Job")
Done = TypeVar("Done")
_MOST_WORKERS = 8  # More would wait for Python's lock, and each holds a batch in memory.


def side_by_side(work: Callable[[Job], Done], jobs: Sequence[Job], device: torch.device) -> list[Done]:
    """``work`` for each job, in order, on as many threads as torch may use. Torch's modes do not reach them."""
    _keep_freed_memory()
    threads = torch.get_num_threads()
    if len(jobs) < 2 or threads < 2 or device.type != "cpu" or _is_watched() or not _has_threads_of_its_own():
        return list(map(work, jobs))
    try:
        pending = _workers(threads).map(work, jobs)
    except RuntimeError:  # Python starts no more threads once it has begun to exit.
        pending = map(work, jobs)
    return list(pending)


@cache
def _keep_freed_memory() -> None:
    """Glibc gives back to the system whatever is freed beyond twice the largest block that it has seen freed.

    Faulting a batch's temporaries in again takes a tenth of its time. This block is never touched.
    """
    torch.empty(24 << 20, dtype=torch.uint8, device="cpu")


def _is_watched() -> bool:
    """Whether a tracer or a profiler is on this thread, and would miss the others."""
    return not plain_values() or is_profiled()


@cache
def _has_threads_of_its_own() -> bool:
    """Whether each thread has its own count of torch's threads."""
    return "backend: OpenMP" in torch.__config__.parallel_info()


@cache
def _workers(threads: int) -> ThreadPoolExecutor:
    count = min(threads, _MOST_WORKERS)
    pool, together = ThreadPoolExecutor(count, thread_name_prefix="union_torch_batch"), threading.Barrier(count)

    def prepare(_: int) -> None:
        torch.get_num_threads()  # A thread takes the process's count at its first call, which would undo the next.
        torch.set_num_threads(threads // count)
        together.wait()

    try:
        list(pool.map(prepare, range(count)))
    finally:
        together.abort()
        torch.set_num_threads(threads)  # The last count that was set is the one that new threads take.
    return pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.cache_clear)  # A child inherits the pool but not its threads.
