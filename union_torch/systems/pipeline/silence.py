"""Letting the detector's doubt count inside the search."""

import numpy as np
import torch

from union_torch import registry
from union_torch._devices import send
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.engine import WindowBatch

# In log-odds. Doubt begins below the first or the second, and the third below a window's surest frame.
_BEGINS = 0.7
_BEGINS_IF_HARDENED = 2.0
_BELOW_SUREST = 2.0
_MOST_DOUBT = 6.0


def favour_silence(frames: FrameScores, batch: WindowBatch, info: ModelInfo) -> FrameScores:
    """A crowd or an engine fits some word better than silence, but the detector is less sure of it than of a voice."""
    centres = np.arange(frames.scores.shape[1]) * info.front_end.hop_length + info.front_end.frame_length / 2
    windows = zip(batch.segments, batch.windows, strict=True)
    log_odds = np.array([own.log_odds(np.minimum(window.start + centres, window.stop)) for own, window in windows])
    return with_doubt(frames, log_odds, log_odds.max(1, keepdims=True), info)


def with_doubt(frames: FrameScores, log_odds: np.ndarray, surest: np.ndarray | float, info: ModelInfo) -> FrameScores:
    """The same from the log-odds of speech ``(batch, frames)``, and the highest that there are in each window."""
    begins = _BEGINS_IF_HARDENED if registry.acoustic_models[info.config.model.kind].hardened else _BEGINS
    doubt = np.minimum(begins, surest - _BELOW_SUREST) - log_odds
    gain = info.config.detection.silence_weight * np.minimum(np.maximum(doubt, 0), _MOST_DOUBT)
    scores = frames.scores.clone()
    silence = scores[..., scores.shape[-1] - info.silence_states :]
    silence += send(torch.from_numpy(gain[..., None]).to(scores.dtype), scores.device)
    return frames._replace(scores=scores)
