"""A transcript as tokens, and any stretch of them as a graph in which some may be passed over."""

import re
import warnings
from collections.abc import Sequence
from itertools import islice, product
from typing import NamedTuple

from union_torch.decoding.graphs import SILENCE, AnyLexicon, Place, expand
from union_torch.decoding.network import Reader, Reading
from union_torch.graph import Graph
from union_torch.spoken.markup import plain_lines

TALK = -2  # The word of a state that reads any speech.
_ENDS_SENTENCE = re.compile(r"[.?!;:][\"'\u201d\u2019)]*$")
# In frames of misfit 1. Leaving the transcript or coming back to it costs less between two sentences.
_INSIDE, _BETWEEN, _JUMP, _PASSED = 2.5, 0.5, 0.3, 0.01
_JUMPS = (1, 2, 4, 8, 16, 32, 64, 128)
_LISTED = 10
_MOST_WAYS, _MOST_WORDS = 16, 20  # For one token. What takes more words, such as a long address, is not read out.
_IN_DOTS = re.compile(r"(?<=\d\.\.)\s*(?=-?\d)")  # In a phrase, 3..1 would be a range.


class Token(NamedTuple):
    """A word or a number as it is written, the ways to say it, and whether a sentence starts with it."""

    written: str
    ways: Sequence[Sequence[str]]
    starts_sentence: bool


def _read_line(read: Reader, line: str) -> list[Sequence[Reading]]:
    """The ways to say each token. One that cannot be read has one way, with no words."""
    parts = _IN_DOTS.split(line)
    if len(parts) == 1:
        try:
            return list(read(line))
        except ValueError:
            parts = line.split()
    if len(parts) == 1:
        return [[Reading((), line)]]
    return [readings for part in parts for readings in _read_line(read, part)]


class Transcript:
    """A token that the model cannot say has no ways. It then matches any speech.

    Attributes:
        tokens: All of them, in order.
    """

    def __init__(self, text: str, read: Reader, lexicon: AnyLexicon) -> None:
        self._lexicon, self._chains, self.tokens = lexicon, dict[str, Sequence[Sequence[int]]](), list[Token]()
        with warnings.catch_warnings(record=True) as guessed:
            warnings.simplefilter("always")
            for line in plain_lines(text):
                starts = True
                for readings in _read_line(read, line):
                    ways = (own.words for own in readings if 0 < len(own.words) <= _MOST_WORDS)
                    ways = (words for words in ways if all(map(self._spell, words)))
                    self.tokens.append(Token(readings[0].written, list(islice(ways, _MOST_WAYS)), starts))
                    starts = bool(_ENDS_SENTENCE.search(readings[0].written))
        if not any(token.ways for token in self.tokens):
            raise ValueError("the transcript has no words that this model can say")
        if guessed:
            more = f" (and {len(guessed) - 1} more like it)" if len(guessed) > 1 else ""
            warnings.warn(f"{guessed[0].message}{more}", stacklevel=4)
        if unsaid := list(dict.fromkeys(token.written for token in self.tokens if not token.ways)):
            listed = ", ".join(map(repr, unsaid[:_LISTED])) + (", ..." if len(unsaid) > _LISTED else "")
            warnings.warn(f"the model cannot say {listed}, so their times are only those of a gap", stacklevel=4)

    def _spell(self, word: str) -> bool:
        if word not in self._chains:
            try:
                self._chains[word] = self._lexicon.chains(word)
            except ValueError:
                self._chains[word] = []
        return bool(self._chains[word])

    def graph(self, first: int, after: int) -> tuple[Graph, list[int]]:
        """The tokens ``first:after``, of which a path says any in their order, and may end anywhere.

        Also returns the token of each of the graph's words. States of ``TALK``, and words of tokens with no ways, read
        column 0. The weights are in frames of misfit 1.
        """
        lexicon, places, links, owners = self._lexicon, list[Place](), dict[tuple[int, int], float](), list[int]()

        def add(word: int, columns: Sequence[int]) -> int:
            places.append((word, columns))
            return len(places) - 1

        def link(sources: Sequence[int], targets: Sequence[int], cost: float = 0.0) -> None:
            for source, target in product(sources, targets):
                before, following = places[source][1] or [0], places[target][1] or [0]
                said = min(places[source][0], places[target][0]) >= 0
                if not (lexicon.blank is not None and said and before[-1] == following[0]):  # As CTC has it.
                    links[source, target] = -cost

        def paused(ends: list[int]) -> list[int]:
            """The places from which the next word may follow those."""
            if not (columns := lexicon.gap or lexicon.silence):
                return ends
            link(ends, [pause := add(SILENCE, columns)])
            return [pause] if lexicon.gap else [*ends, pause]

        def say(number: int, words: Sequence[str]) -> tuple[list[int], list[int]]:
            firsts, ends = list[int](), list[int]()
            for word in words:
                own = [add(len(owners), chain) for chain in self._chains.get(word) or [[0, 0]]]
                owners.append(number)
                link(paused(ends) if ends else [], own)
                firsts, ends = firsts or own, own
            return firsts, ends

        talks = [add(TALK, [0]) for _ in range(first, after + 1)]
        onward, ends, initial = (
            [add(SILENCE, lexicon.silence)] if lexicon.silence else [],
            list[int](),
            dict[int, float](),
        )
        for at, number in enumerate(range(first, after + 1)):
            token = self.tokens[number] if number < len(self.tokens) else None
            cost = _BETWEEN if token is None or token.starts_sentence else _INSIDE
            link([*ends, *onward], [talks[at]], cost)
            for jump in (jump for jump in _JUMPS if at + jump < len(talks)):
                link([talks[at]], [talks[at + jump]], _JUMP + _PASSED * jump)
            if token is None or number == after:
                break
            ways = [say(number, words) for words in token.ways or [[""]]]
            firsts, ends = [place for own, _ in ways for place in own], [place for _, own in ways for place in own]
            link(onward, firsts)
            link([talks[at]], firsts, cost)
            initial = initial or {**dict.fromkeys([*onward, *firsts], 0.0), talks[0]: -cost}
            onward = paused(ends)
        return expand(places, links, initial, range(len(places)), lexicon.blank), owners
