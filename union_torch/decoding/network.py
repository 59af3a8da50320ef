"""A network whose arcs say phrases, and the same written out in words."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import count, pairwise
from typing import NamedTuple

from union_torch.decoding.jsgf import Phrase

MAX_WORDS = 300_000
START, END = 0, 1
_MOST_STEPS = 16


class Reading(NamedTuple):
    """One way to say a token: its words, the token as it was written, and its number if it is one."""

    words: Sequence[str]
    written: str
    value: int | float | None = None


Reader = Callable[[str], Sequence[Sequence[Reading]]]  # For each token of a phrase, the ways to say it.


class Arc(NamedTuple):
    """A step to the node ``target`` that says a phrase, or begins a tag, or only has a weight.

    Attributes:
        until: The node at which its tag ends.
        reading: In a network of words, what its word completes.
    """

    target: int
    phrase: Phrase | None = None
    log_weight: float = 0.0
    tag: str | None = None
    until: int | None = None
    reading: Reading | None = None


class Step(NamedTuple):
    """A phrase between two nodes, with the log weights before and after it."""

    first: int
    phrase: Phrase
    last: int
    before: float
    after: float


class Network:
    """A string leads from node 0 to node 1."""

    def __init__(self, name: str) -> None:
        self.name, self.arcs = name, defaultdict[int, list[Arc]](list)

    def phrases(self) -> Iterator[Step]:
        """Each phrase, between two nodes, with the log weights before and after it.

        Its ends are moved along arcs that offer no choice. So the alternatives of a list share their nodes, though each
        may have a weight or a tag of its own.
        """
        arcs = [(source, arc) for source, own in self.arcs.items() for arc in own]
        entering = Counter(arc.target for _, arc in arcs)
        steps = [(source, arc) for source, arc in arcs if arc.phrase is None]
        onward = {s: (arc.target, arc.log_weight) for s, arc in steps if len(self.arcs[s]) == 1 and s != END}
        ends = {arc.target: _follow(onward, arc.target) for _, arc in arcs if arc.phrase is not None}
        stops = {node for node, _ in ends.values()}
        back = {a.target: (s, a.log_weight) for s, a in steps if entering[a.target] == 1 and a.target not in stops}
        for source, arc in arcs:
            if arc.phrase is not None:
                (first, before), (last, after) = _follow(back, source), ends[arc.target]
                yield Step(first, arc.phrase, last, before, after)

    def silent_ways(self, node: int) -> Iterator[tuple[int, float, tuple[Arc, ...]]]:
        waiting, done, turn = [(0.0, 0, node, tuple[Arc, ...]())], set(), 0
        while waiting:
            cost, _, node, way = heapq.heappop(waiting)
            if node not in done:
                done.add(node)
                yield node, -cost, way
                for arc in self.arcs.get(node, ()):
                    if arc.phrase is None:
                        turn += 1
                        heapq.heappush(waiting, (cost - arc.log_weight, turn, arc.target, (*way, arc)))


def in_words(network: Network, read: Reader) -> Network:
    """The same strings as they are said, with one word on an arc."""
    spoken, size = Network(network.name), 0
    typed = (arc.phrase.text for arcs in network.arcs.values() for arc in arcs if arc.phrase)
    _check_size(network, sum(len(text.split()) for text in typed))
    nodes = count(1 + max([END, *network.arcs, *(arc.target for own in network.arcs.values() for arc in own)]))
    for source, arcs in network.arcs.items():
        for arc in arcs:
            if arc.phrase is None:
                spoken.arcs[source].append(arc)
                continue
            try:
                tokens, origin = read(arc.phrase.text), arc.phrase.origin
            except ValueError as error:
                raise ValueError(f"{arc.phrase.origin}: {error}") from None
            edges = pairwise([source, *(next(nodes) for _ in tokens[1:]), arc.target])
            for readings, (first, last) in zip(tokens, edges, strict=True):
                for reading in readings:
                    node = first
                    for word in reading.words[:-1]:
                        spoken.arcs[node].append(Arc(inner := next(nodes), Phrase(word, origin)))
                        node = inner
                    spoken.arcs[node].append(Arc(last, Phrase(reading.words[-1], origin), reading=reading))
                    size += len(reading.words)
                _check_size(network, size)
    return spoken


def count_strings(network: Network, most: int) -> list[float]:
    """How many ways a network of words has to say 0, 1, 2 ... words, up to the longest or to ``most``."""
    ways, counts = {START: 1.0}, list[float]()
    silent = cache(lambda node: [other for other, _, _ in network.silent_ways(node)])
    while ways and len(counts) <= most:
        here, onward = defaultdict[int, float](float), defaultdict[int, float](float)
        for node, number in ways.items():
            for other in silent(node):
                here[other] += number
        for node, number in here.items():
            for arc in network.arcs.get(node, ()):
                if arc.phrase is not None:
                    onward[arc.target] += number
        ways, counts = onward, [*counts, here.get(END, 0.0)]
    return counts


def _check_size(network: Network, words: int) -> None:
    if words > MAX_WORDS:
        raise ValueError(f"{network.name} is too large: said in every way, it has over {MAX_WORDS:,} words")


def _follow(steps: dict[int, tuple[int, float]], node: int) -> tuple[int, float]:
    """Where some steps lead, and their log weight. A few are enough, and a limit also ends a circle."""
    total = 0.0
    for _ in range(_MOST_STEPS):
        if node not in steps:
            break
        node, weight = steps[node]
        total += weight
    return node, total
