"""What may be said, as a network of words. It knows nothing of any model."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

from union_torch._files import PathLike, from_os, read_text
from union_torch.decoding import jsgf

MAX_BYTES, MAX_ARCS = 1_000_000, 100_000
START, END = 0, 1
_MOST_STEPS = 16


class Arc(NamedTuple):
    """A step to the node ``target`` that says a phrase, or gives a tag, or only has a weight."""

    target: int
    phrase: jsgf.Phrase | None = None
    log_weight: float = 0.0
    tag: str | None = None


class Grammar:
    """The strings of words that a recogniser may answer with. Make one with :meth:`load` or :meth:`from_phrases`.

    Attributes:
        name: For messages.
        arcs: Those that leave each node. A string leads from node 0 to node 1.
    """

    def __init__(self, rules: jsgf.Rules, name: str) -> None:
        self.name, self.arcs = name, defaultdict[int, list[Arc]](list)
        self._rules, self._nodes, self._size = rules.rules, count(END + 1), 0
        self._expand(rules.root, START, END, {})

    @staticmethod
    def load(source: PathLike) -> "Grammar":
        """Read a JSGF file, or JSGF text that starts with ``#JSGF``. The same text gives the same object again."""
        if isinstance(source, str) and source.lstrip()[:5].upper() == "#JSGF":
            return _from_text(source, "the grammar")
        if not Path(source).is_file():
            raise FileNotFoundError(f"the grammar {from_os(source)} does not exist")
        return _from_text(read_text(Path(source), MAX_BYTES), from_os(source))

    @staticmethod
    def from_phrases(phrases: Iterable[str] | str) -> "Grammar":
        """Exactly one of some phrases, given as a list or joined by commas."""
        return _from_phrases(tuple(phrases.split(",") if isinstance(phrases, str) else phrases))

    @staticmethod
    def loop(phrases: Iterable[str]) -> "Grammar":
        """Any number of some phrases, in any order, or none."""
        return _from_phrases(tuple(phrases), repeated=True)

    def _add(self, source: int, arc: Arc) -> None:
        self.arcs[source].append(arc)

    def _expand(self, item: jsgf.Expansion, source: int, target: int, open_rules: dict[str, tuple[int, int]]) -> None:
        """Join two nodes by an expansion. ``open_rules`` has the first and last node of each rule that it is inside."""
        self._size += 1
        if self._size > MAX_ARCS:
            raise ValueError(f"{self.name} is too large: written out, it has over {MAX_ARCS:,} parts")
        if isinstance(item, jsgf.Phrase):
            self._add(source, Arc(target, item))
        elif isinstance(item, jsgf.Choice):
            best = max((weight for weight, _ in item.branches), default=0)
            for weight, sequence in (branch for branch in item.branches if branch[0]):
                nodes = [*(next(self._nodes) for _ in sequence), target]
                if sequence and weight == best:
                    nodes[0] = source
                else:
                    self._add(source, Arc(nodes[0], log_weight=math.log(weight) - math.log(best)))
                for part, (before, after) in zip(sequence, pairwise(nodes), strict=True):
                    self._expand(part, before, after, open_rules)
        elif isinstance(item, jsgf.Tagged):
            self._expand(item.item, source, middle := next(self._nodes), open_rules)
            self._add(middle, Arc(target, tag=item.tag))
        elif isinstance(item, jsgf.Repeat):
            first, last = next(self._nodes), next(self._nodes)
            self._add(source, Arc(first))
            self._expand(item.item, first, last, open_rules)
            self.arcs[last] += [Arc(first), Arc(target)]
        elif item.rule not in open_rules:
            self._add(source, Arc(first := next(self._nodes)))
            self._expand(self._rules[item.rule], first, target, open_rules | {item.rule: (first, target)})
        elif open_rules[item.rule][1] == target:  # A rule that ends with itself is a loop.
            self._add(source, Arc(open_rules[item.rule][0]))
        else:
            raise ValueError(
                f"{item.origin}: the rule <{item.rule}> refers to itself before its end, as in left recursion; "
                "move that to its end, or repeat with + or *"
            )

    def phrases(self) -> Iterator[tuple[int, jsgf.Phrase, int, float, float]]:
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
                yield first, arc.phrase, last, before, after

    def reachable(self, node: int) -> Iterator[tuple[int, float, tuple[str, ...]]]:
        """Each node that no word lies before, with the best weight of getting there, and the tags on that way."""
        waiting, done, turn = [(0.0, 0, node, tuple[str, ...]())], set(), count(1)
        while waiting:
            cost, _, node, tags = heapq.heappop(waiting)
            if node not in done:
                done.add(node)
                yield node, -cost, tags
                for arc in (arc for arc in self.arcs.get(node, ()) if arc.phrase is None):
                    more = () if arc.tag is None else (arc.tag,)
                    heapq.heappush(waiting, (cost - arc.log_weight, next(turn), arc.target, tags + more))

    def tags(self, words: Sequence[str], spell: Callable[[jsgf.Phrase], Sequence[str]]) -> tuple[str, ...]:
        """The tags along the best way to say these words. ``spell`` gives the words of a phrase."""
        reached: list[dict[int, tuple[float, tuple[str, ...]]]] = [{} for _ in range(len(words) + 1)]
        reached[0][START], best = (0.0, ()), (-math.inf, tuple[str, ...]())
        for position, nodes in enumerate(reached):
            for first, (before, earlier) in nodes.items():
                for node, weight, tags in self.reachable(first):
                    way = before + weight, earlier + tags
                    if node == END and position == len(words) and way[0] > best[0]:
                        best = way
                    for arc in (arc for arc in self.arcs.get(node, ()) if arc.phrase is not None):
                        stop = position + len(said := spell(arc.phrase))  # type: ignore[arg-type]
                        if (
                            list(words[position:stop]) == list(said)
                            and way[0] > reached[stop].get(arc.target, (-math.inf,))[0]
                        ):
                            reached[stop][arc.target] = way
        return best[1]


def _follow(steps: dict[int, tuple[int, float]], node: int) -> tuple[int, float]:
    """Where some steps lead, and their log weight. A few are enough, and a limit also ends a circle."""
    total = 0.0
    for _ in range(_MOST_STEPS):
        node, weight = steps.get(node, (node, 0.0))
        total += weight
    return node, total


@lru_cache(16)
def _from_text(text: str, name: str) -> Grammar:
    if len(text) > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit, {MAX_BYTES:,} bytes")
    try:
        return Grammar(jsgf.parse(text, name), name)
    except RecursionError:
        raise ValueError(f"{name} nests its rules or brackets too deeply") from None


@lru_cache(16)
def _from_phrases(phrases: tuple[str, ...], repeated: bool = False) -> Grammar:
    if not phrases or not all(isinstance(phrase, str) and phrase.strip() for phrase in phrases):
        raise ValueError(f"words must be one or more phrases, none of them empty, not {list(phrases)[:20]}")
    branches = ((1.0, (jsgf.Phrase(phrase, f"the phrase {phrase.strip()!r}"),)) for phrase in dict.fromkeys(phrases))
    choice = jsgf.Choice(tuple(branches))
    root = jsgf.Choice(((1.0, (jsgf.Repeat(choice),)), (1.0, ()))) if repeated else choice
    return Grammar(jsgf.Rules(root, {}), "the list of words")
