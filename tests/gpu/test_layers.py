"""What the layers and functions ask of a GPU. ``test_doctor.py`` puts every module through autocast and capture."""

import gc
import math
from dataclasses import replace

import pytest
import torch

from tests.helpers import assert_close
from union_torch import Graph, nn
from union_torch import functional as F
from union_torch._devices import fetch
from union_torch.decoding import BeamSearch, Lexicon, transcript, word_loop
from union_torch.doctor.modules import TABLE, Called, inputs_of

LEXICON = Lexicon(["a", "b"], 3)
UNIONS = [kind for kind in TABLE if issubclass(kind, nn.UnionLayer)]


def assert_no_waits(gpu):
    assert not gpu.counts.waits
    assert not gpu.counts.blocking_copies


@pytest.mark.parametrize("kind", TABLE, ids=lambda kind: kind.__name__)
def test_a_compiled_first_step_keeps_no_memory(gpu, kind, monkeypatch):
    """``mode="reduce-overhead"`` refuses a tensor that is made in a step and outlives it."""
    row = TABLE[kind]
    module = Called(row).move_to("cuda")
    inputs = [tensor.detach().cuda().requires_grad_() for tensor in inputs_of(row)]
    before = set(gpu.storages)
    gpu.take_counts()
    monkeypatch.setattr(torch.compiler, "is_compiling", lambda: True)
    torch.autograd.grad(module(*inputs).sum(), inputs, allow_unused=True)
    if set(gpu.storages) - before:
        gc.collect()
    assert not set(gpu.storages) - before
    assert_no_waits(gpu)
    assert not gpu.counts.copies


@pytest.mark.parametrize("kind", UNIONS, ids=lambda kind: kind.__name__)
@pytest.mark.parametrize("gaussians", [False, True])
def test_masks_lengths_on_the_cpu_and_trust_need_no_wait(gpu, kind, gaussians):
    def step(layer, gmm, x, mask):
        evidence = gmm.evidence(x) if gaussians and kind is not nn.MonitoredUnion else x.view(2, 5, 2, 3)
        found = layer.with_trust(evidence, mask, lengths=torch.tensor([5, 3]))
        return found.scores, found.trust, *torch.autograd.grad(found.scores.sum() + found.trust.sum(), x)

    given = TABLE[kind].make(), nn.DiagonalGMM(4, 2, [2, 1, 3]), torch.randn(2, 5, 6), torch.rand(2, 5, 3) > 0.3
    expected = step(*given[:2], given[2].clone().requires_grad_(), given[3])
    layer, gmm, x, mask = (part.cuda() for part in given)
    gpu.take_counts()
    found = step(layer, gmm, x.requires_grad_(), mask)
    assert_no_waits(gpu)
    for ours, wanted in zip(found, expected, strict=True):
        assert_close(ours.cpu(), wanted, 1e-3)


def test_a_learnt_matrix_and_an_alignment_need_no_wait(gpu):
    def step(emissions, initial, transitions):
        graph = Graph.from_dense(initial, transitions.log_softmax(1))
        aligned = F.forced_align(emissions.log_softmax(2), torch.tensor([[1, 2]] * 2), torch.tensor([6, 5]))
        parts = F.hmm_forward(emissions, graph, [6, 4]), F.viterbi(emissions, graph).scores, aligned.scores
        total = sum(part.sum() for part in parts) + F.hmm_posteriors(emissions, graph).square().sum()
        return total, *torch.autograd.grad(total, [emissions, transitions])

    given = (
        torch.randn(2, 6, 3),
        torch.randn(3),
        torch.randn(3, 3).masked_fill(torch.ones(3, 3).tril(-1) > 0, -math.inf),
    )
    on_gpu = [part.cuda().requires_grad_() for part in given]
    gpu.take_counts()
    found = step(*on_gpu)
    assert_no_waits(gpu)
    for ours, wanted in zip(found, step(*(part.requires_grad_() for part in given)), strict=True):
        assert_close(ours.cpu(), wanted)


