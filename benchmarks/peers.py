"""Other ways to compute what the kernels do, each at its best settings."""

import itertools
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from union_torch.doctor import rivals
from union_torch.doctor.rivals import quadratic_terms


def eager_union(scores: Sequence[Tensor], max_order: int) -> Tensor:
    """The ``logaddexp`` recursion over a tensor for each stream, doing no work on terms that are still empty."""
    unions = [scores[0], torch.zeros_like(scores[0])][: max_order + 1]
    for score in scores[1:]:
        grown = [torch.logaddexp(union + score, fewer) for fewer, union in itertools.pairwise(unions)]
        unions = [unions[0] + score, *grown, unions[-1]][: max_order + 1]
    return torch.stack(unions)


def enumerated_union(scores: Sequence[Tensor], max_order: int) -> Tensor:
    """Every subset's product at once, as a matrix product with the subsets' indicators."""
    stacked, count = torch.stack(list(scores), -1), len(scores)
    sums = []
    for order in range(max_order + 1):
        kept = torch.tensor(list(itertools.combinations(range(count), count - order)), device=stacked.device)
        sums.append((stacked @ stacked.new_zeros(len(kept), count).scatter(1, kept, 1).T).logsumexp(-1))
    return torch.stack(sums)


def in_chunks(function: Callable[[Tensor], Tensor], rows: Tensor, size: int) -> Tensor:
    return torch.cat([function(chunk) for chunk in rows.split(size)])


def gmm_union_with(union: Callable[..., Tensor], chunk: int) -> Callable[..., Tensor]:
    """``gmm_union`` for equal streams, from a batched matmul and some union, a chunk of frames at a time."""

    def gmm_union(
        features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, streams: list[int], max_order: int
    ) -> Tensor:
        def by_stream(values: Tensor) -> Tensor:
            return values.reshape(-1, len(streams), streams[0]).transpose(0, 1)

        weights, constants = quadratic_terms(by_stream(means), by_stream(log_variances))

        def score(frames: Tensor) -> Tensor:
            inputs = by_stream(frames)
            scores = torch.baddbmm(constants[..., None], weights, torch.cat([inputs, inputs.square()], -1).mT)
            mixed = union(scores.unbind(), max_order).unflatten(1, log_weights.shape) + log_weights[..., None]
            return mixed.logsumexp(2).permute(2, 1, 0)

        return in_chunks(score, features, chunk)

    return gmm_union


def plain_full_band_gmm(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor) -> Tensor:
    """One matmul and one ``logsumexp``, as it is usually written."""
    weights, constants = quadratic_terms(means.flatten(0, 1), log_variances.flatten(0, 1))
    scores = torch.addmm(constants + log_weights.flatten(), torch.cat([features, features.square()], -1), weights.T)
    return scores.unflatten(1, log_weights.shape).logsumexp(-1)


def full_band_gmm(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, chunk: int) -> Tensor:
    """The same in chunks that fit the cache, with frames along the inner dimension."""
    return in_chunks(lambda frames: rivals.full_band(frames, means, log_variances, log_weights), features, chunk)


def compiled_gmm_union(streams: int, max_order: int, chunk: int) -> Callable[..., Tensor]:
    """The kernel's own recursion and backward pass, under ``torch.compile``."""
    union = rivals.of_gaussians(rivals.Sorted(streams, max_order), streams)

    def gmm_union(features: Tensor, means: Tensor, log_variances: Tensor, log_weights: Tensor, *_: object) -> Tensor:
        offsets = features.new_zeros(chunk, streams)
        return in_chunks(lambda frames: union(frames, means, log_variances, log_weights, offsets), features, chunk)

    return gmm_union


def hmmlearn_model(initial: Tensor, transitions: Tensor, implementation: str):
    """An HMM whose observations are the emission scores themselves, so that only its recursions are timed."""
    from hmmlearn.base import BaseHMM

    class GivenEmissions(BaseHMM):
        def _compute_log_likelihood(self, X: np.ndarray) -> np.ndarray:
            return X

    model = GivenEmissions(len(initial), implementation=implementation)
    model.startprob_, model.transmat_ = (part.double().softmax(-1).cpu().numpy() for part in (initial, transitions))
    return model


def pomegranate_model(initial: Tensor, transitions: Tensor, sparse: bool):
    from pomegranate.distributions import Normal
    from pomegranate.hmm import DenseHMM, SparseHMM

    states = [Normal([0.0], [1.0], covariance_type="diag") for _ in initial]
    starts = initial.softmax(-1).cpu()
    probabilities = transitions.softmax(-1).cpu()
    ends = torch.full((len(states),), 1 / len(states))
    edges = [(states[a], states[b], float(probabilities[a, b])) for a, b in probabilities.nonzero().tolist()]
    kind = SparseHMM if sparse else DenseHMM
    return kind(states, edges if sparse else probabilities, starts, ends, check_data=False).to(initial.device)


def scikit_learn_em(features: np.ndarray, means: np.ndarray, iterations: int) -> np.ndarray:
    """The means after some EM iterations from unit variances and equal weights, in float32."""
    from sklearn.mixture import GaussianMixture

    start = {
        "means_init": means,
        "precisions_init": np.ones_like(means),
        "weights_init": np.full(len(means), 1 / len(means), means.dtype),
    }
    mixture = GaussianMixture(
        len(means), covariance_type="diag", max_iter=iterations, tol=0, init_params="random_from_data", **start
    )
    with warnings.catch_warnings(action="ignore"):  # It is stopped before it converges.
        return mixture.fit(features).means_
