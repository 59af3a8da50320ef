import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch.nn.functional import pad

import union_torch.functional as F
from tests.helpers import INF, assert_close, assert_same_with_gradients, enumerate_paths
from union_torch import Graph
from union_torch.decoding import (
    BeamSearch,
    CompiledGrammar,
    CTCLexicon,
    Grammar,
    Lexicon,
    graphs,
    n_best,
    transcript,
    weigh,
    word_loop,
)

EMITS = torch.tensor([True, False, True, True, False, True])


def random_graph():
    """A graph with two non-emitting states, and its dense weights."""
    weights = torch.randn(6, 6).masked_fill((torch.rand(6, 6) < 0.4) | (~EMITS & ~EMITS[:, None]), -INF)
    initial, final = (torch.randn(6).masked_fill((torch.rand(6) < 0.2) | ~EMITS, -INF) for _ in range(2))
    return replace(Graph.from_dense(initial, weights, final), columns=torch.randint(3, (6,)), emitting=EMITS), weights


def ways(weights):
    """From each state to each other: directly, or through each non-emitting state."""
    return torch.stack([weights, *(weights[:, hub, None] + weights[hub] for hub in (1, 4))])


def every_path(graph, transitions, emissions):
    per_state = emissions[:, graph.columns].masked_fill(~EMITS, -INF)
    return enumerate_paths(per_state, graph.log_initial, transitions, graph.log_final)


def searcher(backend, graph, beam=None):
    return BeamSearch(graph.to(backend.device), beam, backend=backend.name)


def test_the_best_path_is_that_of_enumeration(backend):
    for _ in range(3 if backend.interpreted else 20):
        (graph, weights), emissions, lengths = random_graph(), torch.randn(3, 4, 3), torch.tensor([4, 2, 0])
        emissions[1, 2:] = math.nan
        scores, paths = (part.cpu() for part in searcher(backend, graph)(emissions.to(backend.device), lengths))
        for item, length in enumerate(lengths[:2]):
            all_paths, totals = every_path(graph, ways(weights).amax(0), emissions[item, :length])
            assert_close(scores[item], totals.max())
            if totals.max() > -INF:
                assert_close(totals[(all_paths == paths[item, :length]).all(1)][0], totals.max())
            assert (paths[item, length:] == -1).all()
        assert scores[2] == -INF


@pytest.mark.parametrize("seed", range(4))
def test_the_differentiable_passes_go_through_non_emitting_states_as_enumeration_does(backend, seed, monkeypatch):
    torch.manual_seed(seed)
    monkeypatch.delattr(Graph, "without_non_emitting")
    graph, weights = random_graph()
    while every_path(graph, ways(weights).amax(0), torch.zeros(4, 3))[1].max() == -INF:
        graph, weights = random_graph()

    def with_arcs(arcs):
        return replace(graph, log_weights=arcs)

    def enumerated(emissions, arcs, combine):
        dense = arcs.new_full((6, 6), -1e4).index_put((graph.sources, graph.targets), arcs)
        return every_path(graph, combine(ways(dense), 0), emissions)

    def posteriors(emissions, arcs):
        paths, totals = enumerated(emissions, arcs, torch.logsumexp)
        return (torch.nn.functional.one_hot(paths, 6) * totals.softmax(0)[:, None, None]).sum(0)

    inputs = [2 * torch.randn(4, 3), graph.log_weights]
    for ours, expected in [
        (backend.hmm_forward, lambda *x: enumerated(*x, torch.logsumexp)[1].logsumexp(0)),
        (lambda *x: backend.viterbi(*x).scores, lambda *x: enumerated(*x, torch.amax)[1].max()),
        (backend.hmm_posteriors, posteriors),
    ]:
        assert_same_with_gradients(lambda x, arcs, ours=ours: ours(x, with_arcs(arcs)), expected, inputs)
    paths, totals = enumerated(*inputs, torch.amax)
    assert torch.equal(backend.viterbi(inputs[0], graph).paths, paths[totals.argmax()])


