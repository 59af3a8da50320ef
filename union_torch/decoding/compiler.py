"""From a grammar and a lexicon to a graph of states."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise

from union_torch._names import unknown
from union_torch.decoding.grammar import END, START, Grammar
from union_torch.decoding.graphs import SILENCE, Lexicon, expand
from union_torch.decoding.jsgf import Phrase

MAX_STATES, MAX_LINKS = 50_000, 500_000


class CompiledGrammar:
    """A grammar in the words of one lexicon, with optional silence before, between and after them.

    Args:
        grammar: What may be said.
        lexicon: The words and their states.
        as_labels: Spells a phrase as the lexicon does. It is taken as typed if omitted.

    Attributes:
        graph: Its arcs have the grammar's weights. Give it transitions with :func:`weigh`.
    """

    def __init__(self, grammar: Grammar, lexicon: Lexicon, as_labels: Callable[[str], str] = str) -> None:
        self._grammar, self._lexicon, self._as_labels = grammar, lexicon, cache(as_labels)
        self._has_tags = any(arc.tag is not None for arcs in grammar.arcs.values() for arc in arcs)
        self._units, self._states, self._links = list[int](), 0, dict[tuple[int, int], float]()
        entries, exits = self._place_phrases()
        initial, final, steps = dict[int, float](), dict[int, float](), 0
        for node, before in exits.items():  # Each place at which a phrase can have ended, or the start.
            pause, onward = self._add(SILENCE), dict[int, float]()
            before = [*before, pause]
            for other, weight, _ in grammar.reachable(node):
                onward |= dict.fromkeys(entries.get(other, ()), weight)
                final |= dict.fromkeys(before if other == END else (), weight)
                steps += 1
            self._check(steps + len(self._links) + len(before) * len(onward))
            self._links |= {(last, pause): 0.0 for last in before[:-1]}
            self._links |= {(last, first): weight for last in before for first, weight in onward.items()}
            if node == START:
                initial = {pause: 0.0} | onward
        if not final or (not lexicon.silence_states and not entries):
            raise ValueError(f"{grammar.name} allows nothing to be said")
        self.graph = expand(lexicon, self._units, self._links, initial, final)

    def tags(self, words: Sequence[str]) -> tuple[str, ...]:
        """The tags that a string of the grammar passes, in order."""
        return self._grammar.tags(words, self._spell) if self._has_tags else ()

    def _place_phrases(self) -> tuple[dict[int, list[int]], dict[int, list[int]]]:
        """Give each word a place. Returns the first places of the phrases by the node that they leave, and the last
        by the node that they enter.
        """
        entries, exits = dict[int, list[int]](), {START: list[int]()}
        for node, arcs in self._grammar.arcs.items():
            for arc in (arc for arc in arcs if arc.phrase is not None):
                places = [self._add(self._lexicon.indices[word]) for word in self._spell(arc.phrase)]  # type: ignore[arg-type]
                for before, after in pairwise(places):
                    pause = self._add(SILENCE)
                    self._links |= dict.fromkeys([(before, after), (before, pause), (pause, after)], 0.0)
                entries.setdefault(node, []).append(places[0])
                exits.setdefault(arc.target, []).append(places[-1])
        return entries, exits

    def _spell(self, phrase: Phrase) -> list[str]:
        words = self._as_labels(phrase.text).split()
        for word in words or [phrase.text]:
            if word not in self._lexicon.indices:
                raise ValueError(f"{phrase.origin}: {unknown('word', word, self._lexicon.words)}")
        return words

    def _add(self, unit: int) -> int:
        self._units.append(unit)
        self._states += len(self._lexicon.columns_of(unit))
        self._check(0)
        return len(self._units) - 1

    def _check(self, links: int) -> None:
        if self._states > MAX_STATES or links > MAX_LINKS:
            limit = f"{MAX_STATES:,} states" if self._states > MAX_STATES else f"{MAX_LINKS:,} links between words"
            raise ValueError(f"{self._grammar.name} is too large: its graph would have over {limit}")
