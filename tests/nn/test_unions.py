import itertools
import math

import pytest
import torch

from tests.helpers import assert_close, enumerate_union
from union_torch import nn
from union_torch.nn import ConditionalUnion, DiagonalGMM, PosteriorUnion, Product

LAYERS = [
    Product(),
    ConditionalUnion(2),
    PosteriorUnion(2),
    nn.MultiBand([0.5, 0, 2]),
    nn.FullCombination(),
    nn.LearnedUnion(3),
]
MAKERS = {
    "product": lambda streams: Product(),
    "conditional": lambda streams: ConditionalUnion(2),
    "posterior": lambda streams: PosteriorUnion(2),
    "multi-band": lambda streams: nn.MultiBand([0.5] * streams),
    "full-combination": lambda streams: nn.FullCombination(),
    "marginal": lambda streams: nn.MarginalUnion(),
    "learned": nn.LearnedUnion,
    "adaptive": lambda streams: nn.AdaptiveUnion(),
}


def test_layers_match_enumeration():
    scores, log_prior = 3 * torch.randn(2, 7, 4, 3), torch.randn(4)
    union = enumerate_union(scores, 2)
    assert_close(Product()(scores), scores.sum(-1))
    assert_close(ConditionalUnion(2)(scores), union[..., 2])
    assert_close(PosteriorUnion(2, log_prior)(scores), (union + log_prior[:, None]).log_softmax(-2).amax(-1))


@pytest.mark.parametrize("layer", LAYERS, ids=str)
def test_the_fused_route_equals_explicit_stream_scores(layer):
    gmm, features = DiagonalGMM(4, 1, [2, 1, 3]), torch.randn(5, 6)
    per_dimension = torch.distributions.Normal(gmm.means[:, 0], 1).log_prob(features[:, None])
    scores = torch.stack([part.sum(-1) for part in per_dimension.split(gmm.streams, -1)], -1)
    assert_close(layer(gmm.evidence(features)), layer(scores))


def test_the_union_outvotes_a_stream_that_fools_the_product():
    scores = torch.tensor([[0.0, 0.0, 0.0, 0.0, -900.0], [-6.0, -6.0, -6.0, -6.0, -800.0]])
    assert Product()(scores).argmax() == 1
    assert ConditionalUnion(1)(scores).argmax() == 0


def test_the_gmm_stays_a_density_after_its_weights_move():
    gmm = DiagonalGMM(2, 3, [1])
    gmm.log_weights.data += torch.randn(2, 3)
    grid = torch.linspace(-12, 12, 2001)
    assert_close(torch.trapezoid(gmm(grid[:, None]).exp(), grid, dim=0), [1, 1])


def test_full_combination_matches_the_sum_over_every_subset():
    scores = 2 * torch.randn(5, 4, 3)
    ratios = (scores - (scores.logsumexp(-2, keepdim=True) - math.log(4))).double()
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=3))).double()
    assert_close(nn.FullCombination()(scores), (ratios @ subsets.T).logsumexp(-1))


def test_weights_are_exponents_and_zero_ignores_even_an_impossible_stream():
    scores = torch.randn(5, 4, 3).index_fill(-1, torch.tensor([1]), -math.inf)
    assert_close(nn.MultiBand([0.5, 0, 2])(scores), 0.5 * scores[..., 0] + 2 * scores[..., 2])


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_mask_equals_leaving_the_streams_out(make):
    scores, mask = torch.randn(3, 6, 4, 5), torch.tensor([[1, 0, 1, 1, 0], [1] * 5, [0] * 5]).bool()[:, None]
    holed = scores.masked_fill(~mask[:, :, None], math.nan).requires_grad_()
    found = make(5)(holed, mask)
    assert_close(found[:1], make(3)(scores[:1, ..., mask[0, 0]]))
    assert_close(found[1:2], make(5)(scores[1:2]))
    assert_close(found[2], found[2, :, :1].expand(-1, 4))
    (gradient,) = torch.autograd.grad((found * torch.randn(found.shape)).sum(), holed)
    assert gradient.isfinite().all()
    assert not gradient[holed.isnan()].any()


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("shape", [(4, 3), (0, 4, 3), (2, 3, 2, 4, 3)])
def test_any_batch_shape_and_half_precision(make, shape):
    found = make(3)(torch.randn(shape).bfloat16())
    assert (found.shape, found.dtype) == (shape[:-1], torch.float32)


