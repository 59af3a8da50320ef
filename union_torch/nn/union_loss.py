"""The loss for a network whose streams a union will combine."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from union_torch.functional._checks import check_range, check_without_waiting, compute_dtype, surely_no_nan
from union_torch.functional.features import real_rows
from union_torch.functional.losses import Reduction
from union_torch.nn._streams import check_classes, check_mask, place_classes, stack_streams
from union_torch.nn.evidence import both
from union_torch.nn.union_layer import UnionLayer
from union_torch.nn.union_mean import UnionMean
from union_torch.nn.unions import MarginalUnion

_REGRESSION = "For regression, use UnionLoss(UnionMean())"
_ROUNDING = 0.03  # Of a sum of probabilities in half precision.


class UnionLoss(nn.Module):
    """The cross-entropy of the streams' union, plus the mean of each stream's own.

    Under the first alone, streams lean on each other. The second lets any subset of them answer.
    With a ``UnionMean`` it is for regression, and each loss is the mean squared error.

    Args:
        union: The layer that will combine the streams; ``MarginalUnion`` if omitted. The loss reads scores as it
            does, by its ``dim``, ``class_dim`` and ``multilabel``. With the last, a row's loss is the labels' mean.
        weight: That of the union's part. With 0, each stream learns alone.
        reduction: ``"mean"`` or ``"sum"`` over the rows that count, or ``"none"`` for each row's, ``(...)``.
    """

    def __init__(
        self, union: UnionLayer | UnionMean | None = None, *, weight: float = 1.0, reduction: Reduction = "mean"
    ) -> None:
        super().__init__()
        if reduction not in ("none", "sum", "mean"):
            raise ValueError(f"reduction must be 'none', 'sum' or 'mean', not {reduction!r}")
        self.union = MarginalUnion() if union is None else union
        self.weight = weight
        self.reduction = reduction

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
                one stream's scores, as ``multilabel`` needs. There a negative whole number leaves its label out.
                For regression, the values in that shape, or ``(...)`` for one output. NaN leaves a value out.
            mask: False for the streams that are absent, ``(..., streams)``. They have no loss, nor has a stream that
                holds a NaN. If NaN leaves no row at all, as when a training diverges, the loss is NaN.
            lengths: Frames in each sequence, if the rows are ``(..., frames)``.
        """
        logits, class_dim = stack_streams(scores, self.union.dim, self.union.class_dim)
        logits = logits.to(compute_dtype(scores=logits))
        *rows, _, streams = logits.shape
        real = real_rows(logits[..., 0], lengths)
        targets, scored = self._checked(targets, logits, class_dim, real)
        counted = (real & scored)[..., None].expand(*rows, streams)
        if mask is not None:
            check_mask(mask, rows, streams)
            counted = counted & mask
        diverged = None
        if not surely_no_nan(logits):
            whole = ~logits.isnan().any(-2)
            diverged = counted.any() & ~(counted & whole).any()
            counted = counted & whole
            mask = both(mask, whole)
        logits = torch.where(counted[..., None, :], logits, 0)
        scored = counted.any(-1)
        losses = self._losses(logits, targets, scored)
        by_row = torch.where(counted, losses, 0).sum(-1) / counted.sum(-1).clamp_min(1)
        if self.weight:
            parts = [place_classes(stream, class_dim) for stream in logits.unbind(-1)]
            given = torch.stack(parts, self.union.dim) if isinstance(scores, Tensor) else parts
            united = self.union(given, mask, lengths=lengths).movedim(class_dim, -1)
            by_row = by_row + self.weight * scored * self._losses(united[..., None], targets, scored)[..., 0]
        if diverged is not None:
            by_row = by_row + torch.where(diverged, math.nan, 0.0)
        if self.reduction == "none":
            return by_row
        return by_row.sum() / (scored.sum().clamp_min(1) if self.reduction == "mean" else 1)

    def _checked(self, targets: Tensor, logits: Tensor, class_dim: int, real: Tensor) -> tuple[Tensor, Tensor]:
        """The targets as classes ``(...)`` or as values ``(..., classes)``, and the rows that have any."""
        *rows, classes, _ = logits.shape
        union = self.union
        by_class = not (isinstance(union, UnionMean) or union.multilabel)
        hard = by_class and not targets.is_floating_point()
        if by_class:
            check_classes("UnionLoss", classes)
        if not hard and targets.dim() == logits.dim() - 1:
            targets = targets.movedim(class_dim, -1)
        elif isinstance(union, UnionMean) and classes == 1:
            targets = targets[..., None]
        if targets.shape != (tuple(rows) if hard else (*rows, classes)):
            kinds = "shaped like one stream's scores" if not hard else f"classes {tuple(rows)}"
            raise ValueError(f"targets must be {kinds}, not {targets.dtype} {tuple(targets.shape)}")
        if hard:
            return targets, targets >= 0
        if isinstance(union, UnionMean):
            return targets, ~targets.isnan().all(-1)
        self._check_probabilities(targets, real, union.multilabel)
        return targets, (targets >= 0).any(-1)

    @staticmethod
    def _check_probabilities(targets: Tensor, real: Tensor, multilabel: bool) -> None:
        left_out = (targets < 0) & (targets % 1 == 0)
        valid = (targets >= 0) & (targets <= 1)
        if multilabel:
            rows = (valid | left_out).all(-1)
            kind = "from 0 to 1, or negative whole numbers to leave a label out"
        else:
            totals = targets.float().sum(-1)
            rows = left_out.all(-1) | (valid.all(-1) & (((totals - 1).abs() < _ROUNDING) | (totals == 0)))
            kind = "classes as integers, or probabilities that add up to 1; for several labels, use multilabel=True"
        check_without_waiting(
            (rows | ~real).all(), f"UnionLoss is for classification, so targets must be {kind}. {_REGRESSION}"
        )

    def _losses(self, logits: Tensor, targets: Tensor, counted: Tensor) -> Tensor:
        if targets.dim() == counted.dim():
            targets = torch.where(counted, targets.long(), 0)
            check_range("targets", targets, logits.shape[-2] - 1)
            return -logits.log_softmax(-2).take_along_dim(targets[..., None, None], -2)[..., 0, :]
        targets = torch.where(counted[..., None], targets, 0).to(logits.dtype)[..., None].expand_as(logits)
        if isinstance(self.union, UnionMean):
            known = ~targets.isnan()
            return torch.where(known, logits - targets, 0).square().sum(-2) / known.sum(-2).clamp_min(1)
        if self.union.multilabel:
            known = targets >= 0
            losses = binary_cross_entropy_with_logits(torch.where(known, logits, 0), targets * known, reduction="none")
            return (losses * known).sum(-2) / known.sum(-2).clamp_min(1)
        return -(targets * torch.where(targets > 0, logits.log_softmax(-2), 0)).sum(-2)
