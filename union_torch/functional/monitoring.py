"""Judging a network's output by how it behaves over time, which needs no training and no labels."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from union_torch.functional._checks import compute_dtype, resolve_lengths
from union_torch.functional.features import frame_mask, masked_mean

_ENTROPY_FLOOR = 0.01
_VARIANCE_FLOOR = 1e-3
_TINY = 1e-9


class RunningMeans:
    """Means over a Hann window of frames, or over its trailing half if it is causal.

    Args:
        window: Frames in the window.
        causal: Whether only the present and the past count.
        past: The ``tails`` of the last chunk, which must have taken the same means in the same order.
        detach: Whether the tails are cut off from the graph, so that no gradient reaches an earlier chunk.

    Attributes:
        tails: If it is causal, the last frames of each quantity so far.
    """

    def __init__(self, window: int, causal: bool, past: Iterable[Tensor] = (), detach: bool = True) -> None:
        self._window = window
        self._causal = causal
        self._past = iter(past)
        self._detach = detach
        self.tails: list[Tensor] = []

    def total(self, values: Tensor) -> Tensor:
        """The weighted sum around each frame of ``(batch, frames, ...)``."""
        rows = values.flatten(2)
        window = self._window
        if self._causal:
            rows = self._after_the_past(rows)
        else:
            rows = pad(rows, (0, 0, window // 2, (window - 1) // 2))
        step = math.pi / (2 * window if self._causal else window + 1)
        weights = (torch.arange(1, window + 1, dtype=rows.dtype, device=rows.device) * step).sin().square()
        return _convolve(rows, weights).reshape(values.shape)

    def _after_the_past(self, rows: Tensor) -> Tensor:
        behind = self._window - 1
        past = next(self._past, None)
        if past is not None and past.shape != (rows.shape[0], behind, rows.shape[2]):
            raise ValueError("the state is of another batch size, or of other classes, streams or window")
        rows = pad(rows, (0, 0, behind, 0)) if past is None else torch.cat([past, rows], 1)
        tail = rows[:, rows.shape[1] - behind :]
        self.tails.append((tail.detach() if self._detach else tail).clone())
        return rows


def _convolve(rows: Tensor, weights: Tensor) -> Tensor:
    """Along the frames of ``(batch, frames, channels)``. With the channels last in memory, it is much faster."""
    channels = int(rows.shape[2])
    planes = pad(rows, (0, 0, 0, 1))[:, None].permute(0, 3, 1, 2)  # The extra frame lets a sequence of none through.
    sums = conv2d(planes, weights.expand(channels, 1, 1, -1), groups=channels)
    return sums.permute(0, 2, 3, 1)[:, 0, :-1]


class Moments(NamedTuple):
    """For each frame, the inner product of each pair of streams' posteriors, and the entropy of each stream's."""

    products: Tensor
    entropies: Tensor

    @classmethod
    def of(cls, masses: Tensor) -> "Moments":
        """From ``(batch, frames, classes, streams)``."""
        # With few streams last, a CPU finds the whole product sooner than the sum over the classes.
        crossed = masses.transpose(-1, -2) @ masses.clamp_min(_TINY).log()
        identity = torch.eye(masses.shape[-1], dtype=masses.dtype, device=masses.device)
        return cls(masses.transpose(-1, -2) @ masses, -(crossed * identity).sum(-1))

    def over(self, counts: Tensor, mass: Tensor) -> "Moments":
        """Those of the masses once they are divided by ``counts``, after which each stream's add up to ``mass``."""
        products = self.products / counts[..., None] / counts[..., None, :]
        return Moments(products, self.entropies / counts + mass * counts.log())


def check_window(window: int) -> int:
    if not isinstance(window, int) or window < 1:
        raise ValueError(f"window must be a whole number of frames from 1 up, not {window!r}")
    return window


def clarity(frames: Moments, means: Moments, running: RunningMeans, counts: Tensor) -> Tensor:
    """The log of the entropy of the mean over the mean of the entropy.

    A sound stream is sure in each frame and varied over time. Noise makes it unsure, and a dead one never varies.
    """
    sureness = running.total(frames.entropies) / counts
    return ((means.entropies.clamp_min(0) + _ENTROPY_FLOOR) / (sureness + _ENTROPY_FLOOR)).log()


def agreement(frames: Moments, means: Moments, running: RunningMeans, present: Tensor, votes: Tensor) -> Tensor:
    """Each stream's mean squared correlation over time with the others, each weighted by its vote.

    A stream that only ever says one thing, as a dead one does, correlates with none and is left out of the mean.
    """
    pairs = running.total(present[..., None] * present[..., None, :]).clamp_min(_TINY)
    covariances = running.total(frames.products) / pairs - means.products
    same = torch.eye(present.shape[-1], dtype=present.dtype, device=present.device)
    variances = (covariances * same).sum(-1).clamp_min(0)
    scales = (variances + _VARIANCE_FLOOR).rsqrt()
    correlations = (covariances * scales[..., None] * scales[..., None, :]).clamp(0, 1).square() * (1 - same)
    others = (variances * scales.square() * present).sum(-1, keepdim=True) - 1
    return (correlations * (votes * present)[..., None, :]).sum(-1) / others.clamp_min(1)


def align_streams(scores: Tensor, max_lag: int, lengths: Tensor | None = None) -> Tensor:
    """Shift each stream by the whole frames that bring it best in step with the others, as separate recorders need.

    The stream that agrees best with the rest stays where it is. A shifted one repeats its first or last frame.

    Args:
        scores: Logits, ``(batch, frames, classes, streams)``.
        max_lag: The most frames by which two streams may be apart.
        lengths: Frames in each sequence, ``(batch,)``.
    """
    dtype = compute_dtype(scores=scores)
    if scores.dim() != 4 or max_lag < 0:
        raise ValueError(
            "scores must be (batch, frames, classes, streams) and max_lag 0 or more, "
            f"not {tuple(scores.shape)} and {max_lag}"
        )
    lengths = resolve_lengths(lengths, scores.shape[:1], scores.shape[1], scores.device)
    mask = frame_mask(lengths, scores.shape[1])
    posteriors = scores.detach().to(dtype).softmax(-2).nan_to_num(0).flatten(2)
    changes = torch.where(mask[..., None], posteriors - masked_mean(posteriors, mask), 0).view(scores.shape)
    changes = changes / (changes.square().sum((1, 2), keepdim=True) + 1).sqrt()
    lags = sorted(range(-max_lag, max_lag + 1), key=abs)  # So that a tie moves nothing.
    # With each stream's frames end to end, and its first and last repeated, every lag is a view.
    steps = torch.arange(-max_lag, scores.shape[1] + max_lag, device=scores.device).minimum(lengths[:, None] - 1)
    still = changes.movedim(-1, 1).contiguous()
    padded = still.gather(2, steps.clamp_min(0)[:, None, :, None].expand(-1, still.shape[1], -1, still.shape[3]))
    moved = (padded.narrow(2, max_lag + lag, scores.shape[1]).flatten(2) for lag in lags)
    matches, places = torch.stack([still.flatten(2) @ other.mT for other in moved]).max(0)
    anchors = matches.sum(-1).argmax(-1)[:, None, None]
    chosen = torch.tensor(lags, device=scores.device)[places.take_along_dim(anchors, 1)]
    frames = (torch.arange(scores.shape[1], device=scores.device)[:, None] + chosen).minimum(lengths[:, None, None] - 1)
    return scores.take_along_dim(frames.clamp_min(0)[:, :, None], 1)
