"""What a sequence tells about its own corruption. Both estimates take time linear in its length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from union_torch.functional._checks import check_rows, resolve_lengths
from union_torch.functional.features import frame_mask, project
from union_torch.functional.gaussian import log_normal, log_student, sum_streams
from union_torch.kernels.corruption import REACH

_PRIOR_FRAMES = 5  # Both estimates start from this many frames of their prior, for the sake of short sequences.


def utterance_background(
    features: Tensor, lengths: Tensor | None, mean: Tensor, variance: Tensor, streams: Sequence[int]
) -> Tensor:
    """The log-density of each stream if it is corrupt, ``(..., frames, streams)``.

    Half is a Student t around the training data, which covers any outlier. Half is a Gaussian fitted to the
    sequence itself, so that a ring tone explains its own band better than any class does.

    Args:
        features: ``(..., frames, D)``.
        lengths: Frames in each sequence, ``(...)``.
        mean: That of the training features. Broadcasts to ``(..., 1, D)``.
        variance: Their variance.
        streams: The sizes of the consecutive streams.
    """
    lengths = resolve_lengths(lengths, features.shape[:-2], features.shape[-2], features.device)
    return _background(features, lengths, mean, variance, streams, _PRIOR_FRAMES)


def _background(
    features: Tensor, lengths: Tensor, mean: Tensor, variance: Tensor, streams: Sequence[int], prior_frames: int
) -> Tensor:
    mask = frame_mask(lengths, features.shape[-2])[..., None] & ~features.isnan()
    count = mask.sum(-2, keepdim=True) + prior_frames
    standard = torch.where(mask, features - mean, 0) * variance.rsqrt()
    centre = standard.sum(-2, keepdim=True) / count
    spread = (((standard - centre).square() * mask).sum(-2, keepdim=True) + prior_frames) / count
    own = sum_streams(log_normal(standard, centre, spread.log()), streams)
    student = sum_streams(log_student(standard), streams)
    return own.logaddexp(student) - math.log(2) - sum_streams(variance.log(), streams) / 2


def stream_reliability(log_ratios: Tensor, lengths: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
    """How often each stream is clean in each sequence, as log-odds ``(..., 1, streams)``: one EM step from even.

    Args:
        log_ratios: Each stream's log-likelihood, less its log-density if corrupt, ``(..., frames, classes, streams)``.
        lengths: Frames in each sequence, ``(...)``.
        mask: False where a stream is known to be absent. Broadcasts to ``(..., frames, streams)``.
    """
    if mask is not None:
        check_rows("mask", mask, log_ratios.shape[:-2], log_ratios.shape[-1])
    return reliability_of(corrupt_shares(log_ratios, lengths, mask), lengths, mask)


def corrupt_shares(log_ratios: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """The probability that each stream is corrupt, ``(..., frames, streams)``, or NaN where the stream is."""
    known = ~log_ratios.detach().sum(-2).isnan()
    # With the classes along the last dimension, the reductions are several times faster.
    ratios = torch.where((_present(known, lengths, mask) & known)[..., None], log_ratios.transpose(-1, -2), 0)
    corrupt = ratios.clamp_min_(-REACH).clamp_max_(REACH).neg_().sigmoid_()
    posteriors = (-corrupt.log().sum(-2, keepdim=True)).softmax(-1)  # A stream's 1 + ratio is 1 over its "corrupt".
    return project(corrupt, posteriors.transpose(-1, -2))[..., 0].where(known, math.nan)


def reliability_of(shares: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """:func:`stream_reliability`, from :func:`corrupt_shares`."""
    return _reliability(shares if mask is None else torch.where(mask, shares, math.nan), lengths, _PRIOR_FRAMES, 0.02)


def _reliability(shares: Tensor, lengths: Tensor | None, prior_frames: int, least: float) -> Tensor:
    present = _present(shares, lengths, None) & ~shares.isnan()
    corrupt, frames = (part.sum(-2, keepdim=True) for part in (shares.where(present, 0), present))
    return -((corrupt + prior_frames / 2) / (frames + prior_frames)).logit(least)


def _present(like: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    frames = like.shape[-2]
    present = frame_mask(resolve_lengths(lengths, like.shape[:-2], frames, like.device), frames)[..., None]
    return present if mask is None else present & mask
