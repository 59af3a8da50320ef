"""The fused marginal union, through the layer, against enumeration and against the float64 recursion."""

import math

import pytest
import torch

from tests.helpers import (
    INF,
    assert_close,
    assert_same_with_gradients,
    enumerate_gmm_union,
    enumerate_union,
    random_gmm,
)
from union_torch import nn


def unite(backend, scores, background, mask=None):
    scores, background, mask = (
        None if part is None else part.to(backend.device) for part in (scores, background, mask)
    )
    found = nn.MarginalUnion(backend=backend.name).with_orders(scores, mask, background=background)
    return type(found)(*(part.cpu() for part in found))


def in_gaussians(backend, streams, *tensors):
    features, means, log_variances, log_weights, background, *mask = (part.to(backend.device) for part in tensors)
    evidence = nn.Mixtures(means, log_variances, log_weights[..., None], streams, backend.name).evidence(features)
    found = nn.MarginalUnion().with_orders(evidence, *mask, background=background)
    return type(found)(*(part.cpu() for part in found))


def weighted(union):
    streams = union.shape[-1]
    return union - torch.tensor([math.log(streams * math.comb(streams, order)) for order in range(streams)]).double()


def by_recursion(scores):
    union = torch.nn.functional.pad(torch.zeros_like(scores[..., :1]), (0, scores.shape[-1]), value=-1e30).double()
    for score in scores.double().split(1, -1):
        union = (union + score).logaddexp(union.roll(1, -1).index_fill(-1, torch.tensor([0]), -1e30))
    return weighted(union[..., :-1])


@pytest.mark.parametrize("streams", [1, 3, 8, 17, 100])
def test_values_gradients_and_orders_at_every_scale(backend, streams):
    scales, shifts = torch.tensor([[0.3, 3, 30, 2000, 3, 3], [0, 0, 0, 0, -3000, 900]])[..., None, None]
    scores, background = torch.randn(6, 19, streams) * scales + shifts, torch.randn(6, streams).round()
    scores = (scores * 64).round() / 64  # So that subtracting the background rounds nothing.

    def terms(scores, background):
        ratios = scores - background[:, None]
        return weighted(enumerate_union(ratios, streams - 1)) if streams <= 8 else by_recursion(ratios)

    tolerance = 1e-3 if backend.name == "reference" else 1e-4  # Its recursion rounds logs of thousands of nats.
    inputs = [scores, background]
    assert_same_with_gradients(
        lambda *x: unite(backend, *x).scores, lambda *x: terms(*x).logsumexp(-1), inputs, tolerance
    )
    expected, orders = terms(scores, background), unite(backend, scores, background).orders
    assert_close(expected.gather(-1, orders[..., None])[..., 0], expected.amax(-1))


@pytest.mark.parametrize("streams", [3, 17])
def test_absent_and_impossible_streams(backend, streams):
    scores, background, mask = 2 * torch.randn(9, 2, streams), torch.randn(9, streams), torch.rand(9, streams) < 0.6
    mask[0], mask[1], scores[1::2, 0, 1] = False, True, -INF

    def one_by_one(scores, background):
        rows = [(row - own)[:, kept].clamp_min(-1e5) for row, own, kept in zip(scores, background, mask, strict=True)]
        found = torch.stack([by_recursion(row).logsumexp(-1) if row.numel() else torch.zeros(2) for row in rows])
        return found.where(found > -1e4, -INF)

    assert_same_with_gradients(lambda *x: unite(backend, *x, mask).scores, one_by_one, [scores, background])
    assert (unite(backend, scores, background, mask).orders < mask.sum(-1, keepdim=True).clamp_min(1)).all()


def test_nan_leaves_its_stream_out_and_nothing_possible_is_impossible(backend):
    scores = torch.randn(2, 3, 3)
    scores[0, 0, 1], scores[1, 2] = math.nan, -INF
    found = unite(backend, scores.requires_grad_(), torch.zeros(3)).scores
    assert_close(found[0], unite(backend, scores[0, :, ::2], torch.zeros(2)).scores)
    assert found[1, 2] == -INF
    (gradient,) = torch.autograd.grad(found, scores, torch.ones(2, 3))
    assert gradient[1].isfinite().all()
    assert not gradient[1, 2].any()


@pytest.mark.parametrize("streams", [[2, 1, 3], [1] * 17, [36, 36], [1] * 11], ids=len)
@pytest.mark.parametrize("background", [-3, -60, 200], ids=["usual", "overflow", "underflow"])
def test_inside_gaussians(backend, streams, background):
    def terms(features, means, log_variances, log_weights, background):
        scores = torch.distributions.Normal(means.double(), (log_variances / 2).exp()).log_prob(
            features[:, :, None, None].transpose(0, 1)
        )
        scores = torch.stack([part.sum(-1) for part in scores.transpose(0, 1).split(streams, -1)], -1)
        return (by_recursion(scores - background[:, :, None, None]) + log_weights[..., None]).logsumexp(-2)

    means, log_variances, log_weights = random_gmm(2 - backend.interpreted, 2, sum(streams), batch=(2,))
    offsets = background + torch.randn(2, 5, len(streams))
    inputs = [torch.randn(2, 5, sum(streams)), means, log_variances[0], log_weights[0], offsets]
    assert_same_with_gradients(
        lambda *x: in_gaussians(backend, streams, *x).scores, lambda *x: terms(*x).logsumexp(-1), inputs, 3e-4
    )
    assert torch.equal(in_gaussians(backend, streams, *inputs).orders, terms(*inputs).argmax(-1))


def test_gaussians_with_a_mask_tiny_weights_and_nan(backend):
    features, (means, log_variances, log_weights) = torch.randn(4, 6), random_gmm(2, 2, 6)
    means[0, 0], log_weights[0, 1], log_weights[1, 0] = 9, -70, -INF  # The light Gaussian is the one that matters.
    mask, background, kept = torch.tensor([True, False, True]), torch.full((3,), -45.0), [0, 1, 3, 4, 5]

    def without(*inputs):
        union = enumerate_gmm_union(*(part[..., kept] for part in inputs[:3]), inputs[3], [2, 3], 1, background[:2])
        return weighted(union).logsumexp(-1)

    inputs = [features, means, log_variances, log_weights]
    assert_same_with_gradients(
        lambda *x: in_gaussians(backend, [2, 1, 3], *x, background, mask).scores, without, inputs
    )
    expected = without(*(part.double() for part in inputs))
    features[:, 2] = math.nan
    assert_close(in_gaussians(backend, [2, 1, 3], *inputs, background).scores, expected)
