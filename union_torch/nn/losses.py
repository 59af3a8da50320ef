"""The losses of ``union_torch.functional`` as modules."""

from collections.abc import Callable
from typing import Self

from torch import Tensor, nn

from union_torch.functional import frame_cross_entropy, mmi_loss, mpe_loss, sequence_loss
from union_torch.functional.losses import Reduction
from union_torch.graph import Graph


class FrameCrossEntropy(nn.Module):
    """See ``frame_cross_entropy``."""

    def __init__(self, *, reduction: Reduction = "mean") -> None:
        super().__init__()
        self.reduction = reduction

    def forward(self, scores: Tensor, targets: Tensor, lengths: Tensor | None = None) -> Tensor:
        return frame_cross_entropy(scores, targets, lengths, reduction=self.reduction)


class SequenceLoss(nn.Module):
    """See ``sequence_loss``."""

    def __init__(self, *, reduction: Reduction = "mean", zero_infinity: bool = False) -> None:
        super().__init__()
        self.reduction = reduction
        self.zero_infinity = zero_infinity

    def forward(self, scores: Tensor, graphs: Graph, lengths: Tensor | None = None) -> Tensor:
        return sequence_loss(scores, graphs, lengths, reduction=self.reduction, zero_infinity=self.zero_infinity)


class _GrammarLoss(nn.Module):
    """Its grammar is in no ``state_dict``, but moves with the module, so that a training step need not copy it."""

    grammar: Graph

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.grammar.sources).device
        if device.type != "meta":  # Nothing could bring it back from there.
            self.grammar = self.grammar.to(device)
        return super()._apply(fn, recurse)


class MMILoss(_GrammarLoss):
    """See ``mmi_loss``. The grammar moves with the module, or else follows the scores."""

    def __init__(
        self, grammar: Graph, *, scale: float = 1.0, reduction: Reduction = "mean", zero_infinity: bool = False
    ) -> None:
        super().__init__()
        self.grammar = grammar
        self.scale = scale
        self.reduction = reduction
        self.zero_infinity = zero_infinity

    def forward(self, scores: Tensor, graphs: Graph, lengths: Tensor | None = None) -> Tensor:
        self.grammar = self.grammar.to(scores.device)
        return mmi_loss(
            scores,
            graphs,
            self.grammar,
            lengths,
            scale=self.scale,
            reduction=self.reduction,
            zero_infinity=self.zero_infinity,
        )


class MPELoss(_GrammarLoss):
    """See ``mpe_loss``. The grammar moves with the module, or else follows the scores."""

    units: Tensor | None

    def __init__(
        self, grammar: Graph, units: Tensor | None = None, *, scale: float = 1.0, reduction: Reduction = "mean"
    ) -> None:
        super().__init__()
        self.grammar = grammar
        self.scale = scale
        self.reduction = reduction
        self.register_buffer("units", units, persistent=False)

    def forward(self, scores: Tensor, targets: Tensor, lengths: Tensor | None = None) -> Tensor:
        self.grammar = self.grammar.to(scores.device)
        return mpe_loss(
            scores, targets, self.grammar, lengths, units=self.units, scale=self.scale, reduction=self.reduction
        )
