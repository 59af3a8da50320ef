import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import union_torch.functional as F
from tests.helpers import INF, assert_close, assert_same_with_gradients, enumerate_paths, needed
from union_torch import Graph


def random_hmm(states, density=0.6):
    transitions = torch.randn(states, states).masked_fill(torch.rand(states, states) > density, -INF)
    return torch.randn(states), transitions.fill_diagonal_(-1), torch.randn(states)


def chain(states):
    transitions = (torch.eye(states) + torch.eye(states).roll(1, 1).triu()).mul(0.5).log()
    return Graph.from_dense(torch.eye(states)[0].log(), transitions, torch.eye(states)[-1].log())


@pytest.mark.parametrize("seed", range(3))
def test_scores_paths_and_gradients_match_brute_force(backend, seed):
    torch.manual_seed(seed)
    inputs = [3 * torch.randn(5, 4), *random_hmm(4)]
    assert_same_with_gradients(
        lambda x, *model: backend.hmm_forward(x, Graph.from_dense(*model)),
        lambda *all: enumerate_paths(*all)[1].logsumexp(0),
        inputs,
    )
    assert_same_with_gradients(
        lambda x, *model: backend.viterbi(x, Graph.from_dense(*model)).scores,
        lambda *all: enumerate_paths(*all)[1].max(),
        inputs,
    )
    paths, scores = enumerate_paths(*inputs)
    assert torch.equal(backend.viterbi(inputs[0], Graph.from_dense(*inputs[1:])).paths, paths[scores.argmax()])


@pytest.fixture
def hmmlearn():
    return needed("hmmlearn.base")


@pytest.mark.parametrize(("states", "density"), [(37, 0.15), (150, 0.01)])
def test_matches_hmmlearn(hmmlearn, backend, states, density):
    class GivenEmissions(hmmlearn.BaseHMM):
        def _compute_log_likelihood(self, X):
            return X

    initial, transitions, _ = (part.double().log_softmax(-1) for part in random_hmm(states, density))
    peer = GivenEmissions(states)
    peer.startprob_, peer.transmat_ = initial.exp().numpy(), transitions.exp().numpy()
    emissions, graph = 3 * torch.randn(1, 12, states), Graph.from_dense(initial, transitions)
    score, posteriors = peer.score_samples(emissions[0].double().numpy())
    best, path = peer.decode(emissions[0].double().numpy())
    assert_close(backend.hmm_forward(emissions, graph), [score])
    assert_close(backend.hmm_posteriors(emissions, graph)[0], posteriors)
    found = backend.viterbi(emissions, graph)
    assert_close(found.scores, [best])
    assert np.array_equal(found.paths[0], path)


def test_padding_is_ignored_even_if_nan(backend):
    graph, lengths = Graph.from_dense(*random_hmm(4)), torch.tensor([11, 5, 1, 0])
    padding = torch.arange(14) >= lengths[:, None]
    emissions = torch.randn(4, 14, 4).masked_fill(padding[..., None], math.nan).requires_grad_()
    scores, best = backend.hmm_forward(emissions, graph, lengths), backend.viterbi(emissions, graph, lengths)
    (gradient,) = torch.autograd.grad(scores, emissions, torch.ones(4))
    for item, length in enumerate(lengths[:3]):
        alone = emissions[item, :length]
        assert_close(scores[item], backend.hmm_forward(alone, graph))
        assert_close(gradient[item, :length], backend.hmm_posteriors(alone, graph))
        assert torch.equal(best.paths[item, :length], backend.viterbi(alone, graph).paths)
    assert scores[3] == best.scores[3] == -INF
    assert (gradient[padding] == 0).all()
    assert (best.paths[padding] == -1).all()


