"""Attributes that are worked out, and libraries that are imported, when they are first used."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cached_property
from importlib import import_module
from typing import Any, TypeVar

Value = TypeVar("Value")


class lazy(cached_property[Value]):
    """``cached_property`` without the lock that all instances share in Python 3.11, which has threads take turns.

    It is for objects that each belong to one thread.
    """

    def __init__(self, function: Callable[[Any], Value]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


class LateImport:
    """A library that GPU images often lack. Whatever does not call it, such as work on sound in memory, runs there."""

    def __init__(self, name: str, advice: str | None = None) -> None:
        self._name = name
        self._advice = advice or f"pip install {name}"

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # Tools ask every object of a module for such names as __wrapped__.
            raise AttributeError(attribute)
        try:
            return getattr(import_module(self._name), attribute)
        except (ImportError, OSError) as error:
            raise ImportError(f"this needs {self._name}, which does not load ({error}); {self._advice}") from error


torchaudio_functional = LateImport(
    "torchaudio.functional",
    "beside torch's CPU build, run: pip install --force-reinstall --no-deps torchaudio "
    "--index-url https://download.pytorch.org/whl/cpu",
)
