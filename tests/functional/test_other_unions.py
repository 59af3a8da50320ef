import itertools
import math

import pytest
import torch
from scipy import stats

import union_torch.functional as F
from tests.helpers import assert_close, enumerate_union


def test_the_exact_union_probability_sums_every_outcome_but_none():
    probabilities = torch.rand(5, 4, dtype=torch.float64)
    outcomes = torch.tensor(list(itertools.product([False, True], repeat=4)))[1:, None]
    assert_close(
        F.union_probability(probabilities), torch.where(outcomes, probabilities, 1 - probabilities).prod(-1).sum(0)
    )
    assert F.union_probability(torch.tensor([1e-20, 2e-20])) == pytest.approx(3e-20, abs=0)
    with pytest.raises(ValueError, match="between 0 and 1"):
        F.union_probability(torch.tensor([0.5, 1.5]))


def test_the_marginal_union_is_a_prior_weighted_mean_over_subsets():
    union, prior = enumerate_union(torch.randn(3, 2, 5), 3), torch.randn(4, dtype=torch.float64)
    terms = union + prior.log_softmax(0) - torch.tensor([math.comb(5, order) for order in range(4)]).log()
    scores, orders = F.marginal_union(union, 5, prior)
    assert_close(scores, terms.logsumexp(-1))
    assert torch.equal(orders, terms.argmax(-1))


@pytest.mark.parametrize(
    ("settings", "shapes"),
    [({}, [(10, 2), (5, 1), (1, 0)]), ({"segments": 10, "relative_order": 0.3}, [(10, 3), (10, 3), (2, 1)])],
)
def test_the_segment_union_matches_enumeration_for_each_length(settings, shapes):
    scores, lengths = torch.randn(3, 100, 4), [100, 50, 2]
    padded = scores.masked_fill(torch.arange(100)[:, None] >= torch.tensor(lengths)[:, None, None], math.nan)
    found = F.segment_union(padded, torch.tensor(lengths), **settings)
    for item, (segments, order) in enumerate(shapes):
        sums = scores[item, : lengths[item]].view(segments, -1, 4).sum(1)
        assert_close(found[item], enumerate_union(sums.T, order)[:, order])


def test_the_background_is_a_student_t_mixed_with_a_gaussian_of_the_sequence():
    features = torch.cat([5 + 2 * torch.randn(1, 20_000, 1), torch.full((1, 9, 1), math.nan)], 1).double()
    found = F.utterance_background(features, torch.tensor([20_000]), torch.ones(1), torch.full((1,), 9.0), [1])
    values = features[0, :20_000, 0].numpy()
    expected = (stats.t.pdf(values, 3, 1, 3) + stats.norm.pdf(values, values.mean(), values.std())) / 2
    assert_close(found[0, :20_000, 0].exp(), expected, 1e-3)


def test_reliability_finds_the_stream_that_is_corrupt_in_each_sequence():
    truth = torch.randint(4, (2, 200))
    ratios = (6.0 * torch.eye(4)[truth] - 4)[..., None].repeat(1, 1, 1, 3)
    ratios[0, ..., 1], ratios[1, ..., 2] = -30, -30
    clean = F.stream_reliability(ratios).sigmoid()[:, 0]
    assert (clean > 0.5).tolist() == [[True, False, True], [True, True, False]]


def test_with_a_background_the_segment_union_averages_over_the_orders_up_to_its_share():
    scores, background = torch.randn(2, 100, 3), torch.randn(2, 100)
    found = F.segment_union(scores, torch.tensor([100, 50]), background=background)
    for item, (segments, order) in enumerate([(10, 2), (5, 1)]):
        own, corrupt = (
            part[item, : 10 * segments].view(segments, 10, -1).sum(1).double() for part in (scores, background)
        )
        terms = [
            own.sum(0) + (corrupt - own)[list(dropped)].sum(0) - math.log(math.comb(segments, size) * (order + 1))
            for size in range(order + 1)
            for dropped in itertools.combinations(range(segments), size)
        ]
        assert_close(found[item], torch.stack(terms).logsumexp(0))


@pytest.mark.parametrize("order", range(5))
def test_the_exact_union_adds_up_every_outcome_with_few_enough_failures(backend, order):
    chances = torch.rand(7, 5).double() ** 4
    outcomes = torch.cartesian_prod(*[torch.tensor([False, True])] * 5)
    each = torch.where(outcomes, chances[:, None], 1 - chances[:, None]).prod(-1)
    found = backend.exact_union(chances.log(), order)
    assert_close(found, each[:, (~outcomes).sum(1) <= order].sum(1).log())
    if order == 4:
        assert_close(found, F.union_probability(chances).log())
