"""Scoring several microphones a few seconds at a time, for a window that the search must have whole."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from union_torch.functional.features import frame_count
from union_torch.systems.methods.microphones import United
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.engine import WindowBatch

Proposals = tuple[list[United], Tensor]  # Each of a scorer's proposals, and the frames of each window.
_CORE_SECONDS, _MARGIN_SECONDS = 7.0, 1.5


def is_long(batch: WindowBatch, info: ModelInfo) -> bool:
    """Whether it has several microphones, and is longer than any window that the model would cut for itself."""
    (_, microphones, samples), constants = batch.waveforms.shape, info.config.constants
    longest = max(constants.whole_seconds, 1.5 * constants.window_seconds, 2 * _CORE_SECONDS)
    return microphones > 1 and samples > longest * info.front_end.sample_rate


def in_pieces(batch: WindowBatch, info: ModelInfo, hear: Callable[[WindowBatch], Proposals]) -> Proposals:
    """What ``hear`` gives for overlapping pieces, joined. Only one piece is in the model at a time."""
    front_end = info.front_end
    hop, size = front_end.hop_length, front_end.frame_length
    core, margin = (round(seconds * front_end.sample_rate / hop) for seconds in (_CORE_SECONDS, _MARGIN_SECONDS))
    frames, whole = (batch.waveforms.shape[-1] - size) // hop + 1, list[United]()
    for start in range(0, frames, core):
        first = max(0, min(start - margin, frames - core - 2 * margin))  # The last piece is as long as the others.
        span = slice(first * hop, (first + core + 2 * margin - 1) * hop + size)
        piece = batch._replace(
            waveforms=batch.waveforms[..., span],
            lengths=(batch.lengths - span.start).clamp(size, span.stop - span.start),
            added_noise=None if batch.added_noise is None else batch.added_noise[..., span],
        )
        found, _ = hear(piece)
        whole = whole or list(map(partial(_lengthened, frames), found))
        for into, own in zip(whole, found, strict=True):
            for target, source in zip(_tensors(into), _tensors(own), strict=True):
                if target is not None and source is not None:
                    target[:, start : start + core] = source[:, start - first :][:, :core]
    return whole, frame_count(batch.lengths, size, hop)


def _tensors(united: United) -> tuple[Tensor | None, ...]:
    return united.frames.scores, united.frames.orders, united.frames.background, united.trust


def _lengthened(frames: int, like: United) -> United:
    def empty(own: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        return own.new_empty(len(own), frames, *own.shape[2:], dtype=dtype)

    scores, orders, tuned_as, background = like.frames
    background = None if background is None else empty(background)
    longer = FrameScores(empty(scores), empty(orders, torch.int16), tuned_as, background)
    return United(longer, None if like.trust is None else empty(like.trust))
