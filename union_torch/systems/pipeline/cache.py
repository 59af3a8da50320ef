"""Keeping what is slow to make, such as a pipeline, for as long as all that it was made from stays the same."""

import hashlib
import os
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from union_torch.config import Config
from union_torch.decoding import Grammar
from union_torch.systems.pipeline.options import Options
from union_torch.systems.sound.inputs import to_numpy
from union_torch.systems.sound.stages import stage_names

T = TypeVar("T")
_PLAIN = (type(None), str, int, float, Path, Grammar)
_MOST_KEPT = 32
_FRESH_SECONDS = 2.0


class ModelCache:
    """The last few things that one model made. A copy or a pickle of the model starts with none."""

    def __init__(self) -> None:
        self._values, self._lock = OrderedDict[Hashable, Any](), threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return ModelCache, ()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
                return value
        value = make()  # Without the lock, as it may be slow, and may ask for something else that is kept.
        with self._lock:
            self._values[key] = value
            if len(self._values) > _MOST_KEPT:
                self._values.popitem(last=False)
        return value


@dataclass(frozen=True)
class _Held:
    """A key that holds what it is of, so that nothing else can take that one's id."""

    state: Hashable
    held: object = field(compare=False)


def stamp(part: object) -> Hashable:
    """A key for a part of a model. That of a tensor changes when it is replaced, moved or written to."""
    if isinstance(part, Config):  # It cannot change, and is slow to hash.
        return _Held(id(part), part)
    if not isinstance(part, Tensor):
        return part
    writes = None if part.is_inference() else part._version  # noqa: SLF001
    return _Held((id(part), part.device, part.dtype, writes), part)


def fingerprint(options: Options) -> Hashable | None:
    """A key for the options and the files that they name. ``None`` if there is no telling whether they have changed."""
    stage_files = [spec.partition(":")[2] for spec in stage_names(options.stages or ())]
    phrases = None if isinstance(options.words, str) else options.words
    files = [options.grammar, phrases, options.dictionary, options.noise_estimate, *stage_files]
    try:
        return tuple(map(_value, vars(options).values())), tuple(map(_file_version, files))
    except (TypeError, OSError):
        return None


def _value(value: object) -> Hashable:
    if isinstance(value, _PLAIN):
        return type(value).__name__, value  # With its type, since reject=True is not reject=1.
    if isinstance(value, list | tuple):
        if set(map(type, value)) == {str}:  # A list of phrases may be long.
            return tuple(value)
        return tuple(map(_value, value))
    if isinstance(samples := to_numpy(value), np.ndarray):
        return samples.shape, samples.dtype, _digest(samples.tobytes())
    raise TypeError


def _file_version(source: object) -> Hashable:
    if not isinstance(source, str | Path):
        return None
    if str(source) != "-" and not os.path.exists(source):  # noqa: PTH110 A name, or a grammar's text.
        return None
    path = Path(source)
    if not path.is_file():
        raise TypeError
    status = path.stat()
    # A file's clock is coarse, so only once it has been left alone for a while does a change surely show there.
    is_fresh = time.time() - status.st_ctime < _FRESH_SECONDS
    version = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return version, _digest(path.read_bytes()) if is_fresh else None


def _digest(content: bytes) -> bytes:
    return hashlib.blake2b(content).digest()