def test_a_graph_is_sorted_once_until_it_is_changed(gpu):
    loss = nn.MMILoss(word_loop(LEXICON)).cuda()
    truths = Graph.stack([transcript(LEXICON, [word]) for word in "ab"]).to("cuda")
    scores = torch.randn(2, 9, LEXICON.num_columns, device="cuda", requires_grad=True)

    def sorts():
        gpu.take_counts()
        found = loss(scores, truths)
        found.backward()
        counted = gpu.take_counts().operations["sort"]
        assert_close(found.cpu(), F.mmi_loss(scores.cpu(), truths.to("cpu"), loss.grammar.to("cpu")))
        return counted

    loss.grammar.log_weights[1] = -math.inf
    with torch.inference_mode():
        F.viterbi(scores, loss.grammar)
    assert [sorts(), sorts()] == [1, 0]
    loss.grammar.log_weights[1] = 3.0
    assert [sorts(), sorts()] == [1, 0]
    truths = replace(truths, log_weights=truths.log_weights.clone().requires_grad_())
    assert [sorts(), sorts()] == [1, 1]


def test_a_replay_takes_the_graphs_that_were_copied_in(gpu):
    first, second = (Graph.stack([transcript(LEXICON, [word])]).to("cuda") for word in "ab")
    second = replace(second, sources=second.sources.flip(1), targets=second.targets.flip(1))
    scores, captured = torch.randn(1, 9, LEXICON.num_columns, device="cuda"), torch.cuda.CUDAGraph()
    F.hmm_forward(scores, first)
    with torch.cuda.graph(captured):
        found = F.hmm_forward(scores, first)
    for name, tensor in first.tensors().items():
        tensor.copy_(getattr(second, name))
    captured.replay()
    assert_close(found.cpu(), F.hmm_forward(scores.cpu(), second.to("cpu"), backend="reference"))


@pytest.mark.parametrize("learnt", [False, True])
def test_arcs_are_counted_only_for_a_graph_that_learns(gpu, learnt, monkeypatch):
    given, launch = {}, gpu.launch

    def watched(kernel, grid, *arguments, **options):
        given[kernel.__name__] = dict(zip(kernel.arg_names, arguments, strict=False))
        launch(kernel, grid, *arguments, **options)

    monkeypatch.setattr(gpu, "launch", watched)
    graph = word_loop(LEXICON).to("cuda")
    graph.log_weights.requires_grad_(learnt)
    F.hmm_forward(torch.randn(9, LEXICON.num_columns, device="cuda", requires_grad=True), graph).backward()
    assert (given["_hmm_backward"]["counts"] is not None) == learnt


@pytest.mark.parametrize("lengths", [torch.tensor([9, 4] * 3), [9, 4] * 3, None])
def test_a_path_that_the_beam_lost_is_searched_again_with_lengths_on_the_cpu(gpu, lengths):
    graph, emissions = transcript(Lexicon(["a"], 3, 0), ["a"]), torch.zeros(6, 9, 3)
    emissions[::2, :, 0] = 50
    found = BeamSearch(graph.to("cuda"), 1.0)(emissions.cuda(), lengths)
    assert gpu.counts.operations["triton.advance"] == 2
    assert_close(found.scores.cpu(), F.viterbi(emissions, graph, lengths).scores)


def test_a_token_union_never_waits_and_still_refuses_sampling(gpu):
    def generate(union, logits):
        tokens = torch.zeros(3, 1, dtype=torch.long, device=logits.device)
        for step in logits:
            tokens = torch.cat([tokens, union(tokens, step).argmax(1, keepdim=True)], 1)
        return tokens

    logits, union = 3 * torch.randn(5, 3, 50), nn.TokenUnion(3, log_odds=torch.randn(3))
    expected = union.along(generate(union, logits))
    logits = logits.cuda()
    gpu.take_counts()
    tokens = generate(union, logits)
    assert_no_waits(gpu)
    assert_close(union.along(tokens).trust.cpu(), expected.trust)
    tokens[1, -1] += 1
    with pytest.raises(RuntimeError, match="needs do_sample=False"):
        union(tokens, logits[0])


def test_tight_clusters_keep_their_variances_under_tf32(gpu, request):
    torch.set_float32_matmul_precision("high")
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    third = torch.full((1, 1), 1 / 3, device="cuda")
    assert 1e-5 < abs((third @ third).item() - 1 / 9) < 1e-3
    rows = torch.cat([centre + 0.02 * torch.randn(300, 4) for centre in (-1.3, 1.1)])
    found = nn.DiagonalGMM(1, 2, [4]).cuda().fit(rows.cuda(), smoothing=1e-9)
    expected = rows.double().view(2, 300, 4).var(1, correction=0)
    assert_close(
        found.log_variances[0].exp().cpu()[found.means[0, :, 0].argsort().cpu()] / expected, torch.ones(2, 4), 0.01
    )


