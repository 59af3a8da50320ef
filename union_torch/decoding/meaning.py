"""What a string of words means under a grammar: how it was written, and what its tags cover."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from union_torch.decoding.network import END, START, Arc, Network, Reading
from union_torch.spoken.numbers import Number, is_number_word, number_in


class TagSpan(NamedTuple):
    """A tag, the place of its first word and of the one after its last, and what those words stand for."""

    tag: str
    first: int
    after: int
    written: str
    value: Number | None


class Meaning(NamedTuple):
    written: str
    tags: Sequence[TagSpan] = ()


def meaning(network: Network, words: Sequence[str]) -> Meaning:
    """Along the best way to say these words in a network of words. Tags are in the order in which they end."""
    readings, said = list[Reading](), 0
    begun, spans = list[tuple[Arc, int, int]](), list[TagSpan]()
    for arc in _best_way(network, words) or ():
        said += arc.phrase is not None
        readings += [arc.reading] if arc.reading else []
        if arc.tag is not None:
            begun.append((arc, said, len(readings)))
        # A grammar that release 0.2.0 pickled marks only where a tag ends.
        while begun and begun[-1][0].until in (arc.target, None):
            tag, first, first_reading = begun.pop()
            covered = readings[first_reading:]
            spans.append(TagSpan(tag.tag or "", first, said, _written(covered), _value(covered)))
    return Meaning(_written(readings), spans)


def allows(network: Network, words: Sequence[str]) -> bool:
    return _best_way(network, words) is not None


def _written(readings: Sequence[Reading]) -> str:
    return " ".join(reading.written for reading in readings if reading.written)


def _value(readings: Sequence[Reading]) -> Number | None:
    numbers = [own for own in readings if own.value is not None or any(map(is_number_word, own.words))]
    if len(numbers) == 1 and numbers[0].value is not None:
        return numbers[0].value
    if any(own.value is None and ":" in own.written for own in numbers):  # A time is no number.
        return None
    return number_in([word for own in readings for word in own.words])


def _best_way(network: Network, words: Sequence[str]) -> list[Arc] | None:
    """A trail is the one before it, and the arcs since."""
    reached: dict[int, tuple[float, Any]] = {START: (0.0, None)}
    for word in [*words, None]:
        onward: dict[int, tuple[float, Any]] = {}
        for first, (before, trail) in reached.items():
            for node, weight, silent in network.silent_ways(first):
                if word is None:
                    ways = [(END, silent)] if node == END else []
                else:
                    arcs = network.arcs.get(node, ())
                    ways = [(arc.target, (*silent, arc)) for arc in arcs if arc.phrase and arc.phrase.text == word]
                for target, way in ways:
                    if before + weight > onward.get(target, (-math.inf,))[0]:
                        onward[target] = before + weight, (trail, way)
        reached = onward
    if END not in reached:
        return None
    trail, parts = reached[END][1], []
    while trail:
        trail, way = trail
        parts.append(way)
    return [arc for way in reversed(parts) for arc in way]
