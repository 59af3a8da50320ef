"""Losses on frame scores ``(batch, frames, classes)``, such as a union layer gives. Padding may hold anything.

``reduction`` is ``"none"`` for each sequence's total, ``"sum"`` for theirs, or ``"mean"`` for the mean of a frame.
"""

from typing import Literal

import torch
from torch import Tensor

from union_torch.functional._checks import check_range, compute_dtype, resolve_lengths
from union_torch.functional.features import frame_mask
from union_torch.functional.hmm import hmm_forward
from union_torch.graph import Graph

Reduction = Literal["none", "sum", "mean"]
_NUDGE = 1e-4


def frame_cross_entropy(
    scores: Tensor, targets: Tensor, lengths: Tensor | None = None, *, reduction: Reduction = "mean"
) -> Tensor:
    """The cross-entropy of each frame's class, ``targets (batch, frames)``. Frames with a negative one are left out."""
    scores, lengths = _checked(scores, lengths)
    mask, targets = _checked_targets(scores, targets, lengths)
    losses = -torch.where(mask[..., None], scores, 0).log_softmax(-1).gather(-1, targets[..., None])[..., 0]
    return _reduce(torch.where(mask, losses, 0).sum(1), mask.sum(1), reduction, False)


def sequence_loss(
    scores: Tensor,
    graphs: Graph,
    lengths: Tensor | None = None,
    *,
    reduction: Reduction = "mean",
    zero_infinity: bool = False,
) -> Tensor:
    """The negative log-likelihood of each transcript's graph. The scores must be normalised, or it has no minimum.

    A sequence that is too short for its graph has an infinite loss, or none with ``zero_infinity``.
    """
    scores, lengths = _checked(scores, lengths)
    return _reduce(-hmm_forward(scores, graphs, lengths), lengths, reduction, zero_infinity)


def mmi_loss(
    scores: Tensor,
    graphs: Graph,
    grammar: Graph,
    lengths: Tensor | None = None,
    *,
    scale: float = 1.0,
    reduction: Reduction = "mean",
    zero_infinity: bool = False,
) -> Tensor:
    """The negative log-posterior of each transcript's graph, among all the paths of a grammar such as a word loop.

    Weight both graphs alike. ``scale`` multiplies the scores; below 1, more rival paths share the gradient.
    """
    scores, lengths = _checked(scores, lengths)
    truth, anything = (hmm_forward(scores * scale, graph, lengths) for graph in (graphs, grammar))
    return _reduce(torch.where(truth.isneginf(), torch.inf, anything - truth), lengths, reduction, zero_infinity)


def mpe_loss(
    scores: Tensor,
    targets: Tensor,
    grammar: Graph,
    lengths: Tensor | None = None,
    *,
    units: Tensor | None = None,
    scale: float = 1.0,
    reduction: Reduction = "mean",
) -> Tensor:
    """Minimum phone or word error: the frames that are in a wrong unit, on average over the paths of a grammar.

    Errors are counted by frame, so the average is exact and needs no lattice.

    Args:
        scores: ``(batch, frames, classes)``.
        targets: The right class of each frame. Frames with a negative one are never wrong.
        grammar: Such as a word loop.
        lengths: Frames in each sequence. One that is too short for the grammar has no loss.
        units: The phone or word of each class, ``(classes,)``. Each class is its own if omitted.
        scale: Multiplies the scores.
        reduction: As in the other losses.
    """
    scores, lengths = _checked(scores, lengths)
    mask, targets = _checked_targets(scores, targets, lengths)
    units = torch.arange(scores.shape[2], device=scores.device) if units is None else units
    if units.shape != scores.shape[2:]:
        raise ValueError(f"units must have one for each of the {scores.shape[2]} classes, not {tuple(units.shape)}")
    # The mean of a count is the slope of the paths' log total as the count is added to their scores.
    nudges = _NUDGE * ((units != units[targets][..., None]) & mask[..., None]).double()
    above, below = (hmm_forward(scores.double() * scale + nudge, grammar, lengths) for nudge in (nudges, -nudges))
    errors = (above - below).where(below.isfinite(), 0) / (2 * _NUDGE)
    return _reduce(errors.to(scores.dtype), mask.sum(1), reduction, False)


def ctc_log_probs(scores: Tensor) -> Tensor:
    """Normalise scores and lay them out as ``torch.nn.CTCLoss`` takes them, ``(frames, batch, classes)``."""
    return _checked(scores, None)[0].log_softmax(-1).transpose(0, 1)


def _checked(scores: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
    dtype = compute_dtype(scores=scores)
    if scores.dim() != 3:
        raise ValueError(f"scores must be (batch, frames, classes), not {tuple(scores.shape)}")
    return scores.to(dtype), resolve_lengths(lengths, scores.shape[:1], scores.shape[1], scores.device)


def _checked_targets(scores: Tensor, targets: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """The frames that count, and their classes."""
    if targets.shape != scores.shape[:2] or targets.is_floating_point():
        raise ValueError(
            f"targets must be integers {tuple(scores.shape[:2])}, not {targets.dtype} {tuple(targets.shape)}"
        )
    mask = frame_mask(lengths, scores.shape[1]) & (targets >= 0)
    targets = torch.where(mask, targets.long(), 0)
    check_range("targets", targets, scores.shape[2] - 1)
    return mask, targets


def _reduce(losses: Tensor, frames: Tensor, reduction: Reduction, zero_infinity: bool) -> Tensor:
    if reduction not in ("none", "sum", "mean"):
        raise ValueError(f"reduction must be 'none', 'sum' or 'mean', not {reduction!r}")
    if zero_infinity:
        losses, frames = (torch.where(losses.isposinf(), 0, part) for part in (losses, frames))
    return losses if reduction == "none" else losses.sum() / (frames.sum().clamp_min(1) if reduction == "mean" else 1)
