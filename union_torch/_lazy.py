"""Attributes that are worked out when first read, by objects that each belong to one thread."""

from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

Value = TypeVar("Value")


class lazy(cached_property[Value]):
    """``cached_property`` without the lock that all instances share in Python 3.11, which has threads take turns."""

    if not TYPE_CHECKING:

        def __get__(self, instance: object, owner: type | None = None) -> object:
            if instance is None:
                return self
            value = vars(instance)[self.attrname] = self.func(instance)
            return value
