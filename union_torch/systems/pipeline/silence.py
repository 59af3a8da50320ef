"""Letting the detector's doubt count inside the search."""

import numpy as np
import torch

from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.engine import WindowBatch

# In log-odds. Doubt begins below the first, and that far below a window's surest frame; it grows up to the second.
_BEGINS, _MOST = 2.0, 6.0


def favour_silence(frames: FrameScores, batch: WindowBatch, info: ModelInfo) -> FrameScores:
    """A crowd or an engine fits some word better than silence, but the detector is less sure of it than of a voice."""
    front_end, count, scores = info.front_end, info.silence_states, frames.scores
    centres = np.arange(scores.shape[1]) * front_end.hop_length + front_end.frame_length / 2
    windows = zip(batch.segments, batch.windows, strict=True)
    log_odds = np.array([own.log_odds(np.minimum(window.start + centres, window.stop)) for own, window in windows])
    doubt = np.minimum(_BEGINS, log_odds.max(1, keepdims=True) - _BEGINS) - log_odds
    gain = info.config.detection.silence_weight * np.minimum(np.maximum(doubt, 0), _MOST)
    scores = scores.clone()
    scores[..., -count:] += torch.from_numpy(gain[..., None]).to(scores.dtype).to(scores.device)
    return frames._replace(scores=scores)
