"""What an HMM computes from given parameters, and how its union treats faults."""

import copy
import itertools
import math

import numpy as np
import pytest
import torch

from tests.helpers import assert_close, enumerate_paths, needed
from union_torch import nn

STREAMS = [2, 3, 2, 3]


def known_hmm(states=4, gaussians=1, apart=2.0, stay=4.0, **options):
    hmm = nn.HMM(states, STREAMS, gaussians, **options).requires_grad_(False)
    hmm.gmm.means *= apart
    hmm.gmm.log_variances += 0.4 * torch.randn_like(hmm.gmm.means)
    hmm.gmm.log_weights += 0.4 * torch.randn_like(hmm.gmm.log_weights)
    hmm.start_logits += torch.randn(states)
    hmm.transition_logits += torch.randn(states, states) / 2 + stay * torch.eye(states)
    return hmm


def draw(hmm, count, frames):
    return tuple(map(torch.stack, zip(*(hmm.sample(frames) for _ in range(count)), strict=True)))


def as_hmmlearn(hmm, **options):
    peers, model = needed("hmmlearn.hmm"), hmm.gmm.mixtures()
    means, variances = model.means.double().numpy(), model.log_variances.double().exp().numpy()
    if means.shape[1] == 1:
        peer = peers.GaussianHMM(hmm.states, init_params="", covars_prior=0, **options)
        peer.means_, peer.covars_ = means[:, 0], variances[:, 0]
    else:
        peer = peers.GMMHMM(hmm.states, means.shape[1], init_params="", **options)
        peer.means_, peer.covars_ = means, variances
        peer.weights_ = model.log_weights[..., 0].double().softmax(1).numpy()
    peer.startprob_ = hmm.log_start.double().softmax(0).numpy()
    peer.transmat_ = hmm.log_transitions.double().softmax(1).numpy()
    return peer


@pytest.mark.parametrize(
    ("states", "gaussians", "topology"), [(4, 1, "full"), (19, 3, "full"), (4, 2, "left-to-right")]
)
def test_the_product_gives_hmmlearns_likelihoods_posteriors_and_paths(states, gaussians, topology):
    hmm = known_hmm(states, gaussians, apart=0.5, union=False, topology=topology)
    peer, sequences = as_hmmlearn(hmm), [hmm.sample(frames).features for frames in (60, 1, 300)]
    best, posteriors = hmm.decode(sequences), hmm.posteriors(sequences)
    for item, sequence in enumerate(one.double().numpy() for one in sequences):
        score, path = peer.decode(sequence)
        assert_close(hmm(sequences)[item], peer.score(sequence))
        assert_close(best.scores[item], score)
        assert best.paths[item].tolist() == [*path, *[-1] * (300 - len(path))]
        assert_close(posteriors[item, : len(path)], peer.predict_proba(sequence))


def test_the_union_is_the_sum_over_every_subset_and_every_path():
    hmm = known_hmm(3, 2, apart=1.0).double()
    hmm.costs.frame.copy_(torch.tensor([4.0, 2, 3, 1]))
    features = hmm.sample(4).features
    features[2, :2] += 9
    model = hmm.gmm.mixtures()

    def by_stream(density):
        return torch.stack([part.sum(-1) for part in density.split(STREAMS, -1)], -1)

    clean = by_stream(
        torch.distributions.Normal(model.means, (model.log_variances / 2).exp()).log_prob(features[:, None, None])
    )
    mean, variance = hmm.gmm.moments()
    wild = by_stream(torch.distributions.StudentT(3, mean, variance.sqrt()).log_prob(features))
    stale = (clean + model.log_weights).logsumexp((1, 2)) - math.log(3)
    corrupt = (wild.logaddexp(stale) - math.log(2))[:, None, None] + (-hmm.costs.frame).sigmoid().log()
    subsets = torch.tensor(list(itertools.product([False, True], repeat=4)))[:, None, None, None]
    joint = torch.where(subsets, clean + hmm.costs.frame.sigmoid().log(), corrupt).sum(-1) + model.log_weights[..., 0]
    emissions = joint.logsumexp((0, 3))
    paths, scores = enumerate_paths(emissions, hmm.log_start, hmm.log_transitions, torch.zeros(3))
    posteriors = (torch.nn.functional.one_hot(paths) * scores.softmax(0)[:, None, None]).sum(0)
    trust = torch.einsum(
        "ktsg,kn,ts->tn", (joint - emissions[..., None]).exp(), subsets.flatten(1).double(), posteriors
    )
    best = hmm.decode(features)
    assert_close(hmm(features), scores.logsumexp(0), 1e-8)
    assert_close(hmm.posteriors(features), posteriors, 1e-8)
    assert best.paths.tolist() == paths[scores.argmax()].tolist()
    assert_close(best.trust, trust, 1e-8)
    assert best.trust[2, 0] < 0.01


