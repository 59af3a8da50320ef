"""Words as the tokens of a network that was trained by connectionist temporal classification (CTC)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class CTCLexicon:
    """Each token has a state, and a blank may come between any two. It must between two of the same.

    Attributes:
        tokens: Gives the columns of a word's tokens, or raises a ``ValueError``.
        blank: The column of the blank.
        separator: That of the token between words. If there is none, at least one blank lies between them.
    """

    tokens: Callable[[str], Sequence[int]]
    blank: int
    separator: int | None = None

    @property
    def silence(self) -> list[int]:
        return [self.blank]

    @property
    def gap(self) -> list[int]:
        """What must come between two words."""
        return [self.blank] if self.separator is None else [self.blank, self.separator, self.blank]

    def chains(self, word: str) -> list[list[int]]:
        return [[column for token in self.tokens(word) for column in (token, self.blank)][:-1]]
