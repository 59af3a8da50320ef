"""Each union layer gives the gradient of what it computes."""

import math

import pytest
import torch
from torch.autograd import gradcheck

from tests.helpers import assert_close
from union_torch import nn
from union_torch.functional.union import class_average

AVERAGING = {
    "marginal": nn.MarginalUnion,
    "limited": lambda **settings: nn.MarginalUnion(1, **settings),
    "adaptive": nn.AdaptiveUnion,
    "learned": lambda **settings: nn.LearnedUnion(3, **settings),
    "full-combination": nn.FullCombination,
}
averaging = pytest.mark.parametrize("make", AVERAGING.values(), ids=AVERAGING)


@averaging
def test_raw_logits_on_every_back_end(backend, make):
    logits = (3 * torch.randn(2, 3, 4, 3) + 5 * torch.randn(2, 3, 1, 3)).to(backend.device, torch.float64)
    layer = make(backend=backend.name).to(logits)
    assert gradcheck(layer, logits.requires_grad_(), fast_mode=backend.interpreted)
    # A constant on one stream's logits changes nothing, so no gradient may point that way.
    (gradient,) = torch.autograd.grad(layer(logits)[..., 0].sum(), logits)
    assert_close(gradient.sum(-2).cpu(), torch.zeros(2, 3, 3))


@averaging
@pytest.mark.parametrize("backend", ["reference", "cpu"], indirect=True)
@pytest.mark.parametrize("per_stream", [False, True])
def test_through_gaussians(backend, make, per_stream):
    def united(features, means, log_variances, log_weights):
        mixtures = nn.Mixtures(means, log_variances, log_weights.log_softmax(1), [2, 1, 1], backend.name)
        return make(backend=backend.name).double()(mixtures.evidence(features))

    shapes = (1, 3, 4), (3, 2, 4), (3, 2, 4), (3, 2, 3 if per_stream else 1)
    assert gradcheck(united, [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes])


@pytest.mark.parametrize("backend", ["reference", "cpu"], indirect=True)
@pytest.mark.parametrize("shape", [(1, 1), (3, 37, 5), (2, 2, 16, 40), (0, 4, 2)])
def test_the_class_average_is_that_of_float64(backend, shape):
    scores = (30 * torch.randn(shape) - 500).masked_fill(torch.rand(shape) < 0.2, -math.inf).requires_grad_()
    scores.data[..., 0, :] = -500
    found, expected = class_average(scores, backend.name), scores.double().logsumexp(-2) - math.log(shape[-2])
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(average.sum(), scores)[0] for average in (found, expected)))
    backend.log_union(torch.zeros(1), 0)  # The reference of the average is no kernel.


@pytest.mark.parametrize("name", ["reference", "cpu"])
def test_a_stream_without_a_finite_average_spoils_no_other(name):
    scores = torch.tensor([[0.0, -math.inf, math.nan, math.inf], [0.0, -math.inf, 0.0, 0.0]], requires_grad=True)
    average = class_average(scores, name)
    assert_close(average, [0, *[-math.log(2)] * 3])
    assert_close(torch.autograd.grad(average.sum(), scores)[0][:, :2], [[0.5, 0], [0.5, 0]])


@pytest.mark.parametrize("backend", ["cpu"], indirect=True)
def test_the_operators_of_the_marginal_union_pass_opcheck(backend):
    scores = torch.randn(2, 3, 5, 4, requires_grad=True)
    operators = torch.ops.union_torch
    torch.library.opcheck(operators.class_total, [scores.mT])
    torch.library.opcheck(operators.marginal_union, [scores, torch.randn(2, 3, 4), torch.full((2, 3), 4.0), "cpu"])
