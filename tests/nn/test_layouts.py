"""Maps, labels, trust and masks, for every union layer and for the head."""

import itertools
import math

import pytest
import torch
from torch.nn.functional import logsigmoid

from tests.helpers import assert_close
from tests.nn.test_habits import MAKERS, every_layer
from union_torch import nn

JUDGES_SEQUENCES = ("adaptive", "monitored")


@every_layer
def test_classes_on_any_axis_keep_their_place(make):
    maps, mask = list(3 * torch.randn(3, 2, 5, 4, 6)), torch.tensor([[1, 0, 1], [1, 1, 1]]).bool()[:, None, None]
    expected = make().with_trust([own.movedim(1, -1) for own in maps], mask)
    for settings, given in (
        ({"class_dim": 1}, maps),
        ({"class_dim": -3}, maps),
        ({"class_dim": 1}, torch.stack(maps, -1)),
        ({"dim": 0, "class_dim": 2}, torch.stack(maps)),
        ({"dim": 2, "class_dim": -4}, torch.stack(maps, 2)),
    ):
        found = make(**settings).with_trust(given, mask)
        assert_close(found.scores, expected.scores.movedim(-1, 1))
        assert_close(found.trust, expected.trust)
        assert make(**settings).with_orders(given).orders.shape == (2, 5, 4, 6)
    with pytest.raises(ValueError, match="both axis 4"):
        make(class_dim=-1)(torch.stack(maps, -1))
    with pytest.raises(ValueError, match="class_dim is 4"):
        make(class_dim=4)(maps)
    with pytest.raises(ValueError, match="Evidence has a layout"):
        make(class_dim=0)(nn.StreamScores(maps[0]))


@pytest.mark.parametrize("name", MAKERS)
def test_each_label_is_a_problem_of_two_classes(name):
    labels = 1 if name in JUDGES_SEQUENCES else 4  # Their labels judge the streams together, as the next test shows.
    logits, mask = 3 * torch.randn(2, 7, labels, 3), torch.rand(2, 7, 3) < 0.8
    found = MAKERS[name](multilabel=True)(logits, mask, lengths=torch.tensor([7, 5]))
    for label, own in enumerate(logits.unbind(-2)):
        pair = torch.stack([logsigmoid(own), logsigmoid(-own)], -2)
        united = MAKERS[name]()(pair, mask, lengths=torch.tensor([7, 5]))
        assert_close(found[..., label], united[..., 0] - united[..., 1])


@pytest.mark.parametrize("name", JUDGES_SEQUENCES)
def test_busy_labels_expose_a_stream_that_lies_about_a_quiet_one(name):
    truth = torch.rand(1, 300, 8) < torch.tensor([0.0, *[0.4] * 7])
    logits = (8 * truth - 4)[..., None] + torch.randn(1, 300, 8, 3)
    logits[..., 2] = 6 * torch.randn(1, 300, 8)
    logits[..., 0, :] = torch.tensor([-1.0, -1.0, 6.0])
    together, unjudged = MAKERS[name](multilabel=True).with_trust(logits), nn.MarginalUnion(multilabel=True)(logits)
    assert together.scores[..., 0].mean() < unjudged[..., 0].mean() - 0.2
    assert together.trust.mean((0, 1)).argmin() == 2


def test_labels_take_a_prior_and_a_background():
    logits, prior = 3 * torch.randn(6, 4, 3), torch.randn(4)
    expected = logits.sum(-1)
    assert_close(nn.Product(multilabel=True)(logits), expected)
    assert_close(nn.PosteriorUnion(0, prior, multilabel=True)(logits), expected + prior)
    # A stream that is surely corrupt, beside two that are surely clean.
    found = nn.MarginalUnion(multilabel=True)(logits, background=torch.tensor([-40.0, -40.0, 40.0]))
    assert_close(found, logits[..., :2].sum(-1))


@pytest.mark.parametrize("name", MAKERS)
def test_one_sigmoid_logit_never_gives_zeros(name):
    logits = torch.tensor([5.0, -5.0])[:, None, None].expand(2, 1, 3)
    assert MAKERS[name](multilabel=True)(logits).flatten().sign().tolist() == [1, -1]
    if name in ("product", "conditional", "multi-band"):  # These compare no classes, so one is enough.
        assert MAKERS[name]()(logits).flatten().sign().tolist() == [1, -1]
        return
    for given in (logits, logits.unbind(-1)):
        with pytest.raises(ValueError, match="multilabel=True"):
            MAKERS[name]()(given)


