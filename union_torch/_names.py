"""Looking up what users name."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import TypeVar

T = TypeVar("T")


def unknown(kind: str, name: object, choices: Collection[str]) -> ValueError:
    """An error for a name that is not among the choices, with the nearest one if it looks like a slip."""
    nearest = get_close_matches(str(name), choices, 1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    return ValueError(f"unknown {kind} {name!r}; {hint} from {', '.join(choices)}")


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    if name not in table:
        raise unknown(kind, name, table)
    return table[name]