@pytest.mark.parametrize("silence_states", [0, 2])
def test_a_long_loop_has_few_arcs_and_the_paths_of_a_dense_one(backend, silence_states, monkeypatch):
    lexicon = Lexicon([str(word) for word in range(300)], 2, silence_states)
    transitions, emissions = torch.randn(lexicon.num_columns, 2), 3 * torch.randn(2, 7, lexicon.num_columns)
    loop, lengths = weigh(word_loop(lexicon), transitions, 2.0), torch.tensor([7, 4])
    monkeypatch.setattr(graphs, "_MOST_JOINED", 300)
    dense = weigh(word_loop(lexicon), transitions, 2.0)
    assert len(loop.sources) < 7 * 300 < 300**2 < len(dense.sources)
    found = backend.hmm_posteriors(emissions, loop, lengths), backend.viterbi(emissions, loop, lengths).paths
    backend.assert_ran()
    assert_close(found[0], pad(F.hmm_posteriors(emissions, dense, lengths, backend="reference"), (0, 2)))
    assert torch.equal(found[1], F.viterbi(emissions, dense, lengths, backend="reference").paths)
    backend.ran &= {backend.name}
    assert Graph.stack([loop, transcript(lexicon, ["7"])]).emitting is None


def pruned_by_hand(graph, transitions, emissions, beam):
    per_state, scores = emissions[:, graph.columns].masked_fill(~EMITS, -INF), None
    for frame in per_state:
        scores = frame + (graph.log_initial if scores is None else (scores[:, None] + transitions).amax(0))
        scores = scores.masked_fill(scores < scores.max() - beam, -INF)
    return scores


def test_a_beam_drops_just_the_states_that_fall_behind_in_chunks_of_any_size(backend):
    for _ in range(2 if backend.interpreted else 20):
        (graph, weights), emissions = random_graph(), 2 * torch.randn(1, 7, 3)
        search, frames = searcher(backend, graph, 2.0), emissions.to(backend.device)
        state, whole = search.start(), search.step(search.start(), frames)
        for chunk in frames.split([1, 0, 4, 2], 1):
            state = search.step(state, chunk)
        expected = pruned_by_hand(graph, ways(weights).amax(0), emissions[0], 2.0)
        assert_close((state.scores[0, :-1] + state.best).cpu(), expected)
        assert_close(search.finish(state, partial=True).scores[0].cpu(), expected.max())
        assert torch.equal(search.finish(state).paths, search.finish(whole).paths)


@pytest.mark.parametrize("width", [None, 4.0])
def test_a_search_that_is_too_large_to_keep_finds_the_same_paths(backend, width, monkeypatch):
    search = searcher(backend, word_loop(Lexicon(["a", "b"], 2, 1)), width)
    emissions, lengths = 2 * torch.randn(3, 11, 5).to(backend.device), torch.tensor([11, 7, 2])
    expected = search(emissions, lengths)
    monkeypatch.setattr("union_torch.decoding.beam._MOST_ORIGINS", 0)
    monkeypatch.setattr("union_torch.decoding.beam._ORIGINS_IN_A_PART", 0)
    assert all(map(torch.equal, search(emissions, lengths), expected))
    assert [part.origins for part in search.step(search.start(3), emissions).history] == [None] * 4


def test_a_path_that_the_beam_lost_is_found_without_it(backend):
    graph, emissions = transcript(Lexicon(["a"], 3, 1), ["a"]), torch.tensor([[[-9.0, -9, -9, 0]] * 4])
    search = searcher(backend, graph, 1.0)
    assert search.finish(search.step(search.start(), emissions.to(backend.device))).scores == -INF
    assert search(emissions.to(backend.device)).scores == -27


def test_of_words_that_sound_alike_the_first_wins(backend):
    lexicon = CTCLexicon(lambda word: [1, 2], blank=0)
    compiled = CompiledGrammar(Grammar.loop("abcdefgh"), lexicon)
    emissions = 9 * torch.eye(3)[[1, 2, 0, 1, 2]][None]
    paths = searcher(backend, compiled.graph)(emissions.to(backend.device)).paths.cpu()
    assert compiled.graph.words[paths[0]].tolist() == [0, 0, -1, 0, 0]


def test_a_large_loop_has_few_arcs_and_the_answers_of_a_dense_one(backend):
    words = [f"w{number}" for number in range(300)]
    graph = CompiledGrammar(Grammar.loop(words), Lexicon(tuple(words), 2, 1)).graph
    assert len(graph.sources) < 8 * len(words)
    graph, emissions = weigh(graph, torch.randn(601, 2).log_softmax(1), 1.0), 3 * torch.randn(2, 6, 601)
    found = searcher(backend, graph)(emissions.to(backend.device))
    backend.assert_ran()
    expected = F.viterbi(emissions, graph, backend="cpu")
    backend.ran = {backend.name}
    assert_close(found.scores.cpu(), expected.scores)
    assert torch.equal(found.paths.cpu(), expected.paths)