@every_layer
@pytest.mark.parametrize("gaussians", [False, True])
def test_a_mask_that_fits_both_the_batch_and_the_frames_is_refused(make, gaussians):
    def scores(*rows):
        return nn.DiagonalGMM(5, 2, [1] * 3).evidence(torch.randn(*rows, 3)) if gaussians else torch.randn(*rows, 5, 3)

    mask = torch.tensor([[1, 0, 1], [0, 1, 1]]).bool()
    for rows, given in (((2, 2), mask), ((2, 1), mask), ((2,), mask[:, None])):
        with pytest.raises(ValueError, match="could be meant for the first axes or the last"):
            make()(scores(*rows), given)
    assert make()(scores(4, 2), mask).shape == (4, 2, 5)
    assert make()(scores(2, 2), mask[:, None]).shape == make()(scores(2, 2), mask[0]).shape == (2, 2, 5)


def test_so_is_such_a_background():
    with pytest.raises(ValueError, match=r"background is \(2, 3\), which could be meant"):
        nn.MarginalUnion()(torch.randn(2, 2, 5, 3), background=torch.zeros(2, 3))
    with pytest.raises(ValueError, match=r"stream_offsets is \(2, 3\), which could be meant"):
        nn.DiagonalGMM(5, 2, [1] * 3).union(torch.randn(2, 2, 3), 1, torch.zeros(2, 3))


@every_layer
def test_every_layer_takes_lengths_and_names_itself_for_another_keyword(make):
    scores = torch.randn(2, 7, 5, 3)
    assert_close(make()(scores, lengths=torch.tensor([7, 7])), make()(scores))
    with pytest.raises(TypeError, match=f"{type(make()).__name__} takes no argument 'length'"):
        make()(scores, length=torch.tensor([7, 7]))


def subset_trust(ratios, log_prior):
    """By enumeration. ``log_prior`` is that of one subset, by how many it keeps."""
    subsets = torch.tensor(list(itertools.product([0.0, 1.0], repeat=ratios.shape[-1]))).double()
    joint = ratios.double() @ subsets.T + torch.tensor(log_prior)[subsets.sum(1).long()]
    return joint.flatten(-2).softmax(-1).view_as(joint).sum(-2) @ subsets


def test_trust_is_the_posterior_of_keeping_a_stream(backend):
    scores, never, third = 3 * torch.randn(6, 4, 3), -math.inf, -math.log(3)
    ratios = scores.log_softmax(-2) + math.log(4)
    for make, inputs, log_prior in (
        (nn.MarginalUnion, ratios, [never, third, third, 0]),
        (nn.FullCombination, ratios, [0.0] * 4),
        (MAKERS["conditional"], scores, [never, 0, never, never]),
        (nn.Product, scores, [never, never, never, 0]),
    ):
        found = make(backend=backend.name).with_trust(scores.to(backend.device))
        assert_close(found.trust.cpu(), subset_trust(inputs, log_prior))


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("gaussians", [False, True])
def test_trust_is_a_share_that_is_lowest_for_a_liar_and_zero_for_the_absent(name, gaussians):
    truth, lie = torch.randint(6, (2, 2, 50))
    features = 3.0 * torch.stack([truth, truth, lie], -1) + 0.3 * torch.randn(2, 50, 3)
    gmm = nn.DiagonalGMM(6, 1, [1] * 3)
    gmm.means.data = 3.0 * torch.arange(6)[:, None, None].expand(-1, 1, 3)
    scores = gmm.evidence(features) if gaussians else gmm.evidence(features).per_stream()
    layer = nn.ConditionalUnion(1) if name == "conditional" else MAKERS[name]()
    found = layer.with_trust(scores)
    assert_close(found.scores, layer(scores))
    assert found.trust.shape == (2, 50, 3)
    assert 0 <= found.trust.min() <= found.trust.max() <= 1 + 1e-6
    means = found.trust.mean((0, 1))
    if name in ("product", "multi-band"):
        assert_close(means, [1, 1, 1] if name == "product" else [0.25, 0.5, 1])
    else:
        assert means[2] < means[:2].min() - 0.1
    assert not layer.with_trust(scores, torch.tensor([True, False, True])).trust[..., 1].any()