def test_samples_follow_the_start_the_transitions_and_the_gaussians():
    hmm = known_hmm(3, 2, stay=1.0)
    features, states = hmm.sample(30_000)
    moves = (3 * states[:-1] + states[1:]).bincount().view(3, 3)
    assert_close(moves / moves.sum(1, keepdim=True), hmm.log_transitions.exp(), 0.03)
    assert_close(features[states == 1].mean(0), hmm.gmm.mixtures().collapsed().means[1, 0], 0.15)
    assert nn.HMM(3, [1], topology="left-to-right").sample(50).states.unique_consecutive().tolist() == [0, 1, 2]
    assert hmm.sample(0).features.shape == (0, 10)
    assert torch.equal(*(hmm.sample(9, generator=torch.Generator().manual_seed(1)).features for _ in range(2)))


@pytest.fixture(scope="module")
def fitted():
    """A fitted model, and new sequences with their states."""
    torch.manual_seed(3)
    truth = known_hmm(5, apart=1.5)
    return nn.HMM(5, STREAMS).fit(*draw(truth, 30, 150)), *draw(truth, 12, 150)


def right(paths, states):
    return float((paths == states).float().mean())


def by_product(hmm, features):
    product = nn.HMM(5, STREAMS, union=False)
    product.load_state_dict(hmm.state_dict())
    return product.decode(features).paths


def test_clean_data_loses_next_to_nothing(fitted):
    hmm, features, states = fitted
    best = hmm.decode(features)
    assert right(best.paths, states) > right(by_product(hmm, features), states) - 0.003
    assert (best.trust > 0.5).float().mean() > 0.995


