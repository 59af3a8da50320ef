import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from sklearn.mixture import GaussianMixture

from tests.helpers import assert_close
from union_torch import Graph
from union_torch.decoding import Lexicon, transcript
from union_torch.nn import DiagonalGMM
from union_torch.training.adaptation.means import map_means, mllr_means
from union_torch.training.statistics import SpeechStatistics, flat_start, split_gaussians

STATE, WEIGHT = torch.zeros(1, dtype=torch.long), torch.zeros(1)
ONE_STATE = Graph.stack([Graph(STATE, STATE, WEIGHT, WEIGHT, WEIGHT, columns=STATE)])


def iterate(gmm, batches, graph=ONE_STATE, transitions=None, floor=0.0):
    statistics = SpeechStatistics(gmm, transitions)
    for features in batches:
        statistics.add_speech(features[None], torch.tensor([len(features)]), graph)
    statistics.update(torch.tensor(floor))
    return statistics


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_mixture_step_over_several_batches_matches_scikit_learn():
    gmm, features = DiagonalGMM(1, 3, [2, 2]), torch.randn(300, 4) * 2
    start = {
        "means_init": gmm.means[0].detach().double(),
        "weights_init": np.full(3, 1 / 3),
        "precisions_init": np.ones((3, 4)),
    }
    peer = GaussianMixture(3, covariance_type="diag", max_iter=1, reg_covar=0, **start).fit(features.double())
    iterate(gmm, features.split(77))
    assert_close(gmm.means[0], peer.means_)
    assert_close(gmm.log_variances[0].exp(), peer.covariances_)
    assert_close(gmm.log_weights[0].exp(), peer.weights_)


def test_a_baum_welch_step_matches_hmmlearn():
    gmm, features, transitions = DiagonalGMM(3, 1, [2, 2]), torch.randn(60, 4), torch.rand(3, 3).softmax(1)
    peer = GaussianHMM(3, n_iter=1, init_params="", covars_prior=0, covars_weight=1)
    peer.startprob_, peer.transmat_ = np.full(3, 1 / 3), transitions.double().numpy()
    peer.means_, peer.covars_ = gmm.means[:, 0].detach().double().numpy(), np.ones((3, 4))
    peer.fit(features.double().numpy())
    dense = Graph.from_dense(torch.zeros(3), transitions.log())
    iterate(gmm, [features], Graph.stack([Graph(**dense.tensors(), columns=torch.arange(3))]))
    assert_close(gmm.means[:, 0], peer.means_)
    assert_close(gmm.log_variances[:, 0].exp(), np.diagonal(peer.covars_, axis1=1, axis2=2).copy())


def test_transitions_follow_durations_and_an_unvisited_state_keeps_everything():
    lexicon, gmm = Lexicon(["a", "b"], 2, 0), DiagonalGMM(4, 1, [2, 2])
    gmm.means.data[:2, 0] = torch.tensor([[0.0], [9.0]])
    before = {name: value.clone() for name, value in gmm.state_dict().items()}
    transitions = torch.full((4, 2), -math.log(2))
    features = torch.tensor([0.0] * 4 + [9.0] * 10)[:, None] + 0.1 * torch.randn(14, 4)
    iterate(gmm, [features], Graph.stack([transcript(lexicon, "a")]), transitions)
    assert_close(transitions.exp(), [[0.75, 0.25], [0.9, 0.1], [0.5, 0.5], [0.5, 0.5]])
    assert all(torch.equal(value[2:], before[name][2:]) for name, value in gmm.state_dict().items())


@pytest.mark.parametrize("spread", [0, 1])
def test_the_floor_holds_for_identical_frames_and_a_constant_at_10000(spread):
    gmm, features = DiagonalGMM(1, 2, [2, 2]), spread * torch.randn(200, 4)
    features[:, 0] = 1e4
    flat_start(gmm, features.mean(0), features.var(0).clamp_min(1e-4))
    split_gaussians(gmm, torch.tensor([2]), torch.Generator())
    for _ in range(5):
        iterate(gmm, [features], floor=1e-4)
        assert (gmm.log_variances >= math.log(1e-4) - 1e-6).all()
        assert (gmm.means[..., 0] == 1e4).all()
    assert_close(gmm.log_variances[..., 0].exp(), [[1e-4, 1e-4]], 1e-8)


def test_splitting_keeps_each_mixtures_mean_and_total_weight():
    gmm, mean = DiagonalGMM(3, 5, [2, 2]), torch.randn(4)
    flat_start(gmm, mean, torch.ones(4))
    split_gaussians(gmm, torch.tensor([0, 3, 5]), torch.Generator())
    assert gmm.log_weights.isfinite().sum(1).tolist() == [1, 3, 5]
    assert_close((gmm.log_weights.exp()[..., None] * gmm.means).sum(1), mean.expand(3, 4))


def test_a_mixture_for_each_stream_trains_like_separate_models():
    gmm, features = DiagonalGMM(1, 3, [2, 2], per_stream=True), torch.randn(200, 4)
    alone = [DiagonalGMM(1, 3, [2]) for _ in range(2)]
    for model, means, part in zip(alone, gmm.means.data.split(2, -1), features.split(2, -1), strict=True):
        model.means.data = means.clone()
        iterate(model, [part])
    iterate(gmm, [features])
    assert_close(gmm.means, torch.cat([model.means for model in alone], -1))
    assert_close(gmm.log_weights, torch.stack([model.log_weights for model in alone], -1))


def statistics_of(gmm, features):
    """Each class has its own sequence."""
    statistics, classes = SpeechStatistics(gmm), torch.arange(len(features))
    graphs = Graph(STATE, STATE, WEIGHT, WEIGHT, WEIGHT, columns=classes[:, None])
    statistics.add_speech(features, torch.full_like(classes, features.shape[1]), graphs)
    return statistics


def test_map_averages_the_frames_with_the_old_mean():
    gmm, features = DiagonalGMM(6, 1, [2, 2]), torch.randn(6, 12, 4)
    expected = (features.sum(1) + 4 * gmm.means[:, 0].detach()) / 16
    map_means(statistics_of(gmm, features), 4)
    assert_close(gmm.means[:, 0], expected)


def test_mllr_recovers_an_affine_map_and_moves_classes_that_had_no_data():
    gmm = DiagonalGMM(8, 1, [2, 2])
    moved = gmm.means.detach() @ torch.block_diag(torch.randn(2, 2), torch.randn(2, 2)) + torch.randn(4)
    mllr_means(statistics_of(gmm, moved[:6].expand(-1, 20_000, -1)))
    assert_close(gmm.means, moved, 0.01)
