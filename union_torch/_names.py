"""Looking up what users name."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from itertools import islice
from typing import TypeVar

T = TypeVar("T")
_MOST_LISTED = 25


def unknown(kind: str, name: object, choices: Collection[str]) -> ValueError:
    """An error for a name that is not among the choices, with the nearest one if it looks like a slip."""
    nearest = get_close_matches(str(name), choices, 1)
    hint = f"did you mean {nearest[0]!r}? Choose" if nearest else "choose"
    listed = ", ".join(islice(choices, _MOST_LISTED)) + (", ..." if len(choices) > _MOST_LISTED else "")
    return ValueError(f"unknown {kind} {name!r}; {hint} from {listed}")


def look_up(kind: str, name: str, table: Mapping[str, T]) -> T:
    if name not in table:
        raise unknown(kind, name, table)
    return table[name]
