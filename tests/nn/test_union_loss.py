import math

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from tests.helpers import assert_close
from union_torch import nn


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
@pytest.mark.parametrize("weight", [0, 0.5])
def test_it_is_made_of_the_losses_of_torch_on_each_stream_and_on_their_union(reduction, weight):
    maps, classes, shares = list(3 * torch.randn(3, 2, 5, 4, 6)), torch.randint(5, (2, 4, 6)), torch.rand(2, 5, 4, 6)
    for targets in (classes, classes.masked_fill(classes == 0, -100), shares / shares.sum(1, keepdim=True)):
        *own, united = (
            cross_entropy(x, targets, reduction=reduction) for x in (*maps, nn.MarginalUnion(class_dim=1)(maps))
        )
        for scores, layout in ((maps, {"class_dim": -3}), (torch.stack(maps), {"dim": 0, "class_dim": 2})):
            loss = nn.UnionLoss(nn.MarginalUnion(**layout), weight=weight, reduction=reduction)
            assert_close(loss(scores, targets), sum(own) / 3 + weight * united)


@pytest.mark.parametrize("labels", [1, 4])
def test_labels_and_a_layer_with_parameters(labels):
    logits, targets = 3 * torch.randn(6, labels, 3), torch.rand(6, labels) < 0.5
    loss = nn.UnionLoss(nn.LearnedUnion(3, multilabel=True))
    *own, united = (
        binary_cross_entropy_with_logits(x, targets.float()) for x in (*logits.unbind(-1), loss.union(logits))
    )
    assert_close(loss(logits, targets), sum(own) / 3 + united)
    assert all(gradient.any() for gradient in torch.autograd.grad(loss(logits, targets), list(loss.parameters())))


def test_absent_streams_and_padding_have_no_loss_whatever_they_hold():
    logits, targets, mask = torch.randn(2, 7, 5, 3), torch.randint(5, (2, 7)), torch.tensor([True, False, True])
    holed, junk = logits.clone(), targets.clone()
    holed[:, 4:], holed[..., 1], junk[:, 4:] = math.nan, math.nan, 99
    found = nn.UnionLoss()(holed.requires_grad_(), junk, mask, lengths=torch.tensor([4, 4]))
    assert_close(found, nn.UnionLoss()(logits[:, :4, :, mask], targets[:, :4]))
    assert torch.autograd.grad(found, holed)[0].isfinite().all()
    assert nn.UnionLoss()(logits[:0], targets[:0]) == 0


@pytest.mark.parametrize(
    ("shape", "targets", "message"),
    [
        ((2, 1, 3), torch.zeros(2, 1), "multilabel=True"),
        ((2, 5, 3), torch.zeros(3, dtype=torch.long), r"classes \(2,\)"),
        ((2, 5, 3), torch.zeros(2), "like one stream's scores"),
        ((2, 5, 3), torch.tensor([0, 5]), "between 0 and 4"),
    ],
)
def test_bad_input(shape, targets, message):
    with pytest.raises(ValueError, match=message):
        nn.UnionLoss()(torch.zeros(shape), targets)


@pytest.mark.parametrize("multilabel", [False, True])
def test_targets_that_are_no_probabilities_are_refused(multilabel):
    loss = nn.UnionLoss(nn.MarginalUnion(multilabel=multilabel))
    for targets in (-torch.rand(6, 4), 1 + torch.rand(6, 4), torch.full((6, 4), math.nan)):
        with pytest.raises(ValueError, match="is for classification"):
            loss(torch.randn(6, 4, 3), targets)
    if not multilabel:
        with pytest.raises(ValueError, match="use multilabel=True"):
            loss(torch.randn(6, 4, 3), torch.ones(6, 4))


def test_a_label_of_minus_100_is_left_out():
    loss, logits = nn.UnionLoss(nn.MarginalUnion(multilabel=True)), torch.randn(6, 4, 3)
    targets = torch.randint(2, (6, 4))
    expected = loss(logits[1:, 1:], targets[1:, 1:])
    targets[0] = targets[:, 0] = -100
    assert_close(loss(logits, targets), expected)


def test_a_training_that_has_diverged_does_not_show_a_loss_of_zero():
    assert nn.UnionLoss()(torch.full((6, 4, 3), math.nan), torch.zeros(6, dtype=torch.long)).isnan()
