"""Finding strings of a grammar that are written differently, and that no model could tell apart."""

import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Iterable
from functools import cache

from union_torch.decoding.network import START, Network

_EXAMPLES = 3
_STEPS_AN_ARC, _LEAST_STEPS = 30, 200_000


class _Texts:
    """Gives each string of tokens a number, so that long ones are as quick to compare as short ones."""

    def __init__(self) -> None:
        self._numbers, self._parts = dict[tuple[int, str], int](), [(0, "")]

    def longer(self, text: int, token: str) -> int:
        if (number := self._numbers.setdefault((text, token), len(self._parts))) == len(self._parts):
            self._parts.append((text, token))
        return number

    def read(self, text: int) -> str:
        tokens = []
        while text:
            text, token = self._parts[text]
            tokens.append(token)
        return " ".join(reversed(tokens))


def warn_of_homophones(network: Network, sounds: Callable[[str], Iterable[Hashable]]) -> None:
    """``network`` is of words, and ``sounds`` gives things that are equal for words that are said alike.

    All the ways that sound the same so far are followed together, each with what it has written. Two that come to one
    node with different texts can end alike.
    """
    texts, clashes, seen, waiting = _Texts(), dict[tuple[int, int], None](), set[Hashable](), deque([{START: 0}])
    steps, sounds = _LEAST_STEPS + _STEPS_AN_ARC * sum(map(len, network.arcs.values())), cache(sounds)

    def arrive(ways: dict[int, int], node: int, text: int) -> None:
        if (other := ways.setdefault(node, text)) != text:
            clashes[other, text] = None

    while waiting and steps > 0:
        here, by_sound = dict[int, int](), defaultdict[Hashable, dict[int, int]](dict)
        for first, text in waiting.popleft().items():
            for node, _, _ in network.silent_ways(first):
                arrive(here, node, text)
                steps -= 1
        for node, text in here.items():
            for arc in network.arcs.get(node, ()):
                steps -= 1
                longer = texts.longer(text, arc.reading.written) if arc.reading else text
                for sound in sounds(arc.phrase.text) if arc.phrase else ():
                    arrive(by_sound[sound], arc.target, longer)
        for ways in by_sound.values():
            if (key := _shape(ways)) not in seen:
                seen.add(key)
                waiting.append(ways)
    if clashes:
        pairs = [" and ".join(repr(texts.read(own)[-60:]) for own in pair) for pair in [*clashes][:_EXAMPLES]]
        pairs += [f"and {len(clashes) - _EXAMPLES:,} more"] if len(clashes) > _EXAMPLES else []
        message = f"in {network.name}, these can sound the same, so either may be given: {'; '.join(pairs)}"
        warnings.warn(message, stacklevel=2)
    elif waiting:
        warnings.warn(f"{network.name} is too intricate to search for phrases that sound the same", stacklevel=2)


def _shape(ways: dict[int, int]) -> Hashable:
    """The nodes, and which of them have written the same. Nothing else bears on what can follow."""
    ranks = dict[int, int]()
    return tuple([(node, ranks.setdefault(ways[node], len(ranks))) for node in sorted(ways)])
