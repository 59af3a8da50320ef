"""Graphs of words, each a left-to-right chain of states."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from union_torch._names import unknown
from union_torch.decoding.ctc import CTCLexicon
from union_torch.decoding.phones import PhoneLexicon
from union_torch.graph import Graph

SILENCE = -1
_MOST_JOINED = 100  # The words of a loop in which each is joined to every other.
# A word's number or SILENCE, and the columns of its states. With no columns, it is one non-emitting state.
Place = tuple[int, Sequence[int] | None]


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
    blank: ClassVar[None] = None
    gap: ClassVar[None] = None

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

    @property
    def silence(self) -> range:
        return self.columns_of(SILENCE)

    def chains(self, word: str) -> list[range]:
        """The columns of each way to say a word."""
        if word not in self.indices:
            raise unknown("word", word, self.words)
        return [self.columns_of(self.indices[word])]


AnyLexicon = Lexicon | PhoneLexicon | CTCLexicon


def can_say(lexicon: AnyLexicon, word: str) -> bool:
    try:
        return bool(lexicon.chains(word))
    except ValueError:
        return False


def word_loop(lexicon: Lexicon) -> Graph:
    """Any number of words in any order, with optional silence before, between and after them.

    Over 100 words meet in two non-emitting states, which come last, so that the arcs grow only as the words do.
    """
    words, silence = range(len(lexicon.words)), len(lexicon.words)
    places: list[Place] = [(unit, lexicon.columns_of(unit)) for unit in (*words, SILENCE)]
    ends = range(len(places))
    if len(words) <= _MOST_JOINED:
        return expand(places, [link for link in product(ends, ends) if link != (silence, silence)], ends, ends)
    after_word, after_silence = silence + 1, silence + 2
    links = [*product(words, [after_word]), *product([after_word], ends)]
    links += [(silence, after_silence), *product([after_silence], words)]
    return expand([*places, (SILENCE, None), (SILENCE, None)], links, ends, ends)


def isolated_words(lexicon: Lexicon) -> Graph:
    """Exactly one word, with optional silence before and after it."""
    words = range(len(lexicon.words))
    before, after = len(words), len(words) + 1
    links = [link for word in words for link in ((before, word), (word, after))]
    places = [(unit, lexicon.columns_of(unit)) for unit in (*words, SILENCE, SILENCE)]
    return expand(places, links, [*words, before], [*words, after])


def transcript(lexicon: AnyLexicon, words: Sequence[str]) -> Graph:
    """The given words in their order, each in any of its pronunciations, with optional silence around them.

    Whole words have the lexicon's numbers, and others those of their positions.
    """
    if isinstance(lexicon, Lexicon) and (lacking := [word for word in words if word not in lexicon.indices]):
        raise ValueError(f"the word {lacking[0]!r} is not in the lexicon")
    places, links, initial, last = [(SILENCE, lexicon.silence)], list[tuple[int, int]](), [0], [0]
    for position, word in enumerate(words):
        number = lexicon.indices[word] if isinstance(lexicon, Lexicon) else position
        own = range(len(places), len(places) + len(chains := lexicon.chains(word)))
        gap = lexicon.gap if position < len(words) - 1 else None
        places += [*((number, columns) for columns in chains), (SILENCE, gap or lexicon.silence)]
        clash = lexicon.blank is not None  # Under CTC a token cannot follow itself.
        links += [(a, b) for a, b in product(last, own) if not (clash and places[a][1][-1] == places[b][1][0])]
        links += product(own, [own.stop])
        initial, last = initial if position else [0, *own], [own.stop] if gap else [*own, own.stop]
    # Steps to the next place come first, so that graphs and their sums stay as they were in release 0.1.0.
    return expand(places, sorted(links, key=lambda link: link[1] - link[0] > 1), initial, last, lexicon.blank)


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
        leaving = log_transitions[graph.columns.gather(-1, graph.sources), moves.long()]
        arcs = arcs + (leaving if graph.emitting is None else leaving * graph.emitting.gather(-1, graph.sources))
        final = final + log_transitions[graph.columns, 1]
    return replace(
        graph, log_weights=arcs, log_initial=graph.log_initial - insertion_penalty * graph.word_starts, log_final=final
    )


def expand(
    places: Sequence[Place],
    links: Iterable[tuple[int, int]],
    initial: Iterable[int],
    final: Iterable[int],
    blank: int | None = None,
) -> Graph:
    """Replace each place in a network by the chain of its states. A mapping also gives log weights.

    A state that reads the column ``blank`` may be passed over, unless the same column lies on both sides of it.
    """
    sizes = np.array([1 if own is None else len(own) for _, own in places], np.int64)
    columns = np.fromiter(chain.from_iterable([0] if own is None else own for _, own in places), np.int64)
    states, stops = np.arange(len(columns)), sizes.cumsum()
    words = np.array([word for word, _ in places], np.int64).repeat(sizes)
    emitting = np.array([own is not None for _, own in places], bool).repeat(sizes)
    is_first, is_last = states == (stops - sizes).repeat(sizes), states == stops.repeat(sizes) - 1
    is_blank = emitting & (columns == (-1 if blank is None else blank))
    passable = states[is_blank & ~is_first & ~is_last]
    passable = passable[columns[passable - 1] != columns[passable + 1]]
    loops, moves = states[emitting], states[~is_last]
    steps = np.stack([np.concatenate([moves, passable - 1]), np.concatenate([moves + 1, passable + 1])])
    steps = steps[:, stops.searchsorted(steps[0], "right").argsort(kind="stable")]  # Those of a place lie together.

    chains, blanks = list(map(range, (stops - sizes).tolist(), stops.tolist())), set(states[is_blank].tolist())
    entries = [own[: 1 + (own.start in blanks)] for own in chains]
    exits = [own[-1 - (own.stop - 1 in blanks) :] for own in chains]
    joins = {arc: weight for (a, b), weight in _weighted(links).items() for arc in product(exits[a], entries[b])}
    arcs = np.concatenate([np.stack([loops, loops]), steps, np.array([*joins], np.int64).reshape(-1, 2).T], 1)

    def at_ends(chosen: Iterable[int], ends: list[range]) -> Tensor:
        weights = {state: weight for place, weight in _weighted(chosen).items() for state in ends[place]}
        every = np.full(len(columns), -math.inf)
        every[[*weights]] = [*weights.values()]
        return torch.tensor(every, dtype=torch.get_default_dtype())

    return Graph(
        torch.tensor(arcs[0]),
        torch.tensor(arcs[1]),
        torch.cat([torch.zeros(arcs.shape[1] - len(joins)), torch.tensor([*joins.values()])]),
        at_ends(initial, entries),
        at_ends(final, exits),
        columns=torch.tensor(columns),
        words=torch.tensor(words),
        word_starts=torch.tensor(is_first & (words != SILENCE)),
        emitting=None if emitting.all() else torch.tensor(emitting),
    )


def _weighted(items: Iterable[Any]) -> Mapping[Any, float]:
    return items if isinstance(items, Mapping) else dict.fromkeys(items, 0.0)
