"""A process that makes the checks of one stage, one at a time, as it is asked.

It is no child of ``multiprocessing``, which would run the script of whoever called the command a second time.
"""

import os
import pickle
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import IO, Any, NamedTuple, cast

from union_torch.doctor.lines import FAILED, OK, SKIPPED, InapplicableError, WrongResultError

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; import {__name__} as worker; worker.serve()"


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
        variables = {}
        if threads:
            variables["TORCHINDUCTOR_COMPILE_THREADS"] = str(threads)
        if threads and not spare:  # What a spare one compiles is for a process that has all the threads.
            variables["OMP_NUM_THREADS"] = str(threads)
        self._process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | variables,
            process_group=0,
        )
        self._questions = cast(IO[bytes], self._process.stdin)
        self._answers = cast(IO[bytes], self._process.stdout)
        self._reader = ThreadPoolExecutor(1)
        self.ask((stage, setting, spare))

    def ask(self, question: object) -> None:
        with suppress(OSError):  # The answer will say that it has ended.
            _send(question, self._questions)

    def answer(self, deadline: float) -> Any:
        """``None`` if it has not come by that value of ``time.monotonic``."""
        try:
            return self._reader.submit(pickle.load, self._answers).result(max(0, deadline - time.monotonic()))
        except TimeoutError:
            return None
        except (EOFError, pickle.UnpicklingError):
            code = self._process.wait()
            return FAILED, f"the process ended with {signal.strsignal(-code) if code < 0 else f'status {code}'}", ""

    def stop(self) -> None:
        """With the compilers that it has started."""
        if hasattr(os, "killpg"):
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)
        self._process.kill()

    def close(self) -> None:
        self.stop()
        self._reader.submit(self._answers.close)
        self._reader.shutdown(wait=False)
        with suppress(OSError):
            self._questions.close()
        with suppress(subprocess.TimeoutExpired):  # A process that is stuck in a driver may not even die.
            self._process.wait(1)


def serve() -> None:
    """The process's own side."""
    questions = sys.stdin.buffer
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a library prints must not get among the answers.
    stage, setting, spare = pickle.load(questions)
    if hasattr(os, "nice"):
        signal.signal(signal.SIGTTOU, signal.SIG_IGN)  # It is in the background, and still writes to the terminal.
        os.nice(19 * spare)
    try:
        setting.prepare()
        from union_torch.kernels.gpus import choose_device

        checks = import_module(f"{__package__}.{stage}").checks(choose_device(setting.device))
    except Exception as error:
        _send(_outcome_of(error), answers)
        return
    _send(list(checks), answers)
    with suppress(EOFError):
        while True:
            check = checks[pickle.load(questions)]
            try:
                outcome = OK, check(), ""
            except Exception as error:  # A broken compiler or driver can raise anything, and reporting it is the job.
                outcome = _outcome_of(error)
            _send(outcome, answers)


def _send(message: object, pipe: IO[bytes]) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def _outcome_of(error: Exception) -> tuple[str, str, str]:
    if isinstance(error, InapplicableError | WrongResultError):
        return FAILED if isinstance(error, WrongResultError) else SKIPPED, str(error), ""
    return FAILED, f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error))
