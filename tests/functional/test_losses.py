import math

import pytest
import torch

import union_torch.functional as F
from tests.helpers import assert_close, assert_same_with_gradients, enumerate_paths
from union_torch import Graph, nn
from union_torch.decoding import Lexicon, transcript, word_loop

LEXICON = Lexicon(["a", "b"], 2, 0)


@pytest.mark.parametrize("reduction", ["none", "sum", "mean"])
def test_cross_entropy_matches_torch_and_ignores_the_padding(reduction):
    targets, lengths = torch.randint(5, (2, 6)), torch.tensor([6, 3])
    padding = torch.arange(6) >= lengths[:, None]

    def standard(scores):
        losses = torch.nn.functional.cross_entropy(scores.mT, targets.masked_fill(padding, -100), reduction=reduction)
        return losses.sum(1) if reduction == "none" else losses

    loss = nn.FrameCrossEntropy(reduction=reduction)
    assert_same_with_gradients(
        lambda scores: loss(scores.masked_fill(padding[..., None], math.nan), targets, lengths),
        standard,
        [torch.randn(2, 6, 5)],
    )


def test_sequence_and_mmi_losses_match_a_sum_over_paths():
    scores, loop = torch.randn(1, 5, 4), word_loop(LEXICON)
    dense = torch.full((4, 4), -math.inf).index_put((loop.sources, loop.targets), loop.log_weights)
    paths, totals = enumerate_paths(scores[0], loop.log_initial, dense, loop.log_final)
    right = torch.tensor([path.unique_consecutive().tolist() == [2, 3, 0, 1] for path in paths])
    truth = transcript(LEXICON, "ba")
    assert_close(nn.SequenceLoss(reduction="none")(scores, truth), [-totals[right].logsumexp(0)])
    assert_close(nn.MMILoss(loop)(scores, truth), -totals.log_softmax(0)[right].logsumexp(0) / 5)


def test_a_transcript_that_cannot_fit_is_infinite_or_left_out():
    scores = torch.randn(2, 3, 4, requires_grad=True)
    graphs = Graph.stack([transcript(LEXICON, w) for w in ("a", "ab")])
    assert F.mmi_loss(scores, graphs, word_loop(LEXICON), reduction="none").isinf().tolist() == [False, True]
    F.mmi_loss(scores, graphs, word_loop(LEXICON), zero_infinity=True).backward()
    assert scores.grad[0].any()
    assert not scores.grad[1].any()


def test_ctc_takes_the_unions_output():
    scores = torch.randn(1, 2, 3)
    loss = torch.nn.CTCLoss(reduction="sum")(F.ctc_log_probs(scores), torch.tensor([[1, 2]]), [2], [2])
    assert_close(loss, -scores[0].log_softmax(-1)[[0, 1], [1, 2]].sum())


@pytest.mark.parametrize("units", [None, torch.tensor([0, 0, 1])])
def test_mpe_is_the_mean_error_of_all_the_paths(backend, units, monkeypatch):
    monkeypatch.setenv("UNION_TORCH_BACKEND", backend.name)
    initial, transitions, targets = torch.randn(3), torch.randn(3, 3), torch.tensor([[2, 0, -1, 1, 0]])
    grammar, kinds = Graph.from_dense(initial, transitions), torch.arange(3) if units is None else units

    def by_enumeration(scores):
        paths, totals = enumerate_paths(0.5 * scores[0, :4], initial, transitions, torch.zeros(3))
        return totals.softmax(0) @ ((kinds[paths] != kinds[targets[0, :4]]) & (targets[0, :4] >= 0)).double().sum(1)

    loss = nn.MPELoss(grammar, units, scale=0.5, reduction="sum").to(backend.device)
    rest = targets.to(backend.device), torch.tensor([4], device=backend.device)
    assert_same_with_gradients(
        lambda scores: loss(scores.to(backend.device), *rest).cpu(), by_enumeration, [torch.randn(1, 5, 3)]
    )