def test_gradients_cross_chunks_only_if_asked():
    scores = torch.randn(1, 12, 4, 3, dtype=torch.float64, requires_grad=True)

    def second_chunk(layer):
        return layer.with_trust(scores[:, 6:], state=layer.with_trust(scores[:, :6]).state).scores

    def gradient(result):
        return torch.autograd.grad(result[..., 0].sum(), scores)[0]

    layer = nn.MonitoredUnion(9, causal=True, detach_state=False)
    assert_close(gradient(second_chunk(layer)), gradient(layer(scores)[:, 6:]))
    assert not gradient(second_chunk(nn.MonitoredUnion(9, causal=True)))[:, :6].any()


class Pooling(torch.nn.Linear):
    def forward(self, features, lengths=None):
        logits = super().forward(features)
        return (
            logits.mean(1)
            if lengths is None
            else torch.stack([x[:n].mean(0) for x, n in zip(logits, lengths, strict=True)])
        )


def test_a_head_takes_an_image_and_a_sound():
    image = torch.nn.Sequential(torch.nn.Conv2d(3, 2, 3), torch.nn.Flatten(), torch.nn.Linear(8, 5))
    encoders, inputs, lengths = (
        [image, Pooling(6, 5)],
        [torch.randn(2, 3, 4, 4), torch.randn(2, 9, 6)],
        torch.tensor([9, 4]),
    )
    head = nn.MultiStreamHead(encoders)
    expected = torch.stack([image(inputs[0]), encoders[1](inputs[1], lengths)], -1)
    assert_close(head(inputs, lengths=lengths), expected.log_softmax(-2))
    assert_close(nn.MultiStreamHead(encoders, multilabel=True)(inputs, lengths=lengths), expected)
    for call, message in (
        (lambda: head(inputs[:1]), "a list of 2 inputs, not 1"),
        (lambda: head(inputs[0]), "without streams takes a list"),
        (lambda: nn.MultiStreamHead(encoders, monitor=True), "needs streams"),
        (lambda: nn.MultiStreamHead(encoders, [4, 6], monitor=True)(inputs), "differ only in their number of features"),
        (lambda: nn.MultiStreamHead([image, torch.nn.Linear(6, 5)])(inputs), r"one shape, not \[\(2, 5\), \(2, 9, 5\)"),
        (lambda: nn.MultiStreamHead([Pooling(6, 1)])(inputs[1:]), "multilabel=True"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_head_of_maps():
    encoders, images = [torch.nn.Conv2d(3, 5, 1) for _ in range(2)], list(torch.randn(2, 2, 3, 4, 6))
    scores = nn.MultiStreamHead(encoders, class_dim=1)(images)
    expected = [encoder(image) for encoder, image in zip(encoders, images, strict=True)]
    assert_close(scores, torch.stack(expected, -1).log_softmax(1))
    assert_close(nn.MarginalUnion(class_dim=1)(scores), nn.MarginalUnion(class_dim=1)(expected))


class ToMap(torch.nn.Linear):
    def forward(self, features):
        return super().forward(features).movedim(-1, 1)


def test_the_monitor_of_a_head_of_square_maps_silences_the_right_place():
    head = nn.MultiStreamHead([ToMap(6, 5), ToMap(6, 5)], [6, 6], monitor=True, class_dim=1)
    head(torch.randn(50, 4, 4, 12))
    features = torch.randn(1, 4, 4, 12)
    features[0, 1, 3, :6] *= 50
    assert (head.eval()(features).std(1) < 1e-4).nonzero().tolist() == [[0, 1, 3, 0]]


@pytest.mark.parametrize("multilabel", [False, True])
@pytest.mark.parametrize("frames", [8, 20], ids=["as many frames as items", "more"])
def test_a_monitored_head_whose_encoders_pool_over_time(multilabel, frames):
    head = nn.MultiStreamHead([Pooling(6, 5), Pooling(6, 5)], [6, 6], monitor=True, multilabel=multilabel)
    head(torch.randn(200, frames, 12))
    features, lengths = torch.randn(8, frames, 12), torch.full((8,), 6)
    features[0, :, :6] *= 30
    features[:, 6:] = 99
    expected = torch.stack([e(x, lengths) for e, x in zip(head.encoders, features.chunk(2, -1), strict=True)], -1)
    found = head.eval()(features, lengths=lengths)
    assert found.shape == (8, 5, 2)
    assert_close(found[0, :, 0], torch.full((5,), 0 if multilabel else -math.log(5)))
    torch.testing.assert_close(found[1:], (expected if multilabel else expected.log_softmax(-2))[1:], atol=0.2, rtol=0)
    assert_close(head(list(features.chunk(2, -1)), lengths=lengths), found)


def test_a_monitored_head_whose_encoders_change_the_rate_is_refused_at_the_first_step():
    encoder = torch.nn.Sequential(torch.nn.Linear(3, 10), torch.nn.AvgPool2d(2))
    with pytest.raises(ValueError, match=r"turn rows \(2, 8\) into \(2, 4\)"):
        nn.MultiStreamHead([encoder], [3], monitor=True)(torch.randn(2, 8, 3))


def test_a_monitor_learns_nothing_from_padding():
    features, padded, plain = torch.randn(30, 9, 4), nn.InputMonitor([2, 2]), nn.InputMonitor([2, 2])
    padded(features.index_fill(1, torch.tensor([7, 8]), math.nan), lengths=torch.full((30,), 7))
    plain(features[:, :7])
    torch.testing.assert_close(padded.state_dict(), plain.state_dict())


def test_stream_dropout_takes_a_list_and_labels():
    streams = list(torch.randn(3, 50, 4))
    torch.manual_seed(1)
    expected = nn.StreamDropout(0.5)(torch.stack(streams, -1))
    torch.manual_seed(1)
    assert_close(torch.stack(nn.StreamDropout(0.5)(streams, lengths=None), -1), expected)
    assert sum((own == 0).all(-1) for own in nn.StreamDropout(1, multilabel=True)(streams)).tolist() == [2] * 50


def test_a_head_takes_channels_first_with_a_monitor_too():
    encoders = [torch.nn.Conv1d(size, 5, 3, padding=1) for size in (2, 3)]
    head, signals = nn.MultiStreamHead(encoders, [2, 3], dim=1, class_dim=1, monitor=True), torch.randn(40, 5, 9)
    expected = [encoder(part).log_softmax(1) for encoder, part in zip(encoders, signals.split([2, 3], 1), strict=True)]
    assert_close(head(signals), torch.stack(expected, -1))
    signals[:, 2:] *= 100
    assert_close(head.eval()(signals)[..., 1].exp().mean((0, 2)), [0.2] * 5, 0.01)


@pytest.mark.parametrize("outputs", [1, 3])
def test_the_loss_of_a_regression_is_the_squared_error_of_each_stream_and_of_their_mean(outputs):
    predictions, targets = torch.randn(6, outputs, 4, requires_grad=True), 10 * torch.randn(6, outputs)
    targets[0] = math.nan
    found = nn.UnionLoss(nn.UnionMean())(predictions, targets.squeeze(1))
    united = nn.UnionMean()(predictions[1:])
    assert_close(
        found, (predictions[1:] - targets[1:, :, None]).square().mean() + (united - targets[1:]).square().mean()
    )
    assert torch.autograd.grad(found, predictions)[0].isfinite().all()


@pytest.mark.parametrize("monitor", [False, True])
def test_a_regression_that_is_trained_so_outlasts_a_sensor(monitor):
    def draw(count):
        level = torch.randn(count, 1)
        return level + 0.1 * torch.randn(count, 10), 3 * level[:, 0]

    head = nn.MultiStreamHead([torch.nn.Linear(2, 1) for _ in range(5)], [2] * 5, regression=True, monitor=monitor)
    optimizer, loss = torch.optim.Adam(head.parameters(), 0.1), nn.UnionLoss(nn.UnionMean())
    for _ in range(80):
        rows, targets = draw(64)
        optimizer.zero_grad()
        loss(head(rows), targets).backward()
        optimizer.step()
    rows[:, : 6 if monitor else 2] += 30  # A monitor needs no majority.
    assert (loss.union(head.eval()(rows))[:, 0] - targets).abs().mean() < 0.25
    with pytest.raises(ValueError, match="even for one output"):
        nn.MultiStreamHead([torch.nn.Flatten(0)] * 2, [1, 1], regression=True)(torch.zeros(4, 2))