def test_a_graph_for_each_sequence(backend):
    graphs = [
        replace(Graph.from_dense(*random_hmm(states)), columns=torch.randint(6, (states,))) for states in (2, 19, 5)
    ]
    emissions, stacked = torch.randn(3, 6, 6), Graph.stack(graphs)
    assert_same_with_gradients(
        lambda x: backend.hmm_forward(x, stacked),
        lambda x: torch.stack(
            [backend.hmm_forward(x[i][:, g.columns], replace(g, columns=None)) for i, g in enumerate(graphs)]
        ),
        [emissions],
    )
    for item, path in enumerate(backend.viterbi(emissions, stacked).paths):
        assert torch.equal(path, backend.viterbi(emissions[item], graphs[item]).paths)


def test_one_frame(backend):
    initial, transitions, final = random_hmm(3)
    emissions, graph = torch.randn(1, 1, 3), Graph.from_dense(initial, transitions, final)
    assert_close(backend.hmm_forward(emissions, graph), (initial + emissions[:, 0] + final).logsumexp(1))
    assert_close(backend.viterbi(emissions, graph).scores, (initial + emissions[:, 0] + final).amax(1))


@pytest.mark.parametrize(
    "graph", [chain(5), Graph.from_dense(torch.zeros(5), torch.full((5, 5), -INF))], ids=["chain", "no arcs"]
)
def test_no_path(backend, graph):
    emissions = torch.randn(1, 3, 5, requires_grad=True)
    best = backend.viterbi(emissions, graph)
    assert best.paths.tolist() == [[-1, -1, -1]]
    for scores in (backend.hmm_forward(emissions, graph), best.scores):
        assert scores.tolist() == [-INF]
        assert (torch.autograd.grad(scores, emissions)[0] == 0).all()


def test_the_only_path_counts_however_unlikely(backend):
    graph = Graph.from_dense(torch.tensor([1.0, 0.0]).log(), torch.zeros(2, 2))
    assert backend.hmm_forward(torch.tensor([[[-200.0, 0.0]]]), graph).tolist() == [-200]
    emissions = torch.zeros(5, 5).fill_diagonal_(-3000)
    assert_close(backend.hmm_forward(emissions, chain(5)), -15_000 + 4 * math.log(0.5), 1e-2)
    assert_close(backend.hmm_posteriors(emissions, chain(5)), torch.eye(5))


def test_posteriors_keep_their_precision_when_scores_are_large(backend):
    emissions, graph = torch.randn(12 if backend.interpreted else 500, 3), Graph.from_dense(*random_hmm(3))
    assert_close(
        backend.hmm_posteriors(emissions - 500, graph), backend.hmm_posteriors(emissions.double(), graph), 2e-4
    )


def test_nan_inside_a_sequence_is_not_hidden(backend):
    emissions = torch.randn(2, 6, 3)
    emissions[0, 2, 1] = math.nan
    for scores in (backend.hmm_forward(emissions, chain(3)), backend.viterbi(emissions, chain(3)).scores):
        assert scores.isnan().tolist() == [True, False]


def test_transposed_expanded_empty_and_half_tensors(backend):
    graph = Graph.from_dense(*random_hmm(3))
    for emissions in (
        torch.randn(3, 4, 2).permute(2, 1, 0),
        torch.randn(3).expand(2, 2, 4, 3),
        torch.randn(2, 4, 3).bfloat16(),
    ):
        plain = emissions.float().contiguous()
        assert torch.equal(backend.hmm_forward(emissions, graph), backend.hmm_forward(plain, graph))
        assert torch.equal(backend.viterbi(emissions, graph).paths, backend.viterbi(plain, graph).paths)
    assert backend.hmm_forward(torch.randn(0, 4, 3), graph).shape == (0,)
    assert backend.viterbi(torch.randn(2, 0, 3), graph).scores.tolist() == [-INF, -INF]


