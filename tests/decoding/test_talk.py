import itertools
import math

import pytest
import torch

from union_torch.decoding import BeamSearch, CompiledGrammar, Grammar, Lexicon
from union_torch.decoding.network import count_strings
from union_torch.decoding.talk import among_talk

LEXICON = Lexicon(("a", "b", "c"), states=2)


def compiled(rule):
    return CompiledGrammar(Grammar.load(f"public <s> = {rule};"), LEXICON)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("repeat_cost", [None, 0.7])
def test_the_best_path_among_talk_against_every_way_to_cut_the_frames(seed, repeat_cost):
    graph, frames = compiled(["a [b] | /0.2/ c", "(a | b | c)+"][seed % 2]).graph, 9
    scores = torch.randn(1, frames, 8, generator=torch.Generator().manual_seed(seed))
    talk = [0, *scores[0, :, 7].cumsum(0).tolist()]
    inside = {
        (a, b): float(BeamSearch(graph)(scores[:, a:b]).scores) for a, b in itertools.combinations(range(frames + 1), 2)
    }

    def best(first):
        """Of the frames from there, of which the first is talk unless it starts the recording."""
        ways = [talk[-1] - talk[first]] if repeat_cost is not None else []
        for (a, b), score in inside.items():
            if a > first or a == first == 0:
                rest = talk[-1] - talk[b] if repeat_cost is None else best(b) - repeat_cost
                ways.append(talk[a] - talk[first] + score + rest)
        return max(ways, default=-math.inf)

    assert float(BeamSearch(among_talk(graph, 7, repeat_cost))(scores).scores) == pytest.approx(best(0), abs=1e-4)


@pytest.mark.parametrize("rule", ["a [b] | c c c", "(a | b)+ c", "[a] (b | c) [a a]"])
def test_strings_are_counted_as_by_enumeration(rule):
    grammar = compiled(rule)
    expected = [sum(map(grammar.allows, itertools.product("abc", repeat=words))) for words in range(6)]
    assert (count_strings(grammar.network, 5) + [0] * 6)[:6] == expected
    assert sum(expected) > 2
