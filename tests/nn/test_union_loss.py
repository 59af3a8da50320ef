import math

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from tests.helpers import assert_close
from union_torch import nn


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_it_is_the_mean_of_the_losses_of_torch_on_each_stream(reduction):
    maps, classes, shares = list(3 * torch.randn(3, 2, 5, 4, 6)), torch.randint(5, (2, 4, 6)), torch.rand(2, 5, 4, 6)
    loss = nn.UnionLoss(class_dim=1, reduction=reduction)
    for targets in (classes, classes.masked_fill(classes == 0, -100), shares / shares.sum(1, keepdim=True)):
        expected = sum(cross_entropy(own, targets, reduction=reduction) for own in maps) / 3
        assert_close(loss(maps, targets), expected)
        assert_close(loss(torch.stack(maps, -1), targets), expected)


@pytest.mark.parametrize("labels", [1, 4])
def test_labels(labels):
    logits, targets = 3 * torch.randn(6, labels, 3), torch.rand(6, labels) < 0.5
    expected = binary_cross_entropy_with_logits(logits, targets[..., None].expand_as(logits).float())
    assert_close(nn.UnionLoss(multilabel=True)(logits, targets), expected)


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
