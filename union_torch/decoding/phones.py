"""Words as chains of phones in context."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np


@dataclass(frozen=True, eq=False)
class PhoneLexicon:
    """Gives each state of a phone the column that it has between its neighbours in the word.

    A word's edge is a context of its own. So a word's states do not depend on the words around it.

    Attributes:
        phones: Their names.
        tying: The column for each left neighbour, phone, right neighbour and state. The last neighbour is the edge.
        pronounce: Gives a word's pronunciations, or raises a ``ValueError``.
        silence_states: States in the optional silence around words. Their columns come last.
    """

    phones: Sequence[str]
    tying: np.ndarray
    pronounce: Callable[[str], Sequence[Sequence[str]]]
    silence_states: int = 1
    blank: ClassVar[None] = None
    gap: ClassVar[None] = None

    @cached_property
    def silence(self) -> range:
        return range(int(self.tying.max()) + 1, int(self.tying.max()) + 1 + self.silence_states)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {phone: number for number, phone in enumerate(self.phones)}

    def chains(self, word: str) -> list[list[int]]:
        """The columns of each pronunciation whose phones the model has."""
        pronunciations, chains = self.pronounce(word), []
        for phones in (phones for phones in pronunciations if all(phone in self._numbers for phone in phones)):
            numbers = [len(self.phones), *(self._numbers[phone] for phone in phones), len(self.phones)]
            chains.append(self.tying[numbers[:-2], numbers[1:-1], numbers[2:]].flatten().tolist())
        if not chains:
            lacking = next(phone for phone in pronunciations[0] if phone not in self._numbers)
            raise ValueError(f"the word {word!r} has the sound {lacking!r}, which the model was not trained on")
        return chains


def without_context(phones: int, states: int) -> np.ndarray:
    """The tying in which a phone has the same columns in every context."""
    columns = np.arange(phones * states, dtype=np.int16).reshape(1, phones, 1, states)
    return np.tile(columns, (phones + 1, 1, phones + 1, 1))
