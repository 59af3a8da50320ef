"""From a grammar and a lexicon to a graph of states."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

from union_torch.decoding.grammar import END, START, Grammar
from union_torch.decoding.graphs import SILENCE, AnyLexicon, Place, expand
from union_torch.decoding.jsgf import Phrase

MAX_STATES, MAX_LINKS = 100_000, 500_000
_Ends = dict[int, float]  # Places, each with the log weight of coming or going by it.


class CompiledGrammar:
    """A grammar in the states of one lexicon, with optional silence before, between and after its words.

    Where many words can follow many others, they meet in a non-emitting state. A loop of V words has 3 V links.

    Args:
        grammar: What may be said.
        lexicon: Gives the states of words.
        as_labels: Spells a phrase as the lexicon does. It is taken as typed if omitted.
        weight: The factor on the grammar's log weights.

    Attributes:
        graph: Its arcs have the grammar's weights. Give it transitions with :func:`weigh`.
        words: What the graph's numbers for words stand for.
    """

    def __init__(
        self, grammar: Grammar, lexicon: AnyLexicon, as_labels: Callable[[str], str] = str, weight: float = 1.0
    ) -> None:
        self._grammar, self._lexicon, self._as_labels = grammar, lexicon, cache(as_labels)
        self._chains: Callable[[str], Any] = cache(lexicon.chains)
        self._has_tags = any(arc.tag is not None for arcs in grammar.arcs.values() for arc in arcs)
        self._places, self._links = list[Place](), dict[tuple[int, int], float]()
        self._numbers, self._states, self._work = dict[str, int](), 0, 0
        entries, exits = self._place_phrases()
        arrivals, initial, final = defaultdict[int, _Ends](dict), _Ends(), _Ends()
        for node, ends in exits.items():  # Each node at which a phrase can have ended, or the start.
            onward = self._after(ends) if ends else {self._add(SILENCE, lexicon.silence): 0.0}
            for other, cost, _ in grammar.reachable(node):
                self._spend(1 + len(onward) * (other in entries))
                if other in entries:
                    arrivals[other] |= _plus(onward, cost)
                    initial |= _plus(entries[other], cost) if node == START else {}
                if other == END:
                    final |= _plus(onward | self._without_gap(ends), cost)
            initial |= onward if node == START else {}
        if not final or (not lexicon.silence and not entries):
            raise ValueError(f"{grammar.name} allows nothing to be said")
        for node, before in arrivals.items():
            self._join(before, entries[node])
        graph = expand(self._places, self._links, initial, final, lexicon.blank)
        logs = {name: tensor for name, tensor in graph.tensors().items() if name.startswith("log_")}
        self.graph = replace(graph, **{name: (weight * own).where(own.isfinite(), own) for name, own in logs.items()})
        self.words = list(self._numbers)

    def tags(self, words: Sequence[str]) -> tuple[str, ...]:
        """The tags that a string of the grammar passes, in order."""
        return self._grammar.tags(words, self._spell) if self._has_tags else ()

    def _place_phrases(self) -> tuple[dict[int, _Ends], dict[int, _Ends]]:
        """Give each way to say each word a place. Returns the first places of the phrases by the node that they leave,
        and the last by the node that they enter.
        """
        entries, exits = defaultdict[int, _Ends](dict), defaultdict[int, _Ends](dict, {START: {}})
        for source, phrase, target, before, after in self._grammar.phrases():
            words = [self._place_word(word, phrase) for word in self._spell(phrase)]
            for earlier, later in pairwise(words):
                self._join(self._after(dict.fromkeys(earlier, 0.0)), dict.fromkeys(later, 0.0))
            entries[source] |= dict.fromkeys(words[0], before)
            exits[target] |= dict.fromkeys(words[-1], after)
        return entries, exits

    def _place_word(self, word: str, phrase: Phrase) -> list[int]:
        try:
            chains = self._chains(word)
        except ValueError as error:
            raise ValueError(f"{phrase.origin}: {error}") from None
        return [self._add(self._numbers.setdefault(word, len(self._numbers)), chain) for chain in chains]

    def _spell(self, phrase: Phrase) -> list[str]:
        return self._as_labels(phrase.text).split() or [phrase.text]

    def _after(self, ends: _Ends) -> _Ends:
        """Add a pause after some words, and give the places from which a path goes on."""
        return self._pause(ends, self._lexicon.gap or self._lexicon.silence) | ({} if self._lexicon.gap else ends)

    def _without_gap(self, ends: _Ends) -> _Ends:
        """What must come between words need not come after the last."""
        gap, silence = self._lexicon.gap, self._lexicon.silence
        return ends | (self._pause(ends, silence) if ends and gap and gap != silence else {})

    def _pause(self, ends: _Ends, columns: Sequence[int]) -> _Ends:
        pause = self._add(SILENCE, columns)
        self._link((last, pause, cost) for last, cost in ends.items())
        return {pause: 0.0}

    def _join(self, before: _Ends, after: _Ends) -> None:
        """Under CTC a token cannot follow itself. Such tokens are halved until each pair that clashes is alone."""
        if self._lexicon.blank is None:
            return self._join_all(before, after)
        lasts, firsts = self._columns(before, -1), self._columns(after, 0)
        if not (clashing := sorted({*lasts.values()} & {*firsts.values()})):
            return self._join_all(before, after)
        half = set(clashing[::2])
        (early, other_early), (late, other_late) = _divide(before, lasts, half), _divide(after, firsts, half)
        self._join_all(early, other_late)
        self._join_all(other_early, late)
        self._join(other_early, other_late)
        if len(half) > 1:
            self._join(early, late)
        return None

    def _columns(self, ends: _Ends, end: int) -> dict[int, int]:
        return {place: columns[end] for place in ends if (columns := self._places[place][1])}

    def _join_all(self, before: _Ends, after: _Ends) -> None:
        if len(before) * len(after) <= 2 * (len(before) + len(after)):
            self._link((last, first, one + other) for last, one in before.items() for first, other in after.items())
        else:
            hub = self._add(SILENCE, None)
            self._link((last, hub, cost) for last, cost in before.items())
            self._link((hub, first, cost) for first, cost in after.items())

    def _link(self, links: Iterable[tuple[int, int, float]]) -> None:
        for source, target, cost in links:
            self._links[source, target] = cost
            self._spend(1)

    def _add(self, word: int, columns: Sequence[int] | None) -> int:
        self._places.append((word, columns))
        self._states += len(columns or ())
        if self._states > MAX_STATES:
            raise ValueError(f"{self._grammar.name} is too large: its graph would have over {MAX_STATES:,} states")
        return len(self._places) - 1

    def _spend(self, links: int) -> None:
        self._work += links
        if self._work > MAX_LINKS:
            raise ValueError(
                f"{self._grammar.name} is too large: its graph would have over {MAX_LINKS:,} links between words"
            )


def _plus(ends: _Ends, cost: float) -> _Ends:
    return {place: own + cost for place, own in ends.items()}


def _divide(ends: _Ends, columns: dict[int, int], chosen: set[int]) -> tuple[_Ends, _Ends]:
    """The places whose column is chosen, and the others."""
    inside = {place: cost for place, cost in ends.items() if columns[place] in chosen}
    return inside, {place: cost for place, cost in ends.items() if place not in inside}
