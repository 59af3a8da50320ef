"""A process that makes the checks of one stage, one at a time, as it is asked."""

import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from union_torch.doctor.lines import FAILED, OK, SKIPPED, InapplicableError, WrongResultError


class Setting(NamedTuple):
    """What every process of a run is given.

    Attributes:
        device: As ``--device`` takes it.
        prepare: Is called first, to load the plugins.
    """

    device: str
    prepare: Callable[[], object]


class Worker:
    """Its first answer is the names of the checks. If it has none, that is why: a result, a detail and a traceback.

    Args:
        stage: The module of this package.
        setting: That of the run.
        threads: For torch and its compiler. Their own choice if 0.
        spare: Whether to use only the cores that nothing else wants.
    """

    def __init__(self, stage: str, setting: Setting, threads: int, spare: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self._pipe, other_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(other_end, stage, setting, threads, spare))
        self._process.start()
        other_end.close()

    def ask(self, check: str) -> None:
        with suppress(OSError):  # The answer will say that it has ended.
            self._pipe.send(check)

    def answer(self, deadline: float) -> Any:
        """``None`` if it has not come by that value of ``time.monotonic``."""
        try:
            return self._pipe.recv() if self._pipe.poll(max(0, deadline - time.monotonic())) else None
        except (EOFError, OSError):
            self._process.join(1)
            code = self._process.exitcode or 0
            return FAILED, f"the process ended with {signal.strsignal(-code) if code < 0 else f'status {code}'}", ""

    def stop(self) -> None:
        """With the compilers that it has started."""
        if hasattr(os, "killpg") and self._process.pid:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()
        self._process.join(1)


def _serve(pipe: Connection, stage: str, setting: Setting, threads: int, spare: bool) -> None:
    os.dup2(2, 1)  # Standard output is for the table.
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It is in the background now, and still writes to the terminal.
        os.nice(19 * spare)
    if threads:
        os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = str(threads)
    if threads and not spare:  # What a spare one compiles is for a process that has all the threads.
        os.environ["OMP_NUM_THREADS"] = str(threads)
    multiprocessing.set_start_method(None, force=True)  # Under "spawn", a library's locks would outlive a kill.
    try:
        setting.prepare()
        from union_torch.kernels.gpus import choose_device

        checks = import_module(f"{__package__}.{stage}").checks(choose_device(setting.device))
    except Exception as error:
        pipe.send(_outcome_of(error))
        return
    pipe.send(list(checks))
    with suppress(EOFError):
        while True:
            check = checks[pipe.recv()]
            try:
                outcome = OK, check(), ""
            except Exception as error:  # A broken compiler or driver can raise anything, and reporting it is the job.
                outcome = _outcome_of(error)
            pipe.send(outcome)


def _outcome_of(error: Exception) -> tuple[str, str, str]:
    if isinstance(error, InapplicableError | WrongResultError):
        return FAILED if isinstance(error, WrongResultError) else SKIPPED, str(error), ""
    return FAILED, f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
