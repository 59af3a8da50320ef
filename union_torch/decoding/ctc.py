"""Words as the tokens of a network that was trained by connectionist temporal classification (CTC)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class CTCLexicon:
    """Each token has a state, and a blank may come between any two. It must between two of the same.

    Attributes:
        tokens: Gives the columns of a word's tokens, or raises a ``ValueError``.
        blank: The column of the blank.
        separator: That of the token between words, if there is one.
        spellings: Gives every way to spell a word, if there are several. It then stands in for ``tokens``.
    """

    tokens: Callable[[str], Sequence[int]]
    blank: int
    separator: int | None = None
    spellings: Callable[[str], Sequence[Sequence[int]]] | None = None

    @property
    def silence(self) -> list[int]:
        return [self.blank]

    @property
    def gap(self) -> list[int]:
        """What must come between two words."""
        return [] if self.separator is None else [self.blank, self.separator, self.blank]

    def chains(self, word: str) -> list[list[int]]:
        spellings = [self.tokens(word)] if self.spellings is None else self.spellings(word)
        return [[column for token in tokens for column in (token, self.blank)][:-1] for tokens in spellings]
