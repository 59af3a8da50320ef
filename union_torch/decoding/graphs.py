"""Graphs of whole-word, left-to-right models."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import Any

import torch
from torch import Tensor

from union_torch.graph import Graph

SILENCE = -1


@dataclass(frozen=True)
class Lexicon:
    """The words, and the emission columns of their states: each word's in turn, then those of silence.

    Attributes:
        words: The vocabulary.
        states: States in each word. Two or more, so that a repeated word differs from a held one.
        silence_states: States in the optional silence around words, or 0 for no silence.
    """

    words: Sequence[str]
    states: int = 10
    silence_states: int = 1

    def __post_init__(self) -> None:
        if not self.words or len(set(self.words)) != len(self.words):
            raise ValueError("a lexicon needs one or more words, each listed once")
        if self.states < 2 or self.silence_states < 0:
            raise ValueError(
                f"states must be 2 or more and silence_states 0 or more, not {self.states} and {self.silence_states}"
            )

    @property
    def num_columns(self) -> int:
        return len(self.words) * self.states + self.silence_states

    @cached_property
    def indices(self) -> dict[str, int]:
        return {word: index for index, word in enumerate(self.words)}

    def columns_of(self, unit: int) -> range:
        if unit == SILENCE:
            return range(len(self.words) * self.states, self.num_columns)
        return range(unit * self.states, (unit + 1) * self.states)


def word_loop(lexicon: Lexicon) -> Graph:
    """Any number of words in any order, with optional silence before, between and after them."""
    units = [*range(len(lexicon.words)), SILENCE]
    places = range(len(units))
    links = [(a, b) for a, b in product(places, places) if not units[a] == units[b] == SILENCE]
    return expand(lexicon, units, links, places, places)


def isolated_words(lexicon: Lexicon) -> Graph:
    """Exactly one word, with optional silence before and after it."""
    words = range(len(lexicon.words))
    before, after = len(words), len(words) + 1
    links = [link for word in words for link in ((before, word), (word, after))]
    return expand(lexicon, [*words, SILENCE, SILENCE], links, [*words, before], [*words, after])


def transcript(lexicon: Lexicon, words: Sequence[str]) -> Graph:
    """The given words in their order, with optional silence before, between and after them."""
    if unknown := [word for word in words if word not in lexicon.indices]:
        raise ValueError(f"the word {unknown[0]!r} is not in the lexicon")
    units = [SILENCE, *(unit for word in words for unit in (lexicon.indices[word], SILENCE))]
    places = range(len(units))
    return expand(lexicon, units, [*pairwise(places), *pairwise(places[1::2])], places[:2], places[-2:])


def one_state(column: int) -> Graph:
    """The graph in which every frame belongs to one class."""
    state, weight = torch.zeros(1, dtype=torch.long), torch.zeros(1)
    return Graph(state, state, weight, weight, weight, columns=torch.tensor([column]))


def weigh(graph: Graph, log_transitions: Tensor | None = None, insertion_penalty: float = 0.0) -> Graph:
    """Add weights to a graph, or a batch of graphs, from one of the builders.

    Args:
        graph: Its own weights stay.
        log_transitions: For each column, the log-probability of staying and of moving on, ``(columns, 2)``.
        insertion_penalty: Subtracted for each word.
    """
    if graph.columns is None or graph.word_starts is None:
        raise ValueError("weigh needs a graph with columns and word_starts")
    moves = graph.sources != graph.targets
    arcs = graph.log_weights - insertion_penalty * (moves & graph.word_starts.gather(-1, graph.targets))
    final = graph.log_final
    if log_transitions is not None:
        arcs = arcs + log_transitions[graph.columns.gather(-1, graph.sources), moves.long()]
        final = final + log_transitions[graph.columns, 1]
    return replace(
        graph, log_weights=arcs, log_initial=graph.log_initial - insertion_penalty * graph.word_starts, log_final=final
    )


def expand(
    lexicon: Lexicon, units: list[int], links: Iterable[tuple[int, int]], initial: Iterable[int], final: Iterable[int]
) -> Graph:
    """Replace each place in a network of words by the chain of its states. A mapping also gives log weights."""
    columns = [lexicon.columns_of(unit) for unit in units]
    chains = [range(start, stop) for start, stop in pairwise(accumulate(map(len, columns), initial=0))]
    states = chains[-1].stop
    arcs = [(state, state) for state in range(states)]
    arcs += [step for chain in chains for step in pairwise(chain)]
    joins = {
        (chains[a][-1], chains[b][0]): weight for (a, b), weight in _weighted(links).items() if chains[a] and chains[b]
    }

    def at_ends(places: Mapping[int, float], end: int) -> Tensor:
        weights = {chains[place][end]: weight for place, weight in places.items() if chains[place]}
        return torch.tensor([weights.get(state, -math.inf) for state in range(states)])

    sources, targets = torch.tensor([*arcs, *joins], dtype=torch.long).view(-1, 2).T.contiguous()
    return Graph(
        sources,
        targets,
        torch.tensor([0.0] * len(arcs) + [*joins.values()]),
        at_ends(_weighted(initial), 0),
        at_ends(_weighted(final), -1),
        columns=torch.tensor([column for chain in columns for column in chain]),
        words=torch.tensor([unit for unit, chain in zip(units, chains, strict=True) for _ in chain]),
        word_starts=at_ends({place: 0.0 for place, unit in enumerate(units) if unit != SILENCE}, 0).isfinite(),
    )


def _weighted(items: Iterable[Any]) -> Mapping[Any, float]:
    return items if isinstance(items, Mapping) else dict.fromkeys(items, 0.0)
