import math

import numpy as np
import pytest
import torch
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import assert_close
from tests.nn.test_hmm import STREAMS, as_hmmlearn, draw, known_hmm, right
from union_torch import nn
from union_torch.nn.fitting import baum_welch, sequences


def renamed(paths, states):
    """The share that is right, if each true state is given the name that it most often got, and no two share one."""
    names = torch.stack([paths[states == state].mode().values for state in states.unique()])
    return right(paths, names[states]) if len(names.unique()) == len(names) else 0.0


@pytest.mark.parametrize(
    ("gaussians", "dtype", "tolerance"), [(1, torch.float64, 1e-9), (1, torch.float32, 1e-4), (2, torch.float64, 1e-9)]
)
def test_one_step_is_hmmlearns(gaussians, dtype, tolerance):
    hmm = known_hmm(4, gaussians, apart=0.5).to(dtype)
    data = [hmm.sample(frames).features for frames in range(5, 300, 20)]
    peer, old_means = as_hmmlearn(hmm, n_iter=1), hmm.gmm.means.double().clone()
    peer.fit(torch.cat(data).double().numpy(), [len(one) for one in data])
    hmm.fit(data, iterations=1, warm_start=True)
    assert_close(torch.tensor(hmm.history), [peer.monitor_.history[0] / sum(map(len, data))], tolerance)
    assert_close(hmm.log_start.exp(), peer.startprob_, tolerance)
    assert_close(hmm.log_transitions.exp(), peer.transmat_, tolerance)
    assert_close(hmm.gmm.means.squeeze(1), peer.means_, tolerance)
    if gaussians == 1:
        assert_close(hmm.gmm.log_variances[:, 0].exp(), np.diagonal(peer.covars_, axis1=1, axis2=2).copy(), tolerance)
    else:  # hmmlearn's mixtures take their variances about the old means.
        assert_close(hmm.gmm.log_variances.exp() + (hmm.gmm.means - old_means).square(), peer.covars_, tolerance)
        assert_close(hmm.gmm.log_weights.exp(), peer.weights_, tolerance)


@pytest.mark.parametrize("seed", range(6))
def test_states_are_recovered_without_labels_in_any_units(seed):
    torch.manual_seed(seed)
    truth = known_hmm(3 + seed, apart=1.5, stay=seed)
    features, states = draw(truth, 20, 150)
    features = (features + 1000) * torch.logspace(-6, 6, 10)
    hmm = nn.HMM(3 + seed, STREAMS).fit(features)
    assert renamed(hmm.decode(features).paths, states) > 0.95
    assert len(hmm.history) < 100
    assert (np.diff(hmm.history) > -1e-4).all()


def test_three_symmetric_states_part_on_three_plain_clusters():
    states = torch.randint(3, (10, 50))
    hmm = nn.HMM(3, [1]).fit([8.0 * one + torch.randn(50) for one in states])
    assert_close(hmm.gmm.means.flatten().sort().values, [0, 8, 16], 0.3)


def test_every_form_of_the_data_gives_the_same_model_and_leaves_torchs_generator_alone(monkeypatch):
    monkeypatch.setattr(sequences, "most_frames", lambda _: 256)
    truth = known_hmm()
    data, labels = map(list, zip(*(truth.sample(frames) for frames in (90, 7, 120, 64, 1, 0, 200)), strict=True))
    labels[0][40:] = -1
    lengths = torch.tensor([len(one) for one in data])
    padded, padded_labels = pad_sequence(data, True, math.inf), pad_sequence(labels, True, 99)
    pairs = list(zip(data, labels, strict=True))
    models, state = [nn.HMM(4, STREAMS, 2) for _ in range(9)], torch.get_rng_state()
    models[0].fit(data, labels)
    models[1].fit([one.numpy() for one in data[::-1]], [one.tolist() for one in labels[::-1]])
    models[2].fit(padded, padded_labels, lengths=lengths)
    models[3].fit(torch.cat(data).numpy(), torch.cat(labels).numpy(), lengths=lengths.tolist())
    models[4].fit(iter(data), labels)
    assert torch.equal(torch.get_rng_state(), state)
    models[5].fit(
        DataLoader(TensorDataset(padded, padded_labels, lengths), 3, shuffle=True, generator=torch.Generator())
    )
    models[6].fit(DataLoader(TensorDataset(padded, lengths, padded_labels), 7))
    models[7].fit(DataLoader(pairs, None))
    models[8].fit(DataLoader(pairs, 3, collate_fn=list))
    for model in models[1:]:
        torch.testing.assert_close(model.state_dict(), models[0].state_dict(), atol=2e-3, rtol=1e-3)


def test_labels_name_the_states_though_they_are_few_or_leave_one_out():
    features, states = draw(known_hmm(), 20, 100)
    few = torch.where(torch.rand(20, 100) < 0.02, states, -1)
    for labels in (few, [*states[:6], *[None] * 14], few.masked_fill(few == 2, -1)):
        assert right(nn.HMM(4, STREAMS).fit(features, labels).decode(features).paths, states) > 0.98


def test_states_are_what_happens_in_a_sequence_and_not_its_offset():
    features, states = draw(known_hmm(apart=1.5, stay=3.0), 40, 100)
    features[..., :3] += 4 * torch.randn(40, 1, 3)
    hmm = nn.HMM(4, STREAMS)
    with torch.inference_mode():
        assert renamed(hmm.fit(features).decode(features).paths, states) > 0.95