def test_posteriors_under_inference_mode(backend):
    with torch.inference_mode():
        assert_close(backend.hmm_posteriors(torch.randn(3, 3), chain(3)), torch.eye(3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.viterbi(torch.zeros(2, 4, 5), chain(3)), "5 columns, but the graph has 3 states"),
        (lambda: F.viterbi(torch.zeros(2, 4, 3), chain(3), torch.tensor([4, 5])), "between 0 and 4, but holds 5"),
        (lambda: F.viterbi(torch.zeros(2, 4, 3), chain(3), torch.tensor([4])), r"integers of shape \(2,\)"),
        (lambda: F.viterbi(torch.zeros(2, 4, 3), Graph.stack([chain(3)] * 3)), "a batch of 3"),
        (
            lambda: F.viterbi(torch.zeros(4, 3), replace(chain(3), targets=chain(3).targets + 1)),
            "Graph.targets must lie",
        ),
        (lambda: Graph.from_dense(torch.zeros(3), torch.zeros(3, 4)), r"log_transitions has shape \(3, 4\)"),
        (lambda: replace(chain(3), log_final=torch.zeros(2)), r"Graph.log_final has shape \(2,\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def enumerate_posteriors(emissions, *model):
    paths, scores = enumerate_paths(emissions, *model)
    return torch.einsum("p,pts->ts", scores.softmax(0), torch.eye(emissions.shape[1]).double()[paths])


@pytest.mark.parametrize("view", [lambda posteriors: posteriors, lambda posteriors: (posteriors + 1e-25).log()])
def test_posteriors_have_the_gradients_of_brute_force(backend, view):
    """The gradient of their log spans many orders of magnitude."""
    assert_same_with_gradients(
        lambda x, *model: view(backend.hmm_posteriors(x, Graph.from_dense(*model))),
        lambda *all: view(enumerate_posteriors(*all)),
        [3 * torch.randn(5, 4), *random_hmm(4)],
    )


def test_the_gradient_of_posteriors_leaves_out_padding_and_sequences_without_a_path(backend):
    lengths, weights = torch.tensor([6, 4, 2, 0]), torch.randn(4, 6, 3)
    padding = (torch.arange(6) >= lengths[:, None])[..., None]
    emissions = torch.randn(4, 6, 3).masked_fill(padding, math.nan).requires_grad_()
    (together,), (alone,) = (
        torch.autograd.grad(found, emissions, own)
        for found, own in (
            (backend.hmm_posteriors(emissions, chain(3), lengths), weights),
            (backend.hmm_posteriors(emissions[1, :4], chain(3)), weights[1, :4]),
        )
    )
    assert alone[1].any()
    assert_close(together[1:], alone[1:])


@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
def test_posteriors_compile_with_their_gradient(backend):
    graph = Graph.from_dense(*random_hmm(3))

    def posteriors(emissions):
        return F.hmm_posteriors(emissions, graph, backend=backend.name)

    compiled = torch.compile(posteriors, backend="aot_eager", fullgraph=True)
    assert_same_with_gradients(compiled, posteriors, [torch.randn(2, 5, 3)])


@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
@pytest.mark.parametrize(
    ("states", "spread", "lowest"), [(1, 1, 0), (5, 1, -3), (17, 40, -29), (40, 300, -12), (5, 300, -90)]
)
def test_a_complete_graph_is_exact_however_far_its_states_fall_behind(backend, states, spread, lowest):
    """Such a graph takes products of probabilities, unless a weight is so low that they could underflow."""
    lengths = torch.tensor([600, 257, 1])
    ends = torch.zeros(2, states).index_fill(1, torch.arange(1, states, 2), -INF)

    def scores(function, dtype):
        return lambda emissions, transitions: function(
            emissions.to(dtype), Graph.from_dense(ends[0], transitions.to(dtype), ends[1]), lengths
        )

    inputs = spread * torch.randn(3, 600, states), lowest * torch.rand(states, states)
    found = scores(backend.hmm_forward, torch.float32)
    assert_same_with_gradients(found, scores(dense_forward, torch.float64), inputs, 1e-3)


def dense_forward(emissions, graph, lengths):
    transitions = graph.log_weights.view(graph.num_states, -1)
    alphas = [graph.log_initial.clamp_min(-1e9) + emissions[:, 0]]
    for frame in emissions.unbind(1)[1:]:
        alphas.append((alphas[-1][..., None] + transitions).logsumexp(1) + frame)
    return (torch.stack(alphas)[lengths - 1, torch.arange(len(lengths))] + graph.log_final).logsumexp(1)
