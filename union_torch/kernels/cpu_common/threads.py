"""Running kernels on several threads.

Numba's own threading layers abort after a fork or when called from two threads, and they change torch's thread count.
The kernels release the GIL instead. They run on torch's OpenMP threads, which spin for a while after each of torch's
operators and would compete with any others. Ordinary threads serve where those cannot be reached, and after a fork.
"""

import ctypes
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from typing import Any

import torch

# Handing work to another thread takes about as long as this many inner steps of a kernel.
LEAST_WORK = 100_000
# With several tasks each, the threads finish together even if one is held up.
_TASKS_PER_THREAD = 2
_CALLBACK, _FIRST_PROCESS = ctypes.CFUNCTYPE(None, ctypes.c_void_p), os.getpid()


def split(size: int, work: int, *, among: int = 1, multiple: int = 1) -> list[tuple[int, int]]:
    """Cut ``range(size)``, which takes ``work`` steps and is one of ``among`` such ranges, into tasks."""
    threads = torch.get_num_threads()
    tasks = min(-(-threads * _TASKS_PER_THREAD // among), work // LEAST_WORK) if threads > 1 else 1
    step = -(-size // (max(tasks, 1) * multiple)) * multiple
    return [(start, min(start + step, size)) for start in range(0, size, step)]


def run(kernel: Callable[..., Any], tasks: Sequence[Sequence[Any]]) -> None:
    """Call the kernel with each task's arguments, on at most ``torch.get_num_threads()`` threads."""
    pending, count, errors = iter(tasks), min(torch.get_num_threads(), len(tasks)), list[BaseException]()
    if count < 2:
        for arguments in pending:
            kernel(*arguments)
        return

    def work(_: object = None) -> None:
        try:
            for arguments in pending:
                kernel(*arguments)
        except BaseException as error:  # It could not pass through OpenMP.
            errors.append(error)

    # Given fewer threads than torch gives it, OpenMP would end the others. So all wake, which pays only if many work.
    if 4 * count >= torch.get_num_threads() and (in_parallel := _openmp()):
        in_parallel(_CALLBACK(work), None, torch.get_num_threads(), 0)
    else:
        helpers = [_pool().submit(work) for _ in range(count - 1)]
        work()
        wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[0]


def _openmp() -> Callable[..., None] | None:
    """A child of a fork has its parent's OpenMP without its threads, and would wait for them for ever."""
    return _find_openmp() if os.getpid() == _FIRST_PROCESS and multiprocessing.parent_process() is None else None


@cache
def _find_openmp() -> Callable[..., None] | None:
    with suppress(OSError, AttributeError):
        start = ctypes.CDLL(torch._C.__file__).GOMP_parallel  # noqa: SLF001
        start.argtypes, start.restype = (_CALLBACK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
        return start
    return None


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="union_torch")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # A child inherits the pool but not its threads.
