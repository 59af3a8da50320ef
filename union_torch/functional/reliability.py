"""What a sequence tells about its own corruption. Both estimates take time linear in its length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from union_torch.functional._checks import check_rows, resolve_lengths, surely_no_nan
from union_torch.functional.features import frame_mask, real_rows
from union_torch.functional.gaussian import log_normal, log_student, sum_streams
from union_torch.kernels.gmm_corruption import REACH

_LEAST_SHARE = 0.02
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
    mask = frame_mask(lengths, features.shape[-2])[..., None] & ~features.isnan()
    count = mask.sum(-2, keepdim=True) + _PRIOR_FRAMES
    standard = torch.where(mask, features - mean, 0) * variance.rsqrt()
    centre = standard.sum(-2, keepdim=True) / count
    spread = (((standard - centre).square() * mask).sum(-2, keepdim=True) + _PRIOR_FRAMES) / count
    densities = torch.stack([log_normal(standard, centre, spread.log()), log_student(standard)])
    fitted, broad = sum_streams(densities - variance.log() / 2, streams)
    return fitted.logaddexp(broad) - math.log(2)


def stream_reliability(log_ratios: Tensor, lengths: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
    """How often each stream is clean in each sequence, as log-odds ``(..., 1, streams)``: one EM step from even.

    Args:
        log_ratios: Each stream's log-likelihood, less its log-density if corrupt, ``(..., frames, classes, streams)``.
        lengths: Frames in each sequence, ``(...)``.
        mask: False where a stream is known to be absent. Broadcasts to ``(..., frames, streams)``.
    """
    if mask is not None:
        check_rows("mask", mask, log_ratios.shape[:-2], log_ratios.shape[-1])
    return reliability_of(corrupt_shares(log_ratios, mask), lengths, mask)


def corrupt_shares(log_ratios: Tensor, mask: Tensor | None) -> Tensor:
    """The probability that each stream is corrupt, ``(..., frames, streams)``, or NaN where the stream is."""
    ratios = log_ratios.transpose(-1, -2)  # With the classes last, the reductions are several times faster.
    known = None
    if mask is not None or not surely_no_nan(ratios):
        known = ~ratios.detach().sum(-1).isnan()
        ratios = torch.where((known if mask is None else known & mask)[..., None], ratios, 0)
    # A class's weight is the product of each stream's 1 + ratio, which is 1 over its probability of being corrupt.
    inverses = ratios.clamp(-REACH, REACH).exp_() + 1
    posteriors = inverses.log().sum(-2, keepdim=True).softmax(-1)
    shares = (posteriors / inverses).sum(-1)
    return shares if known is None else shares.where(known, math.nan)


def reliability_of(shares: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Tensor:
    """``stream_reliability``, from ``corrupt_shares``."""
    present = real_rows(shares, lengths)[..., None] & ~shares.isnan()
    if mask is not None:
        present = present & mask
    corrupt = torch.where(present, shares, 0).sum(-2, keepdim=True)
    frames = present.sum(-2, keepdim=True)
    return -((corrupt + _PRIOR_FRAMES / 2) / (frames + _PRIOR_FRAMES)).logit(_LEAST_SHARE)
