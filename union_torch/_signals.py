"""Ending in good order, and with a failing status, when a scheduler says to stop."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from subprocess import Popen

# SLURM sends SIGTERM to preempt or to end a job, and often SIGUSR1 or SIGUSR2 as a warning before its time limit.
_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1", "SIGUSR2", "SIGHUP") if hasattr(signal, name)]
_received: list[int] = []
children: list[Popen] = []  # The processes that this one started for its job. They stop with it.


class Stopped(SystemExit):
    """A signal asked the process to end. Its status is that of a process which the signal killed."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Raise ``Stopped`` on a signal that would kill the process. One that the caller handles is left alone."""
    main = threading.current_thread() is threading.main_thread()
    ours = [number for number in _SIGNALS if main and signal.getsignal(number) == signal.SIG_DFL]
    for number in ours:
        signal.signal(number, _stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
        try:
            raise_if_stopped()  # Also in place of the error that a library, or a peer's exit, made of it.
        finally:
            del _received[: len(_received) if ours else 0]


def raise_if_stopped() -> None:
    """An exception is lost if the signal falls inside a callback from C, so long loops also ask."""
    if _received and not isinstance(sys.exception(), Stopped):
        raise Stopped(_received[0])


def _stop(number: int, _: object) -> None:
    _received.append(number)
    for child in children:
        child.send_signal(number)
    raise_if_stopped()
