"""Which files a command may replace. Outside a command, that is the caller's affair.

Without ``--overwrite``, it replaces only a file of the kind that it writes, which nobody has changed since. It never
replaces a file that it reads, but for a model that it is changing.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

PathLike = str | os.PathLike[str]
_Identity = tuple[int, int, int]
_END_BYTES = 1 << 16
# They are not attached to the files, since an editor that saves one anew would drop them.
_CHECKSUMS = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "union-torch", "written")  # noqa: PTH111


class OverwriteError(Exception):
    """It is no ``ValueError``, so that a command cannot take it for one bad recording and go on."""


class Kind(NamedTuple):
    """A kind of file that commands write.

    Attributes:
        name: For messages, as in "it is not NAME".
        is_one: Judges a file by what it holds. It is not asked of a file that has a checksum.
        has_checksum: Whether one is kept of each file that is written, by which an edit is noticed.
    """

    name: str
    is_one: Callable[[Path], bool]
    has_checksum: bool = True


# What a command makes again byte for byte, and cannot tell from a user's own by its form: a manifest or its audio.
GENERATED = Kind("what this command wrote", lambda _: False)


def holding(pattern: str) -> Callable[[Path], bool]:
    """A test of whether a file's first or last bytes hold a regular expression."""

    def test(path: Path) -> bool:
        with path.open("rb") as file:
            ends = file.read(_END_BYTES)
            file.seek(max(len(ends), path.stat().st_size - _END_BYTES))
            return bool(re.search(pattern.encode(), ends + file.read()))

    return test


@dataclass
class _Command:
    overwrite: bool
    inputs: dict[_Identity, str] = field(default_factory=dict)
    claimed: dict[Path, Kind] = field(default_factory=dict)
    in_place: set[Path] = field(default_factory=set)


_command = ContextVar[_Command | None]("command", default=None)


@contextmanager
def guarding_files(overwrite: bool) -> Iterator[None]:
    """The span of one command."""
    token = _command.set(_Command(overwrite))
    try:
        yield
    finally:
        _command.reset(token)


def note_input(path: PathLike, descriptor: int | None = None) -> None:
    """Say that a file is read, or will be. ``descriptor`` is for one that is open and has no name of its own."""
    if (command := _command.get()) and (identity := _identity(path if descriptor is None else descriptor)):
        command.inputs.setdefault(identity, os.fspath(path))


def note_change_in_place(path: PathLike) -> None:
    if command := _command.get():
        command.in_place.add(Path(path).resolve())


def refuse_input(path: PathLike) -> None:
    """Fail if the command has read the file, unless it is changing that in place."""
    command = _command.get()
    identity = _identity(path)
    if command and identity and identity in command.inputs and Path(path).resolve() not in command.in_place:
        raise OverwriteError(f"writing {path} would overwrite the input {command.inputs[identity]}; name another")


def claim(path: PathLike, kind: Kind, content: Callable[[], bytes] | None = None) -> None:
    """Refuse a file that the command may not replace. The first claim of a file settles its kind.

    A file that already has the new ``content`` loses nothing.
    """
    command = _command.get()
    if command is None:
        return
    refuse_input(path)
    target = Path(path).resolve()
    is_settled = command.overwrite or target in command.claimed or target in command.in_place
    if not is_settled and target.exists() and target.stat().st_size:
        loss = _loss(target, kind)
        if loss and (content is None or content() != target.read_bytes()):
            raise OverwriteError(f"{path} {loss}, and would be lost; name another, or give --overwrite")
    command.claimed.setdefault(target, kind)


def note_written(target: Path) -> None:
    """What the library writes outside a command is no edit, so its old checksum goes."""
    command = _command.get()
    kind = None if command is None else command.claimed.get(target)
    with suppress(OSError):  # Without a checksum, the file will be judged by what it holds.
        if kind is None or not kind.has_checksum:
            _record(target).unlink(missing_ok=True)
        else:
            _record(target).parent.mkdir(parents=True, exist_ok=True)
            _record(target).write_text(f"{_checksum(target)} {kind.name}")


def _loss(target: Path, kind: Kind) -> str | None:
    """Why the file is more than an old result, if it is."""
    checksum, name = "", ""
    with suppress(OSError):
        checksum, _, name = _record(target).read_text().partition(" ")
    if kind.has_checksum and name == kind.name:
        return None if checksum == _checksum(target) else "has been changed since it was written"
    return None if kind.is_one(target) else f"is not {kind.name}"


def _record(target: Path) -> Path:
    return _CHECKSUMS / hashlib.sha256(os.fsencode(target)).hexdigest()


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _identity(file: PathLike | int) -> _Identity | None:
    """With the time of writing, as a new file may be given the number of one that is gone."""
    with suppress(OSError, ValueError):
        status = os.stat(file)  # noqa: PTH116 It takes a descriptor too.
        return status.st_dev, status.st_ino, status.st_mtime_ns
    return None