@pytest.mark.parametrize("layer", [nn.AdaptiveUnion(), nn.LearnedUnion(3), nn.FullCombination()], ids=str)
def test_logits_and_log_posteriors_serve_alike_and_it_compiles(layer):
    logits = torch.randn(2, 7, 4, 3)
    assert_close(torch.compile(layer, backend="aot_eager", fullgraph=True)(logits), layer(logits.log_softmax(-2)))


def test_the_adaptive_union_learns_to_ignore_a_stream_that_is_sure_and_wrong():
    truth, lie = torch.randint(6, (2, 1, 400))
    scores = torch.stack(
        [3 * torch.eye(6)[truth] + torch.randn(1, 400, 6) for _ in range(3)] + [30 * torch.eye(6)[lie]], -1
    )
    product, fixed, adaptive = (
        (layer(scores).argmax(-1) == truth).float().mean()
        for layer in (Product(), nn.MarginalUnion(), nn.AdaptiveUnion())
    )
    assert product < 0.3 < fixed < adaptive
    assert adaptive > 0.97


def test_the_adaptive_union_never_mixes_sequences_rows_or_padding():
    layer, scores = nn.AdaptiveUnion(), 3 * torch.randn(2, 9, 4, 3)
    assert_close(layer(scores, lengths=torch.tensor([9, 5]))[1, :5], layer(scores[1:, :5])[0])
    assert_close(layer(scores[0])[:1], layer(scores[0, :1]))


def test_a_learned_union_starts_as_the_marginal_one_and_learns_to_turn_a_useless_stream_down():
    truth, layer = torch.randint(4, (500,)), nn.LearnedUnion(3)
    scores = 2 * torch.randn(500, 4, 3) + 4 * torch.eye(4)[truth, :, None] * torch.tensor([1, 1, 0])
    assert_close(layer(scores), nn.MarginalUnion()(scores))
    optimizer = torch.optim.Adam(layer.parameters(), 0.1)
    for _ in range(30):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(layer(scores), truth).backward()
        optimizer.step()
    assert layer.log_stream_weights[2] < layer.log_stream_weights[:2].min() - 1
    assert layer.order_logits.any()


def test_a_mixture_for_each_stream_is_mixed_before_the_union():
    gmm, features = DiagonalGMM(4, 3, [2, 2], per_stream=True), torch.randn(5, 4)
    gmm.log_weights.data = torch.randn(4, 3, 2).log_softmax(1)
    scores = torch.distributions.Normal(gmm.means, 1).log_prob(features[:, None, None]).unflatten(-1, (2, 2)).sum(-1)
    assert_close(gmm.union(features, 1), enumerate_union((scores + gmm.log_weights).logsumexp(-2), 1))


def test_a_head_keeps_its_streams_apart():
    head, features = nn.MultiStreamHead([torch.nn.Linear(size, 4) for size in (2, 3)], [2, 3]), torch.randn(6, 5)
    changed = head(features) != head(features + torch.tensor([9, 9, 0, 0, 0]))
    assert changed.all(0).all(0).tolist() == changed.any(0).any(0).tolist() == [True, False]
    assert_close(head(features).logsumexp(-2), torch.zeros(6, 2))


def test_stream_dropout_flattens_whole_streams_in_training_and_keeps_one():
    scores = torch.randn(2000, 2, 4, 5)
    for p, share in ((0.3, 0.3), (1, 0.8)):
        flat = nn.StreamDropout(p)(scores).flatten(1, 2).std(1) == 0
        assert flat.float().mean() == pytest.approx(share, abs=0.02)
        assert not flat.all(-1).any()
    assert nn.StreamDropout(1).eval()(scores) is scores