def test_fitting_and_sampling_give_what_the_cpu_does(gpu):
    rows = torch.randn(300, 4) + 6 * torch.randint(2, (300, 1))
    found, expected = (nn.DiagonalGMM(1, 2, [2, 2]).to(where).fit(rows.to(where)) for where in ("cuda", "cpu"))
    assert_close(found.means.cpu(), expected.means, 1e-3)
    assert found.sample(5)[0].is_cuda
    found, expected = (nn.StreamRepair([2, 2]).to(where).fit(rows.to(where)).eval() for where in ("cuda", "cpu"))
    assert_close(found(rows.cuda()).cpu(), expected(rows), 1e-2)


def test_many_tensors_are_fetched_with_one_wait(gpu):
    tensors = [
        torch.rand(3) > 0.5,
        torch.randn(2, 3).T,
        torch.arange(5)[::2],
        torch.zeros(0, 2),
        torch.tensor(1.5).double(),
    ]
    on_gpu = [tensor.cuda() for tensor in tensors]
    found = fetch(*on_gpu)
    assert gpu.counts.waits.total() == 1
    assert all(ours.dtype == one.dtype and torch.equal(ours, one) for ours, one in zip(found, tensors, strict=True))


@pytest.mark.parametrize("on_gpu", [False, True], ids=["data on the host", "data on the GPU"])
@pytest.mark.parametrize("kind", ["HMM", "DiagonalGMM"])
def test_an_iteration_of_em_waits_once_and_gives_what_the_cpu_does(gpu, kind, on_gpu):
    states = torch.randint(3, (6, 40))
    features = torch.randn(6, 40, 4) + 3 * states[..., None]
    features[0, :5, 0] = math.nan
    labels = states.masked_fill(torch.rand(6, 40) < 0.5, -1)
    counts = []
    for iterations in (2, 5):
        model = getattr(nn, kind)(3, gaussians=2, streams=[2, 2]).cuda()
        data = (features.cuda(), labels.cuda()) if on_gpu else (features, labels)
        gpu.take_counts()
        model.fit(*data, iterations=iterations, tolerance=0)
        counts.append(gpu.take_counts())
    assert counts[1].waits.total() - counts[0].waits.total() == 3
    assert counts[1].blocking_copies == counts[0].blocking_copies
    expected = getattr(nn, kind)(3, gaussians=2, streams=[2, 2]).fit(features, labels, iterations=5, tolerance=0)
    torch.testing.assert_close(model.cpu().state_dict(), expected.state_dict(), atol=2e-3, rtol=1e-3)


def test_an_hmm_decodes_chunks_with_no_wait(gpu):
    hmm, features = nn.HMM(3, [2, 2]).fit(torch.randn(4, 30, 4)), torch.randn(2, 12, 4)

    def second_chunk(chunks):
        return hmm.decode(chunks[1], torch.tensor([6, 4]), state=hmm.decode(chunks[0]).state)

    expected = second_chunk(features.split(6, 1))
    hmm, features = hmm.cuda(), features.cuda()
    gpu.take_counts()
    found = second_chunk(features.split(6, 1))
    assert_no_waits(gpu)
    assert torch.equal(found.paths.cpu(), expected.paths)
    assert_close(found.trust.cpu(), expected.trust)
    assert hmm.sample(5).features.is_cuda


@pytest.mark.parametrize(("channels", "causal"), [(4, False), (12, True)])
def test_raw_signals_are_spoilt_and_repaired_with_no_waits(gpu, channels, causal):
    signals = torch.randn(12, 1, 30) + 0.1 * torch.randn(12, channels, 30)
    repair = nn.StreamRepair([1] * channels, 2, dim=1, causal=causal).fit(signals)
    signals[:, 0] *= -1
    expected, given, faults = repair(signals), signals.cuda(), nn.RandomFaults(streams=[1] * channels, dim=1)
    repair.cuda()
    gpu.take_counts()
    found = repair(given.requires_grad_())
    (found.sum() + faults(given).sum()).backward()
    assert not gpu.counts.waits + gpu.counts.blocking_copies
    assert_close(found.cpu(), expected, 1e-3)
