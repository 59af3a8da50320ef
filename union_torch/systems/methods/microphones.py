"""Uniting what a model made of each microphone."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional import align_streams
from union_torch.nn import MonitoredUnion
from union_torch.systems.methods.scorers import FrameScores

_WINDOW_SECONDS, _MAX_LAG_SECONDS = 2.0, 0.1


class United(NamedTuple):
    """The scores, and if there were several microphones, the share of each ``(batch, frames, microphones)``."""

    frames: FrameScores
    trust: Tensor | None


def unite_microphones(each: Sequence[FrameScores], lengths: Tensor, frames_a_second: float) -> United:
    """Scores on the scale of one microphone, so that the penalties and thresholds that were tuned for it still hold."""
    if len(each) == 1:
        return United(each[0], None)
    scores = torch.stack([frames.scores for frames in each], -1)
    scores = align_streams(scores, round(_MAX_LAG_SECONDS * frames_a_second), lengths)
    union = MonitoredUnion(round(_WINDOW_SECONDS * frames_a_second) | 1)
    united, trust, _ = union.with_trust(scores, lengths=lengths)
    total = trust.sum(-1, keepdim=True).clamp_min(1)
    shares = trust / total
    # The union's scores are log-probabilities of a product. Take its root, and put back the level of each frame's best.
    united = (united - united.amax(-1, keepdim=True)) / total + (scores.amax(-2) * shares).sum(-1, keepdim=True)
    orders = torch.stack([frames.orders for frames in each], -1).take_along_dim(trust.argmax(-1)[..., None, None], -1)[
        ..., 0
    ]
    backgrounds = [frames.background for frames in each if frames.background is not None]
    background = (torch.stack(backgrounds, -1) * shares).sum(-1) if backgrounds else None
    return United(FrameScores(united, orders, each[0].tuned_as, background), shares)
