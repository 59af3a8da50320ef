"""How a file is written. ``_overwriting`` says which files a command may replace.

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
from pathlib import Path

from union_torch._overwriting import GENERATED, Kind, PathLike, claim, note_change_in_place, note_written, refuse_input

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: PathLike, kind: Kind | None = None) -> None:
    """Make the file's folder, and fail now if the file could not be written later. With a ``kind``, also claim it."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; name a file to write")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a device or a pipe, and cannot be replaced; name a file to write")
    if kind is None:
        refuse_input(path)
    else:
        claim(path, kind)
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise PermissionError(f"cannot write {path}: its folder is read-only")


@contextmanager
def replacing(path: PathLike, *, scratch: bool = False) -> Iterator[Path]:
    """Give a temporary path to write, which takes the place of ``path`` only if the block succeeds.

    A ``scratch`` file, such as a checkpoint, has a name of our own making, and may always be replaced.
    """
    check_writable(path)
    target = Path(path).resolve()  # Write through a link, not over it.
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-50:]}")
    try:
        with _naming_a_full_disk(path, temporary):
            temporary.touch(0o600 if target.exists() else 0o666)  # The old file may be private.
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
        if not scratch:
            claim(path, GENERATED, temporary.read_bytes)
        _keep_access(target, temporary)
        temporary.replace(target)
        note_written(target)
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
        if target.exists() and Path(source).exists() and target.samefile(source):
            note_change_in_place(out)
        yield
    finally:
        lock.release()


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
