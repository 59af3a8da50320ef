import pytest
import torch

from tests.helpers import assert_close, enumerate_union
from union_torch.nn import ConditionalUnion, DiagonalGMM, PosteriorUnion, Product

LAYERS = [Product(), ConditionalUnion(2), PosteriorUnion(2)]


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
