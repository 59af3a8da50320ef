import math

import pytest
import torch

import union_torch.functional as F
from tests.helpers import INF, assert_close, assert_same_with_gradients, enumerate_union


@pytest.mark.parametrize(
    ("streams", "max_order"), [(1, 0), (2, 1), (3, 2), (7, 1), (10, 5), (12, 6), (12, 11), (18, 3)]
)
def test_values_and_gradients_match_enumeration(backend, streams, max_order):
    scores = torch.randn(3, 13, streams) * torch.tensor([0.1, 3, 30])[:, None, None]
    assert_same_with_gradients(
        lambda x: backend.log_union(x, max_order), lambda x: enumerate_union(x, max_order), [scores]
    )


@pytest.mark.parametrize(("streams", "max_order"), [(10, 5), (18, 3)])
def test_streams_10000_nats_apart(backend, streams, max_order):
    scores = torch.randn(20, streams) - 10_000 * torch.randint(3, (20, streams)) * (torch.rand(20, streams) < 0.2)
    assert_same_with_gradients(
        lambda x: backend.log_union(x, max_order), lambda x: enumerate_union(x, max_order), [scores], 2e-3
    )


@pytest.mark.parametrize(("streams", "max_order"), [(10, 5), (150, 75)])
def test_equal_streams_count_the_subsets_even_beyond_float32(backend, streams, max_order):
    if backend.interpreted:
        streams, max_order = min(streams, 24), min(max_order, 12)
    scores = torch.zeros(streams, requires_grad=True)
    union = backend.log_union(scores, max_order)
    assert_close(union, [math.log(math.comb(streams, order)) for order in range(max_order + 1)])
    union[-1].backward()
    assert_close(scores.grad, torch.full((streams,), 1 - max_order / streams))


@pytest.mark.parametrize("clean", [1, 16])
def test_impossible_streams_are_dropped_without_nan(backend, clean):
    scores = torch.tensor([-INF, -INF] + [2.0] * clean, requires_grad=True)
    union = backend.log_union(scores, 2)
    assert union.tolist() == [-INF, -INF, 2 * clean]
    assert torch.autograd.grad(union, scores, torch.ones(3))[0].tolist() == [0, 0] + [1] * clean


@pytest.mark.parametrize(("streams", "max_order"), [(3, 2), (18, 3)])
def test_nan_spoils_its_own_row_only(backend, streams, max_order):
    scores = torch.randn(streams + 1, streams)
    scores.diagonal().fill_(math.nan)
    union = backend.log_union(scores, max_order)
    assert union[:-1].isnan().all()
    assert_close(union[-1], enumerate_union(scores[-1], max_order))


def test_transposed_expanded_and_empty_tensors(backend):
    for scores in (
        torch.randn(3, 40).T,
        torch.randn(3).expand(5, 3),
        torch.randn(9, 6)[::2, ::2],
        torch.randn(2, 0, 3),
    ):
        before = scores.clone()
        assert_same_with_gradients(lambda x: backend.log_union(x, 2), lambda x: enumerate_union(x, 2), [scores])
        assert torch.equal(scores, before)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_is_computed_in_float32(backend, dtype):
    scores = (torch.randn(8, 3) * 100).to(dtype)
    with torch.autocast(backend.device, dtype):
        under_autocast = backend.log_union(scores.float(), 2)
    for union in (backend.log_union(scores, 2), under_autocast):
        assert union.dtype == torch.float32
        assert_close(union, enumerate_union(scores, 2))


@pytest.mark.parametrize(
    ("scores", "max_order", "error", "message"),
    [
        (torch.zeros(2, 3), 3, ValueError, "below the number of streams, 3; got 3"),
        (torch.zeros(2, 3), -1, ValueError, "at least 0"),
        (torch.zeros(()), 0, ValueError, "number of streams, 0"),
        (torch.zeros(3, dtype=torch.long), 1, TypeError, "floating-point tensor, not torch.int64"),
    ],
)
def test_bad_arguments_are_named(scores, max_order, error, message):
    with pytest.raises(error, match=message):
        F.log_union(scores, max_order)


def test_posterior_union_follows_equations_4_and_7():
    union, prior = torch.randn(5, 4, 3) * 3, torch.rand(4)
    joint = union.double().exp() * prior[:, None]
    best, orders = (joint / joint.sum(-2, keepdim=True)).max(-1)
    result = F.posterior_union(union, prior.log())
    assert_close(result.scores, best.log())
    assert torch.equal(result.orders, orders)


def test_posterior_union_passes_over_an_order_at_which_every_class_is_impossible():
    union = torch.tensor([[-INF, 0.0], [-INF, math.log(3)]], requires_grad=True)
    scores, orders = F.posterior_union(union)
    assert_close(scores.exp(), [0.25, 0.75])
    assert orders.tolist() == [1, 1]
    assert_close(torch.autograd.grad(scores[0], union)[0], [[0, 0.75], [0, -0.75]])
