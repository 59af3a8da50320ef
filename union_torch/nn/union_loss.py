"""The loss for a network whose streams a union will combine."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from union_torch.functional._checks import check_range, compute_dtype
from union_torch.functional.features import real_rows
from union_torch.functional.losses import Reduction
from union_torch.nn._streams import check_classes, check_mask, stack_streams


class UnionLoss(nn.Module):
    """The mean of each stream's own cross-entropy, so that any subset of the streams can answer alone.

    Under a loss on their union alone, streams lean on each other, and do worse when one is corrupt.

    Args:
        dim: As in :class:`UnionLayer`, like the next two.
        class_dim: The axis of the classes.
        multilabel: Whether the scores are sigmoid logits. A row's loss is then the mean over its labels.
        reduction: ``"mean"`` or ``"sum"`` over the rows that count, or ``"none"`` for each row's, ``(...)``.
    """

    def __init__(
        self, *, dim: int = -1, class_dim: int | None = None, multilabel: bool = False, reduction: Reduction = "mean"
    ) -> None:
        super().__init__()
        if reduction not in ("none", "sum", "mean"):
            raise ValueError(f"reduction must be 'none', 'sum' or 'mean', not {reduction!r}")
        self.dim, self.class_dim, self.multilabel, self.reduction = dim, class_dim, multilabel, reduction

    def forward(
        self,
        scores: Tensor | Sequence[Tensor],
        targets: Tensor,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """The loss.

        Args:
            scores: Logits or log-posteriors, ``(..., classes, streams)``, or a list of streams.
            targets: Each row's class, ``(...)``; a negative one leaves the row out. Or probabilities in the shape of
                one stream's scores, as ``multilabel`` needs.
            mask: False for the streams that are absent, ``(..., streams)``. They have no loss.
            lengths: Frames in each sequence, if the rows are ``(..., frames)``.
        """
        logits, class_dim = stack_streams(scores, self.dim, self.class_dim)
        logits = logits.to(compute_dtype(scores=logits))
        (*rows, classes, streams), hard = logits.shape, not (self.multilabel or targets.is_floating_point())
        if not self.multilabel:
            check_classes("UnionLoss", classes)
        if not hard and targets.dim() == logits.dim() - 1:
            targets = targets.movedim(class_dim, -1)
        if targets.shape != (tuple(rows) if hard else (*rows, classes)):
            kinds = "shaped like one stream's scores" if not hard else f"classes {tuple(rows)}"
            raise ValueError(f"targets must be {kinds}, not {targets.dtype} {tuple(targets.shape)}")
        counted = real_rows(logits[..., 0], lengths)[..., None].expand(*rows, streams)
        if hard:
            counted = counted & (targets >= 0)[..., None]
        if mask is not None:
            check_mask(mask, rows, streams)
            counted = counted & mask
        losses = self._losses(torch.where(counted[..., None, :], logits, 0), targets, counted.any(-1), hard)
        by_row = torch.where(counted, losses, 0).sum(-1) / counted.sum(-1).clamp_min(1)
        if self.reduction == "none":
            return by_row
        return by_row.sum() / (counted.any(-1).sum().clamp_min(1) if self.reduction == "mean" else 1)

    def _losses(self, logits: Tensor, targets: Tensor, counted: Tensor, hard: bool) -> Tensor:
        if hard:
            targets = torch.where(counted, targets.long(), 0)
            check_range("targets", targets, logits.shape[-2] - 1)
            return -logits.log_softmax(-2).take_along_dim(targets[..., None, None], -2)[..., 0, :]
        targets = torch.where(counted[..., None], targets, 0).to(logits.dtype)[..., None].expand_as(logits)
        if self.multilabel:
            return binary_cross_entropy_with_logits(logits, targets, reduction="none").mean(-2)
        return -(targets * torch.where(targets > 0, logits.log_softmax(-2), 0)).sum(-2)
