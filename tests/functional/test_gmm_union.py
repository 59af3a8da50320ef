import math

import pytest
import torch
from sklearn.mixture import GaussianMixture

import union_torch.functional as F
from tests.helpers import (
    INF,
    assert_close,
    assert_same_with_gradients,
    enumerate_gmm_union,
    enumerate_union,
    random_gmm,
)

STREAMS = [2, 1, 3]


@pytest.mark.parametrize(
    ("streams", "max_order"),
    [([3] * 10, 5), ([2] * 12, 6), (STREAMS, 2), ([40], 0), ([1, 2] * 9, 2), ([30, 20, 22], 1), ([60, 50], 1)],
    ids=str,
)
def test_values_and_gradients_match_enumeration(backend, streams, max_order):
    assert_same_with_gradients(
        lambda *inputs: backend.gmm_union(*inputs[:4], streams, max_order, stream_offsets=inputs[4]),
        lambda *inputs: enumerate_gmm_union(*inputs[:4], streams, max_order, inputs[4]),
        [
            torch.randn(2, 2, sum(streams)),
            *random_gmm(2 - backend.interpreted, 2, sum(streams)),
            torch.randn(2, 2, len(streams)),
        ],
    )


def compare(backend, inputs, tolerance=1e-4):
    assert_same_with_gradients(
        lambda *inputs: backend.gmm_union(*inputs, STREAMS, 2),
        lambda *inputs: enumerate_gmm_union(*inputs, STREAMS, 2),
        inputs,
        tolerance,
    )


@pytest.mark.parametrize("frames", [1, 17, 131])
def test_any_number_of_frames(backend, frames):
    compare(backend, [torch.randn(frames, 6), *random_gmm(1 if backend.interpreted else 3, 2, 6)])


def test_order_zero_matches_scikit_learn(backend):
    features = torch.randn(60, 6, dtype=torch.float64)
    peer = GaussianMixture(3, covariance_type="diag", random_state=0).fit(features.numpy())
    means, variances, weights = (torch.tensor(array)[None] for array in (peer.means_, peer.covariances_, peer.weights_))
    union = backend.gmm_union(features, means, variances.log(), weights.log(), STREAMS, 2)
    assert union.dtype == torch.float64
    assert_close(union[:, 0, 0], peer.score_samples(features.numpy()), 1e-10)


@pytest.mark.parametrize("frames_too", [False, True])
def test_order_zero_with_large_means_and_several_tiles(backend, frames_too):
    features, (means, log_variances, log_weights) = torch.randn(2, 150, 20), random_gmm(2, 18, 20, batch=(2,))
    features, means, log_weights[:, 0, 5:] = features + 1000, means + 1000, -INF

    def one_by_one(*model):
        parts = zip(*model if frames_too else (features, *model), strict=True)
        return torch.stack([enumerate_gmm_union(*item, [15, 5], 0) for item in parts])

    assert_same_with_gradients(
        lambda *x: backend.gmm_union(*x if frames_too else (features, *x), [15, 5], 0),
        one_by_one,
        [features, means, log_variances, log_weights][not frames_too :],
    )


def test_large_means_with_small_variances_do_not_cancel(backend):
    means = torch.tensor([100, -100])[:, None] + 0.1 * torch.randn(2, 2, 6)
    compare(backend, [100 + 0.1 * torch.randn(9, 6), means, torch.full_like(means, math.log(0.01)), torch.zeros(2, 2)])


def test_a_stream_thousands_of_nats_off(backend):
    features = torch.randn(9, 6)
    features[:, 2] += 150
    compare(backend, [features, *random_gmm(2, 2, 6)], 5e-3)


def test_each_item_may_have_its_own_model(backend):
    def one_by_one(features, means, log_variances, log_weights):
        return torch.stack(
            [
                enumerate_gmm_union(x, m, log_variances, w, STREAMS, 2)
                for x, m, w in zip(features, means, log_weights, strict=True)
            ]
        )

    means, log_variances, log_weights = random_gmm(2, 2, 6, batch=(3,))
    inputs = [torch.randn(3, 4, 6), means, log_variances[0], log_weights]
    assert_same_with_gradients(lambda *inputs: backend.gmm_union(*inputs, STREAMS, 2), one_by_one, inputs)