@pytest.mark.parametrize("rule", ["(/2/ W {tag})+", "(W [w0])*", "[w0] [w1] (W) w2 (W)"])
def test_weights_tags_and_options_leave_the_arcs_few(rule):
    before, word, after = rule.partition("(")[0], *rule.partition("(")[2].split(")", 1)
    words = [f"w{number}" for number in range(200)]
    after = after.replace("W", " | ".join(words))
    text = f"#JSGF V1.0; grammar g; public <s> = {before}({' | '.join(word.replace('W', w) for w in words)}){after};"
    graph = CompiledGrammar(Grammar.load(text), Lexicon(tuple(words), 2, 1)).graph
    assert len(graph.sources) < 4 * graph.num_states


def test_n_best_is_the_same_through_non_emitting_states_and_a_beam_keeps_its_top():
    lexicon = Lexicon(tuple("abcdefgh"), 2, 1)
    graph, emissions = CompiledGrammar(Grammar.loop(lexicon.words), lexicon).graph, 2 * torch.randn(2, 9, 17)
    assert not graph.emitting.all()
    found, dense, pruned = (
        n_best(emissions, own, n=20, beam=beam)
        for own, beam in ((graph, None), (graph.without_non_emitting(), None), (graph, 8))
    )
    assert_close(found.scores, dense.scores)
    assert torch.equal(found.paths, dense.paths)
    assert_close(pruned.scores[:, 0], BeamSearch(graph, 8)(emissions).scores)


@pytest.mark.parametrize("separator", [None, 1])
def test_the_forward_score_of_a_ctc_graph_is_the_ctc_loss(separator):
    lexicon = CTCLexicon(lambda word: [2 + "ab".index(letter) for letter in word], 0, separator)
    emissions = torch.randn(12, 4, dtype=torch.float64).log_softmax(1)

    def torch_score(tokens):
        sizes = torch.tensor([12]), torch.tensor([len(tokens)])
        return -torch.nn.functional.ctc_loss(emissions[:, None], torch.tensor([tokens]), *sizes, reduction="sum")

    words = ["".join(letters) for size in (1, 2, 3) for letters in itertools.product("ab", repeat=size)]
    for string in [*([word] for word in words), *itertools.product(words[:6], repeat=2)]:
        tokens = [token for word in string for token in (separator, *lexicon.tokens(word)) if token][bool(separator) :]
        assert_close(F.hmm_forward(emissions, transcript(lexicon, string)), torch_score(tokens), 1e-6)
        endings = [tokens, [*tokens, separator]] if separator else [tokens]
        graph = CompiledGrammar(Grammar.from_phrases([" ".join(string)]), lexicon).graph
        assert_close(F.hmm_forward(emissions, graph), torch.stack([*map(torch_score, endings)]).logsumexp(0), 1e-6)


@pytest.mark.parametrize("count", [1, 2, 3, 40])
def test_in_a_loop_of_one_token_words_every_path_of_ctc_is_there_once(count):
    lexicon = CTCLexicon(lambda word: [1 + int(word[1:])], 0)
    graph = CompiledGrammar(Grammar.loop([f"w{number}" for number in range(count)]), lexicon, weight=0).graph
    emissions = torch.randn(6, count + 1, dtype=torch.float64).log_softmax(1)
    assert_close(F.hmm_forward(emissions, graph), 0, 1e-6)
    assert len(graph.sources) < 30 * count


def test_faults_are_named():
    graph, _ = random_graph()
    with pytest.raises(ValueError, match="neither initial, nor final, nor joined"):
        BeamSearch(replace(graph, log_final=torch.zeros(6)))
    with pytest.raises(ValueError, match="one graph, not a batch"):
        BeamSearch(Graph.stack([graph, graph]))
    with pytest.raises(ValueError, match="beam must be above 0"):
        BeamSearch(graph, math.nan)
    with pytest.raises(ValueError, match=r"Graph\.columns must lie between 0"):
        BeamSearch(replace(graph, columns=-graph.columns - 1))
    with pytest.raises(ValueError, match=r"emissions must be \(1, frames, 6 or more\)"):
        BeamSearch(replace(graph, columns=None))(torch.zeros(1, 2, 3))
