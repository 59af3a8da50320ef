"""From a grammar and a lexicon to a graph of states."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from union_torch.decoding.grammar import Grammar
from union_torch.decoding.graphs import SILENCE, AnyLexicon, Place, can_say, expand
from union_torch.decoding.homophones import warn_of_homophones
from union_torch.decoding.jsgf import ANY_SPEECH, Phrase
from union_torch.decoding.meaning import Meaning, allows, meaning
from union_torch.decoding.network import END, START, Arc, Reader, Reading, Step, in_words

MAX_STATES, MAX_LINKS = 1_000_000, 1_000_000
_ANY_SPEECH = re.compile(r"(?i)(?<!\S)(?:\[unk\]|<garbage>)(?!\S)")
_Ends = dict[int, float]  # Places, each with the log weight of coming or going by it.


class CompiledGrammar:
    """A grammar in the states of one lexicon, with optional silence before, between and after its words.

    Phrases share their common beginnings and their last words. Where many words can follow many others, they meet in a
    non-emitting state, so a loop of V words has 3 V links.

    Args:
        grammar: What may be said.
        lexicon: Gives the states of words.
        as_labels: Spells a phrase as the lexicon does. It is taken as typed if omitted.
        weight: The factor on the grammar's log weights.
        read: In place of ``as_labels``, gives several ways to say each token of a phrase. Strings that then sound the
            same are warned of.

    Attributes:
        graph: Its arcs have the grammar's weights. Give it transitions with ``weigh``.
        network: Its strings as they are said.
        words: What the graph's numbers for words stand for.
        any_speech: The number of the word that stands for ``<GARBAGE>`` and ``[unk]``, if the grammar has either. Its
            states read the column of silence, until a search gives them one of their own.
    """

    def __init__(
        self,
        grammar: Grammar,
        lexicon: AnyLexicon,
        as_labels: Callable[[str], str] = str,
        weight: float = 1.0,
        *,
        read: Reader | None = None,
    ) -> None:
        self._lexicon, self._read = lexicon, read or _in_one_way(as_labels)
        self._has_any_speech = False
        self.network = in_words(grammar, cache(self._tokens))
        self._chains: Callable[[str], Any] = cache(self._chains_of)
        self._is_plain = all(_says_itself(arc) for arcs in self.network.arcs.values() for arc in arcs)
        self._places, self._links = list[Place](), dict[tuple[int, int], float]()
        self._numbers, self._states, self._work = dict[str, int](), 0, 0
        steps = list(self.network.phrases())
        reached = {node: self._reached_from(node) for node in dict.fromkeys([START, *(step.last for step in steps)])}
        entries, exits = self._place_words(_with_shared_beginnings(steps, _inner_nodes(steps, reached)))
        arrivals, initial, final = defaultdict[int, _Ends](dict), _Ends(), _Ends()
        for node, ends in exits.items():  # Each node at which a word can have ended, or the start.
            onward = self._after(ends) if ends else {self._add(SILENCE, lexicon.silence): 0.0}
            for other, cost in reached[node].items():
                if other in entries:
                    self._spend(len(onward))
                    arrivals[other] |= _plus(onward, cost)
                    initial |= _best(initial, _plus(entries[other], cost)) if node == START else {}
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
        self.any_speech = self._numbers.get(ANY_SPEECH) if self._has_any_speech else None
        if read is not None:
            warn_of_homophones(self.network, lambda word: list(map(tuple, self._chains(word))))

    def tags(self, words: Sequence[str]) -> tuple[str, ...]:
        """The tags that a string of the grammar passes, in order."""
        return tuple(span.tag for span in self.meaning(words).tags)

    def meaning(self, words: Sequence[str]) -> Meaning:
        return Meaning(" ".join(words)) if self._is_plain else meaning(self.network, words)

    def allows(self, words: Sequence[str]) -> bool:
        """Whether they are one of its strings."""
        return allows(self.network, words)

    def _tokens(self, phrase: str) -> Sequence[Sequence[Reading]]:
        """A model that was trained with the word ``[unk]`` keeps its own."""
        first, *later = _ANY_SPEECH.split(phrase)
        if not later or can_say(self._lexicon, ANY_SPEECH):
            return self._read(phrase)
        self._has_any_speech, tokens = True, list[Sequence[Reading]]()
        for text in (first, *later):
            tokens += [*(self._read(text.strip()) if text.strip() else ()), [Reading([ANY_SPEECH], "")]]
        return tokens[:-1]

    def _chains_of(self, word: str) -> Sequence[Sequence[int]]:
        if word == ANY_SPEECH and self._has_any_speech:
            return [[max(self._lexicon.silence, default=0)]]
        return self._lexicon.chains(word)

    def _reached_from(self, node: int) -> dict[int, float]:
        reached = {other: cost for other, cost, _ in self.network.silent_ways(node)}
        self._spend(len(reached))
        return reached

    def _place_words(self, steps: Iterable[Step]) -> tuple[dict[int, _Ends], dict[int, _Ends]]:
        """Give each way to say each word a place. Returns them by the node that they leave, and that they enter."""
        entries, exits = defaultdict[int, _Ends](dict), defaultdict[int, _Ends](dict, {START: {}})
        placed = dict[tuple[str, int, float], list[int]]()
        for source, word, target, before, after in steps:
            if (key := (word.text, target, after)) not in placed:
                placed[key] = self._place_word(word)
            for place in placed[key]:
                entries[source][place], exits[target][place] = max(before, entries[source].get(place, before)), after
        return entries, exits

    def _place_word(self, word: Phrase) -> list[int]:
        try:
            chains = self._chains(word.text)
        except ValueError as error:
            raise ValueError(f"{word.origin}: {error}") from None
        return [self._add(self._numbers.setdefault(word.text, len(self._numbers)), chain) for chain in chains]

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
            self._links[source, target] = max(cost, self._links.get((source, target), cost))
            self._spend(1)

    def _add(self, word: int, columns: Sequence[int] | None) -> int:
        self._places.append((word, columns))
        self._states += len(columns or ())
        if self._states > MAX_STATES:
            raise ValueError(f"{self.network.name} is too large: its graph would have over {MAX_STATES:,} states")
        return len(self._places) - 1

    def _spend(self, links: int) -> None:
        self._work += links
        if self._work > MAX_LINKS:
            raise ValueError(
                f"{self.network.name} is too large: its graph would have over {MAX_LINKS:,} links between words"
            )


def _in_one_way(as_labels: Callable[[str], str]) -> Reader:
    return lambda text: [[Reading(as_labels(text).split() or [text], text)]]


def _says_itself(arc: Arc) -> bool:
    """Whether it adds nothing to the meaning of the words."""
    return arc.tag is None and (arc.reading is None or " ".join(arc.reading.words) == arc.reading.written)


def _inner_nodes(steps: Sequence[Step], reached: dict[int, dict[int, float]]) -> set[int]:
    """Those that one word alone leads to, and that only words leave."""
    entering = Counter(step.last for step in steps)
    linked = {other for own in reached.values() if len(own) > 1 for other in own}
    return {node for node, count in entering.items() if count == 1} - linked - {END}


def _with_shared_beginnings(steps: Sequence[Step], inner: Container[int]) -> Iterator[Step]:
    """Where a word leads from one node to several inner ones, those become one. Their weights move on to the next."""
    leaving = defaultdict[int, list[Step]](list)
    for step in steps:
        leaving[step.first].append(step)
    waiting = [node for node in leaving if node not in inner]
    for node in waiting:
        kept = dict[str, Step]()
        for step in sorted(leaving[node], key=lambda step: -step.before - step.after):
            twin = kept.setdefault(step.phrase.text, step) if step.last in inner else step
            if twin is step:
                waiting += [step.last] if step.last in inner else []
                yield step
            else:
                extra = step.before + step.after - twin.before - twin.after
                onward = (own._replace(first=twin.last, before=own.before + extra) for own in leaving[step.last])
                leaving[twin.last] += onward


def _best(known: _Ends, new: _Ends) -> _Ends:
    return {place: max(cost, known.get(place, cost)) for place, cost in new.items()}


def _plus(ends: _Ends, cost: float) -> _Ends:
    return {place: own + cost for place, own in ends.items()}


def _divide(ends: _Ends, columns: dict[int, int], chosen: set[int]) -> tuple[_Ends, _Ends]:
    """The places whose column is chosen, and the others."""
    inside = {place: cost for place, cost in ends.items() if columns[place] in chosen}
    return inside, {place: cost for place, cost in ends.items() if place not in inside}
