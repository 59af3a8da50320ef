from itertools import product

import pytest
import torch

import union_torch.functional as F
from tests.helpers import assert_close
from union_torch.decoding import Lexicon, word_loop
from union_torch.functional.fragments import fragment_starts, label_fragments


@pytest.mark.parametrize("seed", range(5))
def test_the_search_finds_the_best_of_all_labellings(seed):
    torch.manual_seed(seed)
    graph, lengths = word_loop(Lexicon(["a", "b"], 2, 1)), torch.tensor([6, 4])
    emissions, starts = 3 * torch.randn(2, 6, 4, 5), torch.rand(2, 6, 2) < 0.35
    starts[:, 0] = True
    found = label_fragments(emissions, starts, graph, lengths)
    for own, begins, length, score, labels in zip(emissions, starts, lengths, *found, strict=True):
        fragments = (begins[:length].T.flatten().cumsum(0) - 1).view(2, -1)
        choices = torch.tensor(list(product((0, 1), repeat=int(fragments.max()) + 1)))[:, fragments]
        every = choices[:, 0] + 2 * choices[:, 1]
        scores = F.viterbi(own[torch.arange(length), every], graph).scores
        assert_close(score, scores.max())
        assert torch.equal(labels[:length], every[scores.argmax()])


def test_a_fragment_starts_at_an_onset_and_where_a_band_turns_harmonic():
    energies = torch.tensor([0, 0, 0, 1.5, 5, 5, 5, 5, 5, 5])[None, :, None]
    harmonicity = (torch.arange(10) >= 8).float()[None, :, None]
    assert fragment_starts(energies, harmonicity).flatten().nonzero().flatten().tolist() == [4, 8]