FAULTS = {
    "stuck": lambda x: x[:, :1].expand_as(x),
    "dead": lambda x: torch.full_like(x, -9999),
    "noisy": lambda x: x + 10 * torch.randn_like(x),
    "amplified": lambda x: 8 * x,
    "stale": lambda x: x.roll(1, 0),
    "largest float": lambda x: 3e38 * x.sign(),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("span", [slice(None), slice(50, 100)], ids=["throughout", "for a while"])
def test_a_failed_stream_is_found_and_costs_what_its_absence_does(fitted, fault, span):
    hmm, features, states = fitted
    spoiled, told = features.clone(), features.clone()
    spoiled[:, span, 2:5], told[:, span, 2:5] = FAULTS[fault](features[:, span, 2:5]), math.nan
    best = hmm.decode(spoiled)
    assert right(best.paths, states) > right(by_product(hmm, told), states) - 0.01
    assert best.trust[:, span, 1].mean() < (0.5 if fault == "stale" else 0.05)  # A stale one often agrees.
    assert best.trust[..., [0, 2, 3]].mean() > 0.97
    assert span.start is None or best.trust[:, 110:, 1].mean() > 0.97
    assert hmm(spoiled).isfinite().all()


def test_a_shift_that_all_the_streams_share_drops_none_for_good(fitted):
    hmm, features, states = fitted
    shifted = features + 0.9 * torch.randn(12, 1, 10)
    assert right(hmm.decode(shifted).paths, states) > right(by_product(hmm, shifted), states) - 0.015


def test_a_new_sitting_of_many_sharp_sensors_is_read_as_the_product_reads_it():
    """Each sequence has one state. With no wider Gaussians, the few sensors that fit would outvote the rest."""
    means = 1.3 * torch.randn(8, 8).repeat_interleave(2, 1)
    states = torch.randint(8, (400, 1)).expand(-1, 20)
    features = means[states] + 0.4 * torch.randn(400, 1, 16) + 0.35 * torch.randn(400, 20, 16)
    hmm = nn.HMM(8, [2] * 8).fit(features, states)
    moved = features + 0.8 * torch.randn(400, 1, 8).repeat_interleave(2, 2)
    found = right(hmm.decode(moved).paths, states)
    hmm.costs.usual_misfit += 100
    narrow = right(hmm.decode(moved).paths, states)
    hmm.union = False
    assert found > right(hmm.decode(moved).paths, states) - 0.03 > narrow


def test_a_fitted_model_has_true_gradients_while_it_drops_and_widens(fitted):
    hmm = copy.deepcopy(fitted[0]).double()
    features = fitted[1][:2, :20].double() + 1.5 * torch.randn(2, 1, 10)
    features[..., :2] += 40
    assert not hmm.decode(features).trust[..., 0].any()
    assert torch.autograd.gradcheck(
        lambda x, *_: hmm(x), (features.requires_grad_(), *hmm.parameters()), fast_mode=True
    )


def test_a_frame_that_is_repeated_whole_is_no_fault(fitted):
    hmm, features, _ = fitted
    assert hmm.decode(features.repeat_interleave(2, 1)).trust.mean() > 0.98


@pytest.mark.parametrize("union", [False, True])
def test_a_missing_stream_or_feature_is_as_if_the_model_had_none(union):
    hmm, smaller = known_hmm(union=union), nn.HMM(4, [2, 2, 3], union=union)
    kept = [0, 1, 2, 4, 7, 8, 9]
    state = {name: value for name, value in hmm.state_dict().items() if "costs" not in name and "extra" not in name}
    state |= {name: state[name][..., kept] for name in ("gmm.means", "gmm.log_variances")}
    smaller.load_state_dict(state, strict=False)
    features = hmm.sample(40).features
    gaps = torch.full_like(features, math.nan)
    gaps[:, kept] = features[:, kept]
    assert_close(hmm(gaps.requires_grad_()), smaller(features[:, kept]).detach())
    assert torch.autograd.grad(hmm(gaps), gaps)[0].isfinite().all()
    assert not hmm.decode(gaps).trust[:, 2].any()
    assert_close(hmm(gaps * math.nan), 0)


def test_padding_lists_arrays_and_single_sequences_agree(fitted):
    hmm, features, _ = fitted
    lengths = [150, 0, 1, 77]
    sequences = [one[:length] for one, length in zip(features, lengths, strict=False)]
    padded = torch.nn.utils.rnn.pad_sequence(sequences, True, math.inf)
    best = hmm.decode(padded, lengths)
    assert torch.equal(hmm.decode([one.double().numpy() for one in sequences]).paths, best.paths)
    for item, sequence in enumerate(sequences):
        alone = hmm.decode(sequence)
        assert torch.equal(alone.paths, best.paths[item, : len(sequence)])
        assert_close(best.trust[item], torch.nn.functional.pad(alone.trust, (0, 0, 0, 150 - len(sequence))))
        assert_close(hmm(sequence), hmm(padded, torch.tensor(lengths))[item].detach())
    assert hmm(features[:0]).shape == (0,)
    assert hmm.decode(features[:0]).trust.shape == (0, 150, 4)


def test_chunks_of_one_frame_are_exact_filtering():
    hmm = known_hmm(apart=0.5, union=False)
    features, state, found = hmm.sample(25).features, None, []
    for frame in features.split(1):
        paths, _, _, state = hmm.decode(frame, state=state)
        found += paths.tolist()
    assert found == [int(hmm.posteriors(features[: frame + 1])[-1].argmax()) for frame in range(25)]


@pytest.mark.parametrize("size", [1, 7])
@pytest.mark.parametrize("fault", ["stuck", "stale"])
def test_a_live_sequence_keeps_its_faults_in_mind_from_chunk_to_chunk(fitted, size, fault):
    hmm, features, states = fitted
    spoiled, state, chunks = features[:, :70].clone(), None, []
    spoiled[..., 2:5] = FAULTS[fault](spoiled[..., 2:5])
    for chunk in (*spoiled[:, :35].split(size, 1), spoiled[:, :0], *spoiled[:, 35:].split(size, 1)):
        chunks.append(hmm.decode(chunk, state=state))
        state = chunks[-1].state
    assert right(torch.cat([chunk.paths for chunk in chunks], 1), states[:, :70]) > 0.97
    assert torch.cat([chunk.trust for chunk in chunks], 1)[:, 10:, 1].mean() < (0.3 if fault == "stale" else 0.01)
    assert [part.shape for part in state] == [part.shape for part in chunks[0].state]


def test_a_networks_scores_take_the_place_of_gaussians(fitted):
    gaussians, features, states = fitted
    scores = gaussians.gmm.evidence(features).per_stream().detach()
    hmm = nn.HMM(5).fit(scores, states)
    moves = (5 * states[:, :-1] + states[:, 1:]).flatten().bincount(minlength=25).view(5, 5)
    assert_close(hmm.log_transitions.exp(), moves / moves.sum(1, keepdim=True))
    assert_close(nn.HMM(5).fit(scores).log_transitions.exp(), hmm.log_transitions.exp().detach(), 0.01)
    assert right(hmm.decode(scores.sum(-1)).paths, states) > 0.99
    scores[..., 1] = 5 * scores[..., 1].roll(1, 0)
    scores[:, 3, 2, 0] = -math.inf
    best = hmm.decode(scores)
    assert right(best.paths, states) > 0.97 > 0.7 > right(hmm.decode(scores.sum(-1)).paths, states)
    assert best.trust[..., 1].mean() < 0.3
    assert torch.autograd.grad(hmm(scores.requires_grad_()).sum(), scores)[0].isfinite().all()


def test_one_stream_of_scores_is_taken_as_it_is():
    hmm, scores = nn.HMM(3, topology="left-to-right"), 20 * torch.randn(6, 3)
    _, expected = enumerate_paths(scores, hmm.log_start, hmm.log_transitions, torch.zeros(3))
    assert_close(hmm(scores), expected.logsumexp(0).detach())


def test_gradient_steps_raise_the_likelihood_and_keep_the_topology():
    features, _ = draw(known_hmm(topology="left-to-right"), 4, 30)
    hmm = nn.HMM(4, STREAMS, topology="left-to-right")
    optimizer, before = torch.optim.SGD(hmm.parameters(), 1e-3, weight_decay=0.1), hmm(features).sum()
    for _ in range(5):
        optimizer.zero_grad()
        (-hmm(features).sum()).backward()
        optimizer.step()
    assert hmm(features).sum() > before + 10
    assert torch.equal(hmm.log_transitions.isfinite(), torch.ones(4, 4).triu().tril(1).bool())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: nn.HMM(0, [2]), "one state or more"),
        (lambda: nn.HMM(3, 6), "a list of sizes"),
        (lambda: nn.HMM(3, gaussians=2), "need streams"),
        (lambda: nn.HMM(3, [2], topology="bakis"), "unknown topology"),
        (lambda: nn.HMM(2, [2], topology=[[1, 1], [0, 0]]), "a move in each row"),
        (lambda: nn.HMM(3, [2])(torch.zeros(2, 5, 4)), "streams add up to 2"),
        (lambda: nn.HMM(3)(torch.zeros(2, 5, 4)), "sizes of their streams"),
        (lambda: nn.HMM(3, [2])(torch.zeros(2, 5, 2), [5, 6]), "between 0 and 5"),
        (lambda: nn.HMM(3, [2])(np.array([["a", "b"]])), "must be numbers"),
        (lambda: nn.HMM(3).sample(4), "with Gaussians"),
        (
            lambda: (hmm := nn.HMM(3, [2])).decode(torch.zeros(2, 5, 2), state=hmm.decode(torch.zeros(5, 2)).state),
            "of 1 seq",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
