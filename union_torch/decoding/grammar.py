"""What may be said, as a network of phrases. It knows nothing of any model."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import count, pairwise
from pathlib import Path
from typing import NamedTuple

from union_torch._files import PathLike, as_text, from_os, read_bytes, read_text
from union_torch.decoding import jsgf
from union_torch.decoding.lists import phrases_of_file, phrases_of_text
from union_torch.decoding.meaning import meaning
from union_torch.decoding.network import END, START, Arc, Network, Reading, in_words

MAX_BYTES, MAX_ARCS, MAX_DEPTH = 1_000_000, 100_000, 500


class _Job(NamedTuple):
    """An expansion that is to join two nodes. ``open_rules`` has the first and last node of each rule around it."""

    item: jsgf.Expansion
    source: int
    target: int
    open_rules: dict[str, tuple[int, int]]
    depth: int


class Grammar(Network):
    """The strings of words that a recogniser may answer with. Make one with ``load`` or ``from_phrases``.

    Attributes:
        name: For messages.
        arcs: Those that leave each node. A string leads from node 0 to node 1.
    """

    def __init__(self, rules: jsgf.Rules, name: str) -> None:
        super().__init__(name)
        waiting, nodes, size = [_Job(rules.root, START, END, {}, -1)], count(END + 1), 0
        while waiting:
            job, size = waiting.pop(), size + 1
            if size > MAX_ARCS:
                raise ValueError(f"{name} is too large: written out, it has over {MAX_ARCS:,} parts")
            if job.depth > MAX_DEPTH:
                raise ValueError(f"{name} nests its rules or brackets too deeply; the limit is {MAX_DEPTH} levels")
            waiting += reversed(list(self._expand(job, rules.rules, nodes)))

    @staticmethod
    def load(source: PathLike) -> "Grammar":
        """Read a JSGF file, or JSGF text. The same text gives the same object again."""
        # Path.is_file raises for text that is longer than a name can be.
        if isinstance(source, str) and jsgf.is_text(source) and not os.path.isfile(source):  # noqa: PTH113
            return _from_text(source.lstrip("\ufeff"), "the grammar")
        if not (path := Path(source)).is_file():
            raise FileNotFoundError(f"the grammar {from_os(source)} does not exist")
        data = read_bytes(path, MAX_BYTES)
        return _from_text(jsgf.as_declared(data, from_os(source)) or as_text(data, path), from_os(source))

    @staticmethod
    def from_phrases(phrases: Iterable[str] | PathLike) -> "Grammar":
        """Exactly one of some phrases: a list, text that parts them by commas or lines, or the ``Path`` of a file.

        A file has a phrase on each line, with or without bullets or numbers, or is a JSON list.
        """
        if isinstance(phrases, os.PathLike):
            if not Path(phrases).is_file():
                raise FileNotFoundError(f"the file of phrases {from_os(phrases)} does not exist")
            return _from_file(read_text(Path(phrases), MAX_BYTES), from_os(phrases))
        return _from_phrases(tuple(phrases_of_text(phrases) if isinstance(phrases, str) else phrases))

    @staticmethod
    def loop(phrases: Iterable[str]) -> "Grammar":
        """Any number of some phrases, in any order, or none."""
        return _from_phrases(tuple(phrases), repeated=True)

    def tags(self, words: Sequence[str], spell: Callable[[jsgf.Phrase], Sequence[str]]) -> tuple[str, ...]:
        """The tags along the best way to say these words. ``spell`` gives the words of a phrase."""
        spoken = in_words(self, lambda text: [[Reading(spell(jsgf.Phrase(text, self.name)), text)]])
        return tuple(span.tag for span in meaning(spoken, words).tags)

    def _expand(self, job: _Job, rules: dict[str, jsgf.Expansion], nodes: Iterator[int]) -> Iterator[_Job]:
        """Add the arcs of one expansion, and give the jobs for those inside it."""
        item, source, target, open_rules, depth = job
        if isinstance(item, jsgf.Phrase):
            self.arcs[source].append(Arc(target, item))
        elif isinstance(item, jsgf.Choice):
            best = max((weight for weight, _ in item.branches), default=0)
            for weight, sequence in (branch for branch in item.branches if branch[0]):
                own = [*(next(nodes) for _ in sequence), target]
                if sequence and weight == best:
                    own[0] = source
                else:
                    self.arcs[source].append(Arc(own[0], log_weight=math.log(weight) - math.log(best)))
                for part, (before, after) in zip(sequence, pairwise(own), strict=True):
                    yield _Job(part, before, after, open_rules, depth + 1)
        elif isinstance(item, jsgf.Tagged):
            self.arcs[source].append(Arc(first := next(nodes), tag=item.tag, until=target))
            yield job._replace(item=item.item, source=first)
        elif isinstance(item, jsgf.Repeat):
            first, last = next(nodes), next(nodes)
            self.arcs[source].append(Arc(first))
            self.arcs[last] += [Arc(first), Arc(target)]
            yield job._replace(item=item.item, source=first, target=last)
        elif item.rule not in open_rules:
            self.arcs[source].append(Arc(first := next(nodes)))
            yield _Job(rules[item.rule], first, target, open_rules | {item.rule: (first, target)}, depth)
        elif open_rules[item.rule][1] == target:  # A rule that ends with itself is a loop.
            self.arcs[source].append(Arc(open_rules[item.rule][0]))
        else:
            raise ValueError(
                f"{item.origin}: the rule <{item.rule}> refers to itself before its end, as in left recursion; "
                "move that to its end, or repeat with + or *"
            )


@lru_cache(16)
def _from_text(text: str, name: str) -> Grammar:
    if len(text) > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit, {MAX_BYTES:,} bytes")
    return Grammar(jsgf.parse(text, name), name)


@lru_cache(16)
def _from_file(text: str, name: str) -> Grammar:
    return _from_phrases(tuple(phrases_of_file(text, name)), name=name)


@lru_cache(16)
def _from_phrases(phrases: tuple[str, ...], repeated: bool = False, name: str = "the list of words") -> Grammar:
    if not phrases or not all(isinstance(phrase, str) and phrase.strip() for phrase in phrases):
        raise ValueError(f"{name} must be one or more phrases, none of them empty, not {list(phrases)[:20]}")
    distinct = dict.fromkeys(" ".join(phrase.split()) for phrase in phrases)
    choice = jsgf.Choice(tuple((1.0, (jsgf.Phrase(phrase, f"the phrase {phrase[:80]!r}"),)) for phrase in distinct))
    root = jsgf.Choice(((1.0, (jsgf.Repeat(choice),)), (1.0, ()))) if repeated else choice
    return Grammar(jsgf.Rules(root, {}), name)
