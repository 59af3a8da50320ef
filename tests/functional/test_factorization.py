import warnings

import numpy as np
import torch
from sklearn.decomposition import NMF
from sklearn.linear_model import Lasso

import union_torch.functional as F
from tests.helpers import assert_close
from union_torch.functional.factorization import k_means, sparse_codes
from union_torch.systems.methods.trained_compensators import least_squares


def test_nmf_agrees_with_scikit_learn_from_the_same_start():
    values, bases, activations = (0.1 + torch.rand(shape).double() for shape in ((12, 30), (12, 4), (4, 30)))
    peer = NMF(4, init="custom", solver="mu", beta_loss=1, max_iter=20, tol=0)
    with warnings.catch_warnings(action="ignore"):  # It is stopped before it converges.
        expected = peer.fit_transform(values.T.numpy(), W=activations.T.numpy().copy(), H=bases.T.numpy().copy())
    found = F.nmf(values, bases, activations, 20)
    assert_close(found[0].T, peer.components_)
    assert_close(found[1].T, expected)
    assert torch.equal(F.nmf(values, bases, activations, 3, fixed=2)[0][:, :2], bases[:, :2])


def test_sparse_codes_are_those_of_a_positive_lasso_on_the_reliable_values():
    exemplars, mask = torch.rand(8, 40).double(), torch.rand(40) < 0.6
    values = torch.tensor([2.0, 0, 0, 1, 0, 0, 0, 0]).double() @ exemplars
    peer = Lasso(0.5 / int(mask.sum()), fit_intercept=False, positive=True, tol=1e-10, max_iter=100_000)
    peer.fit(exemplars.T[mask].numpy(), values[mask].numpy())
    assert_close(sparse_codes(values.where(mask, 99), mask, exemplars, 0.5, 3000), peer.coef_, 5e-3)


def test_the_corrections_of_splice_are_least_squares():
    posteriors, targets = (3 * torch.randn(2000, 6)).softmax(1), torch.randn(2000, 3)
    assert_close(least_squares(posteriors, targets), np.linalg.lstsq(posteriors.double(), targets.double())[0])


def test_k_means_finds_clusters_that_lie_apart():
    truth = torch.arange(3).repeat_interleave(20)
    assert torch.equal(k_means(10 * truth[:, None] + torch.randn(60, 2), 3), truth)