def test_masked_values_are_gaps_and_plain_lists_may_be_uneven():
    features, states = draw(known_hmm(stay=0), 2, 60)
    data, labels = [features[0], features[1, :45]], [states[0], states[1, :45]]
    data[0][::4, 1] = math.nan
    expected = nn.HMM(4, STREAMS).fit(data, labels)
    masked = [np.ma.masked_equal(one.nan_to_num(-9999).numpy(), -9999) for one in data]
    lists = [one.tolist() for one in data]
    for given in (masked, lists):
        hmm = nn.HMM(4, STREAMS).fit(given, [np.ma.array(labels[0]), labels[1].tolist()])
        assert_close(hmm.gmm.means, expected.gmm.means.detach())
        assert_close(hmm(given), expected(data).detach())


def test_a_state_that_never_saw_a_feature_takes_its_overall_spread():
    features, states = draw(known_hmm(), 10, 100)
    features[states == 1, 0] = math.nan
    hmm = nn.HMM(4, STREAMS).fit(features, states)
    assert hmm.gmm.log_variances[1, 0, 0] > hmm.gmm.log_variances[0, 0, 0] - 0.5


def test_gaps_are_left_out_of_the_fit():
    truth = known_hmm()
    features, states = draw(truth, 30, 200)
    features[torch.rand_like(features) < 0.3] = math.nan
    features[:10, :, :2] = features[:, 50:60] = math.nan
    hmm = nn.HMM(4, STREAMS).fit(features, states)
    assert_close(hmm.gmm.means[:, 0], torch.stack([features[states == state].nanmean(0) for state in range(4)]))
    assert_close(hmm.gmm.log_variances, truth.gmm.log_variances, 0.3)
    assert renamed(nn.HMM(4, STREAMS).fit(features).decode(features).paths, states) > 0.95


@pytest.mark.parametrize(
    "topology", ["left-to-right", (torch.eye(6) + torch.eye(6).roll(1, 1)).bool()], ids=["line", "ring"]
)
def test_a_fixed_topology_is_kept_and_its_states_are_found_in_order(topology):
    features, states = draw(known_hmm(6, stay=2.5, topology=topology), 30, 80)
    hmm = nn.HMM(6, STREAMS, topology=topology).fit(features)
    assert hmm.log_transitions.isfinite().sum() == (11 if isinstance(topology, str) else 12)
    assert renamed(hmm.decode(features).paths, states) > 0.98


def test_a_sequence_too_long_for_one_pass_gives_the_same_model(monkeypatch):
    features = known_hmm(apart=0.7).sample(3000).features
    whole = nn.HMM(4, STREAMS).fit(features, iterations=1)
    monkeypatch.setattr(baum_welch, "most_frames", lambda _: 700)
    parts = nn.HMM(4, STREAMS).fit(features, iterations=1)
    assert parts.history == pytest.approx(whole.history, abs=1e-5)
    assert_close(parts.gmm.means, whole.gmm.means.detach(), 0.01)


def test_the_costs_rise_for_a_stream_whose_clean_readings_often_fit_badly():
    features, states = draw(known_hmm(), 30, 150)
    features[..., 2:5] = torch.where(torch.rand(30, 150, 1) < 0.03, 3 * features[..., 2:5], features[..., 2:5])
    features[..., :2] = features[..., :2].round()
    costs = nn.HMM(4, STREAMS).fit(features, states).costs
    assert costs.frame[1] > 6 > costs.frame[2]
    assert costs.least_step[0] == 0 < costs.least_step[1]


def test_constants_flags_and_more_states_than_frames():
    features = torch.stack([torch.full((3,), 7.0), torch.tensor([0.0, 1, 1])], 1)
    hmm = nn.HMM(5, [1, 1], 2).fit(features)
    paths = hmm.decode(features).paths
    assert paths[0] != paths[1]
    assert all(value.isfinite().all() for name, value in hmm.state_dict().items() if "log_weights" not in name)


FRAMES = torch.arange(20.0).view(2, 5, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([],), "no frames"),
        ((FRAMES[..., :1],), "streams add up to 2"),
        ((FRAMES / 0,), "holds infinity"),
        ((FRAMES * torch.tensor([1, math.nan]),), "feature 1 is NaN in all"),
        ((FRAMES, torch.zeros(2, 5)), "labels must be integers"),
        ((FRAMES, torch.tensor([0, 1])), r"labels must be integers \(2, 5\)"),
        ((list(FRAMES), [None]), "labels for 1"),
        ((FRAMES, torch.full((2, 5), 2)), "labels hold 2"),
        ((FRAMES, torch.zeros(2, 5).long()), "state 1 has no frames"),
        ((FRAMES, torch.tensor([[0, 1, 0, 1, 1]] * 2)), "topology forbids"),
        ((DataLoader(FRAMES[0], 2),), "items are frames"),
        ((DataLoader(TensorDataset(FRAMES, torch.tensor([0, 1])), 2),), "class for each sequence"),
        ((DataLoader([{"x": FRAMES[0]}]),), "a batch must be"),
        ((DataLoader(FRAMES), torch.zeros(2, 5).long()), "in its batches"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nn.HMM(2, [2], topology="left-to-right").fit(*arguments)
