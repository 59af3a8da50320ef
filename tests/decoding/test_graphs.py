import itertools

import pytest
import torch

import union_torch.functional as F
from tests.helpers import assert_close
from union_torch import Graph
from union_torch.decoding import Lexicon, isolated_words, transcript, weigh, word_loop, word_spans

LEXICON = Lexicon(["a", "b"], states=2, silence_states=1)  # Columns: a 0-1, b 2-3, silence 4.


def decode(graph, columns):
    emissions = torch.full((1, len(columns), 5), -50.0).scatter(2, torch.tensor(columns)[None, :, None], 0)
    return word_spans(graph, F.viterbi(emissions, graph).paths)[0]


def test_word_times_tell_a_repeated_word_from_a_held_one():
    assert decode(word_loop(LEXICON), [4, 0, 0, 1, 0, 1, 1, 4, 2, 3]) == [(0, 1, 4), (0, 4, 7), (1, 8, 10)]
    assert decode(word_loop(LEXICON), [4, 4]) == []


@pytest.mark.parametrize("silence_states", [0, 1, 2])
def test_each_grammar_is_the_sum_of_its_transcripts(silence_states):
    lexicon = Lexicon(["a", "b"], 2, silence_states)
    emissions, transitions = torch.randn(7, lexicon.num_columns), torch.randn(lexicon.num_columns, 2).log_softmax(1)

    def score(graph, penalty=0.0):
        return F.hmm_forward(emissions, weigh(graph, transitions, penalty))

    strings = [words for count in range(not silence_states, 4) for words in itertools.product("ab", repeat=count)]
    scores = {words: score(transcript(lexicon, words)) - 1.5 * len(words) for words in strings}
    assert_close(score(word_loop(lexicon), 1.5), torch.stack(list(scores.values())).logsumexp(0))
    assert_close(score(isolated_words(lexicon), 1.5), scores["a",].logaddexp(scores["b",]))


def test_transition_weights_make_durations_a_distribution():
    lexicon = Lexicon(["a"], 3, 0)
    graph = weigh(transcript(lexicon, ["a"]), torch.tensor([[0.3, 0.7]] * 3).log())
    assert_close(F.hmm_forward(torch.zeros(40, 40, 3), graph, torch.arange(40)).exp().sum(), 1)


def test_weighing_a_batch_equals_weighing_each():
    graphs, transitions = [transcript(LEXICON, words) for words in ("aba", "b")], torch.randn(5, 2)
    emissions = torch.randn(2, 9, 5)
    alone = [F.hmm_forward(x, weigh(graph, transitions, 2)) for x, graph in zip(emissions, graphs, strict=True)]
    assert_close(F.hmm_forward(emissions, weigh(Graph.stack(graphs), transitions, 2)), torch.stack(alone))


def test_an_unknown_word_is_named():
    with pytest.raises(ValueError, match="'c' is not in the lexicon"):
        transcript(LEXICON, ["a", "c"])
