"""The one rule for writing a file.

- A file that a command reads is never overwritten by it, under any name. Readers call :func:`note_input`.
- A file is written whole or not at all, so a failed run leaves the old one.
- A file that is written again keeps its mode, and its owner if that is allowed.
- A file that is changed in place is locked from before it is read until it is written.
"""

import errno
import os
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

PathLike = str | os.PathLike[str]
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_Identity = tuple[int, int, int]


class OverwriteError(Exception):
    """It is no ``ValueError``, so that a command cannot take it for one bad recording and go on."""


@dataclass
class _Ledger:
    """The files that a command has read, those that it is going to replace, and those that it changes in place."""

    inputs: dict[_Identity, str] = field(default_factory=dict)
    outputs: dict[_Identity, str] = field(default_factory=dict)
    in_place: set[_Identity] = field(default_factory=set)

    def check(self, identity: _Identity) -> None:
        if identity in self.inputs and identity in self.outputs and identity not in self.in_place:
            out, source = self.outputs[identity], self.inputs[identity]
            raise OverwriteError(f"writing {out} would overwrite the input {source}; name another place")


_ledger = ContextVar[_Ledger | None]("ledger", default=None)


@contextmanager
def guarding_inputs() -> Iterator[None]:
    """The span of one command. Outside it, what to overwrite is the caller's affair."""
    token = _ledger.set(_Ledger())
    try:
        yield
    finally:
        _ledger.reset(token)


def note_input(path: PathLike, descriptor: int | None = None) -> None:
    """Say that a file is read, or will be. ``descriptor`` is for one that is open and has no name of its own."""
    if (ledger := _ledger.get()) and (identity := _identity(path if descriptor is None else descriptor)):
        ledger.inputs.setdefault(identity, os.fspath(path))
        ledger.check(identity)


def note_output(path: PathLike) -> None:
    """Say that a file will be written, so that it is refused before any work is done if it is an input."""
    if (ledger := _ledger.get()) and (identity := _identity(path)):
        ledger.outputs[identity] = os.fspath(path)
        ledger.check(identity)


def check_writable(path: PathLike) -> None:
    """The same, and make the file's folder, and fail now if the file could not be written later."""
    note_output(path := Path(path))
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a device or a pipe, and cannot be replaced; name a file to write")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of ``path`` only if the block succeeds."""
    check_writable(path)
    target = Path(path).resolve()  # Write through a link, not over it.
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-50:]}")
    try:
        with _naming_a_full_disk(path, temporary):
            temporary.touch(0o600 if target.exists() else 0o666)  # The old file may be private.
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        _keep_access(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def updating(source: PathLike, out: PathLike) -> Iterator[None]:
    """For reading ``source`` and writing what is made of it to ``out``, which may be the same file. Others wait."""
    from filelock import FileLock, Timeout

    check_writable(out)
    target = Path(out).resolve()
    lock = FileLock(target.with_name(f".{target.name[-50:]}.lock"))
    try:
        lock.acquire(blocking=False)
    except Timeout:
        warnings.warn(f"another program is changing {out}; waiting for it", stacklevel=3)
        lock.acquire()
    try:
        if (ledger := _ledger.get()) and (identity := _identity(source)):
            ledger.in_place.add(identity)
        note_output(out)  # It may have been replaced during the wait.
        yield
    finally:
        lock.release()


def _identity(file: PathLike | int) -> _Identity | None:
    """With the time of writing, as a new file may be given the number of one that is gone."""
    with suppress(OSError, ValueError):
        status = os.stat(file)  # noqa: PTH116 It takes a descriptor too.
        return status.st_dev, status.st_ino, status.st_mtime_ns
    return None


def _keep_access(old: Path, new: Path) -> None:
    with suppress(FileNotFoundError):
        status = old.stat()
        if hasattr(os, "chown"):
            for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):  # Only root may give a file away.
                with suppress(OSError):
                    os.chown(new, owner, group)
        with suppress(PermissionError):  # Some file systems have no modes.
            shutil.copymode(old, new)


@contextmanager
def _naming_a_full_disk(path: PathLike, temporary: Path) -> Iterator[None]:
    """Libraries report a full disk in their own ways, or as something else. So after any error, try a write."""
    try:
        yield
    except Exception:
        try:
            with temporary.open("ab") as file:
                file.write(bytes(1 << 16))
        except OSError as error:
            if error.errno in NO_ROOM:
                raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
