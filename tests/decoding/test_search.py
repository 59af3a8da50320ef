import math

import pytest
import torch

import union_torch.functional as F
from tests.helpers import assert_close, enumerate_paths
from union_torch.decoding import Lexicon, n_best, weigh, word_loop, word_spans
from union_torch.decoding.durations import mean_log_duration

GRAPH = weigh(word_loop(Lexicon(["a", "b"], 2, 1)), torch.tensor([[0.6, 0.4]] * 5).log(), 0.5)


def strings(paths):
    return [tuple(span.word for span in spans) for spans in word_spans(GRAPH, paths)]


@pytest.mark.parametrize("n", [1, 4, 30])
def test_n_best_is_the_best_path_of_each_distinct_string(n):
    emissions, lengths = 2 * torch.randn(2, 7, 5), torch.tensor([7, 4])
    dense = torch.full((5, 5), -math.inf).index_put((GRAPH.sources, GRAPH.targets), GRAPH.log_weights)
    found = n_best(emissions, GRAPH, lengths, n=n)
    assert_close(found.scores[:, 0], F.viterbi(emissions, GRAPH, lengths).scores)
    for item, length in enumerate(lengths):
        paths, totals = enumerate_paths(emissions[item, :length], GRAPH.log_initial, dense, GRAPH.log_final)
        ranked, best = totals.argsort(descending=True)[: totals.isfinite().sum()], {}
        for string, index in zip(strings(paths[ranked]), ranked.tolist(), strict=True):
            best.setdefault(string, index)
        expected = list(best.values())[:n]
        assert_close(found.scores[item], [*totals[expected], *[-math.inf] * (n - len(expected))])
        assert torch.equal(found.paths[item, : len(expected), :length], paths[expected])


def test_durations_are_averaged_over_the_states_of_words():
    counts = 1e6 * torch.tensor([[0.5, 0.3, 0.2]] * 5)
    paths = torch.tensor([[4, 0, 0, 1, 1, 1, 1, 4], [2, 3, 2, 3, 3, -1, -1, -1], [4] * 8])
    expected = [math.log(0.3 * 0.2) / 2, math.log(0.5**3 * 0.3) / 4, -math.inf]
    assert_close(mean_log_duration(GRAPH, paths, counts), expected)
