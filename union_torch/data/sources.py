"""Opening a file, a pipe or an object in memory as one thing: a real file that can be read anywhere."""

import io
import os
import shutil
import stat
import sys
from contextlib import ExitStack, suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile, mkdtemp
from typing import IO, Any, TypeGuard

from union_torch._files import PathLike, from_os
from union_torch._overwriting import note_input
from union_torch.data.limits import MAX_PIPE_BYTES

Source = PathLike | IO[bytes] | bytes | memoryview
_COPY_BYTES = 1 << 20


def is_source(audio: object) -> TypeGuard[Source]:
    """Whether it holds encoded audio, and not samples."""
    return isinstance(audio, str | os.PathLike) or is_bytes(audio) or hasattr(audio, "read")


def is_bytes(data: object) -> TypeGuard[bytes]:
    """A view of an array of numbers is that array, unless it was cast to bytes."""
    if isinstance(data, memoryview):
        is_array_of_bytes = getattr(data.obj, "itemsize", None) == 1 and hasattr(data.obj, "dtype")
        return data.ndim == 1 and data.itemsize == 1 and not is_array_of_bytes
    return isinstance(data, bytes | bytearray)


def source_name(source: Source) -> str:
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return from_os(name) if isinstance(name, str | os.PathLike) else "the audio in memory"


def is_pipe(path: PathLike) -> bool:
    """Whether it can be read only once."""
    return _is_standard_input(path) or Path(path).is_fifo()


def open_source(source: Source) -> IO[bytes]:
    """An unbuffered file. What is not a file on disk is first copied to a temporary one."""
    if not isinstance(source, str | os.PathLike):
        stream: Any = io.BytesIO(source) if is_bytes(source) else source
        with ExitStack() as stack:
            if getattr(stream, "seekable", bool)():  # Take all of it, and leave it where it was.
                stack.callback(stream.seek, stream.tell())
                stream.seek(0)
            return _copied(stream, source_name(source))
    if _is_standard_input(source):
        if sys.stdin is None or sys.stdin.isatty():
            raise ValueError(f"{source} is a terminal; pipe the audio into it, or name a file")
        with suppress(io.UnsupportedOperation):
            note_input(source, sys.stdin.fileno())  # The shell may have opened a file for it.
        return _copied(sys.stdin.buffer, source_name(source))
    note_input(source)
    try:
        status = os.stat(source)  # noqa: PTH116
    except (FileNotFoundError, NotADirectoryError):
        raise FileNotFoundError(f"{source_name(source)} does not exist") from None
    if stat.S_ISFIFO(status.st_mode):
        with io.FileIO(source) as pipe:
            return _copied(pipe, source_name(source))
    if not stat.S_ISREG(status.st_mode):
        raise FileNotFoundError(f"{source_name(source)} is not a file or a pipe")
    if not status.st_size:
        raise ValueError(f"{source_name(source)} is empty")
    return io.FileIO(os.fspath(source))


def _is_standard_input(path: PathLike) -> bool:
    return os.fspath(path) == "/dev/stdin" or (os.fspath(path) == "-" and not Path("-").exists())


def _copied(stream: Any, name: str) -> IO[bytes]:
    if isinstance(stream, io.TextIOBase):
        raise ValueError(f"{name} is open as text; open it in binary mode, with 'rb'")
    with TemporaryFile() as copy:
        while data := stream.read(_COPY_BYTES):
            copy.write(data)
            if copy.tell() > MAX_PIPE_BYTES:
                raise ValueError(f"{name} is past the limit for a pipe, {MAX_PIPE_BYTES >> 30} GiB; save it as files")
        if not copy.tell():
            raise ValueError(f"{name} is empty")
        copy.flush()
        copy.seek(0)
        return io.FileIO(os.dup(copy.fileno()))


def read_at(file: IO[bytes], position: int, size: int) -> bytes:
    file.seek(position)
    return file.read(size)


def kept_copy(pipe: PathLike) -> Path:
    """A file with all that a pipe gives, for a job that reads it more than once. It lasts as long as the process."""
    copy = Path(mkdtemp(dir=_kept_folder().name), Path(pipe).name)
    with open_source(pipe) as file, copy.open("wb") as out:
        shutil.copyfileobj(file, out)
    return copy


@cache
def _kept_folder() -> TemporaryDirectory:
    return TemporaryDirectory(prefix="union-torch-")