def test_stream_weights_are_exponents(backend):
    def standard(features, means, log_variances, log_weights, weights):
        scores = torch.distributions.Normal(means.double(), (log_variances / 2).exp()).log_prob(
            features[..., None, None, :]
        )
        scores = torch.stack([part.sum(-1) for part in scores.split(STREAMS, -1)], -1) * weights[:, None, None, None]
        return (enumerate_union(scores, 2) + log_weights[..., None]).logsumexp(-2)

    assert_same_with_gradients(
        lambda *inputs: backend.gmm_union(*inputs[:4], STREAMS, 2, stream_weights=inputs[4]),
        standard,
        [torch.randn(2, 2, 6), *random_gmm(2, 2, 6), torch.tensor([[1, 0, 0.5], [2, 1, 1]])],
    )


def test_unused_gaussians_and_classes(backend):
    features, (means, log_variances, log_weights) = torch.randn(4, 6), random_gmm(2, 3, 6)
    log_weights[0, 0] = log_weights[1] = -INF
    inputs = [tensor.requires_grad_() for tensor in (features, means, log_variances, log_weights)]
    union = backend.gmm_union(*inputs, STREAMS, 2)
    assert_close(
        union[:, :1],
        enumerate_gmm_union(features, means[:1, 1:], log_variances[:1, 1:], log_weights[:1, 1:], STREAMS, 2),
    )
    assert union[:, 1].isneginf().all()
    gradients = torch.autograd.grad(union, inputs, torch.ones_like(union))
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert not gradients[1][log_weights.isneginf()].any()


def test_nan_spoils_its_own_frame_only(backend):
    features = torch.randn(3, 6)
    features[1, 2] = math.nan
    union = backend.gmm_union(features, *random_gmm(2, 2, 6), STREAMS, 2)
    assert union[1].isnan().all()
    assert union[::2].isfinite().all()


def test_transposed_expanded_and_empty_tensors(backend):
    means, log_variances, log_weights = random_gmm(2, 2, 6)
    model = [means.mT.contiguous().mT, log_variances[:1].expand(2, 2, 6), log_weights.T]
    for features in (torch.randn(6, 5).T, torch.randn(6).expand(2, 2, 6), torch.randn(6)):
        compare(backend, [features, *model])
    assert backend.gmm_union(torch.randn(3, 0, 6), *model, STREAMS, 2).shape == (3, 0, 2, 3)


def test_half_precision_is_computed_in_float32(backend):
    inputs = [tensor.bfloat16() for tensor in (torch.randn(5, 6), *random_gmm(2, 2, 6))]
    with torch.autocast(backend.device, torch.bfloat16):
        union = backend.gmm_union(*inputs, STREAMS, 2)
    assert union.dtype == torch.float32
    assert_close(union, enumerate_gmm_union(*inputs, STREAMS, 2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"streams": [2, 2]}, "add up to the 6 dimensions"),
        ({"streams": [7, -1]}, "positive sizes"),
        ({"features": torch.zeros(4, 5)}, r"features have shape \(4, 5\)"),
        ({"log_weights": torch.zeros(3, 2)}, r"log_weights has shape \(3, 2\)"),
        ({"means": torch.zeros(5, 2, 3, 6)}, "one model for each item"),
        ({"stream_offsets": torch.zeros(4, 2)}, r"stream_offsets has shape \(4, 2\)"),
        ({"means": torch.zeros(2, 3, 6, device="meta")}, "means is on meta, but features is on cpu"),
        ({"backend": "cuda"}, "unknown backend 'cuda'"),
    ],
)
def test_bad_arguments_are_named(change, message):
    model = dict(zip(("means", "log_variances", "log_weights"), random_gmm(2, 3, 6), strict=True))
    with pytest.raises(ValueError, match=message):
        F.gmm_union(**{"features": torch.zeros(4, 6), "streams": STREAMS, "max_order": 1} | model | change)


def test_an_infinite_offset_makes_its_stream_impossible(backend):
    offsets = torch.tensor([0, INF, 0])
    assert_same_with_gradients(
        lambda *inputs: backend.gmm_union(*inputs, STREAMS, 2, stream_offsets=offsets)[..., 1:],
        lambda *inputs: enumerate_gmm_union(*(part[..., [0, 1, 3, 4, 5]] for part in inputs[:3]), inputs[3], [2, 3], 1),
        [torch.randn(3, 6), *random_gmm(2, 2, 6)],
    )
