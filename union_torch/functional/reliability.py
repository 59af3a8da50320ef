"""What a sequence tells about its own corruption. Both estimates take time linear in its length."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import softplus

from union_torch.functional._checks import resolve_lengths
from union_torch.functional.features import frame_mask
from union_torch.functional.gaussian import log_normal, sum_streams

P = dict(prior_frames=5.0, own=0.5, iterations=2, start=0.5, count=5.0)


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
    mask, count = frame_mask(lengths, features.shape[-2])[..., None], lengths[..., None, None] + P["prior_frames"]
    standard = torch.where(mask, features - mean, 0) * variance.rsqrt()
    centre = standard.sum(-2, keepdim=True) / count
    spread = (((standard - centre).square() * mask).sum(-2, keepdim=True) + P["prior_frames"]) / count
    own = sum_streams(log_normal(standard, centre, spread.log()), streams)
    student = sum_streams(math.log(2 / (math.pi * math.sqrt(3))) - 2 * (standard.square() / 3).log1p(), streams)
    return (own + math.log(P["own"])).logaddexp(student + math.log(1 - P["own"])) - sum_streams(variance.log(), streams) / 2


def stream_reliability(log_ratios: Tensor, lengths: Tensor | None = None, mask: Tensor | None = None) -> Tensor:
    """Estimate by EM how often each stream is clean in each sequence, as log-odds ``(..., 1, streams)``.

    Args:
        log_ratios: Each stream's log-likelihood, less its log-density if corrupt, ``(..., frames, classes, streams)``.
        lengths: Frames in each sequence, ``(...)``.
        mask: False where a stream is known to be absent. Broadcasts to ``(..., frames, streams)``.
    """
    frames = log_ratios.shape[-3]
    lengths = resolve_lengths(lengths, log_ratios.shape[:-3], frames, log_ratios.device)
    present = frame_mask(lengths, frames)[..., None]
    present = present if mask is None else present & mask
    # With the classes along the last dimension, the reductions are several times faster.
    log_ratios = torch.where(present[..., None], log_ratios.mT, 0).clamp(-60, 60).contiguous()
    log_odds = log_ratios.new_full((), math.log(P["start"] / (1 - P["start"])))
    for _ in range(P["iterations"]):
        odds = log_ratios + log_odds[..., None]
        posteriors = softplus(odds).sum(-2, keepdim=True).softmax(-1)
        clean = ((odds.sigmoid() * posteriors).sum(-1) * present).sum(-2, keepdim=True)
        log_odds = ((clean + P["count"] / 2) / (present.sum(-2, keepdim=True) + P["count"])).logit(0.02)
    return log_odds
