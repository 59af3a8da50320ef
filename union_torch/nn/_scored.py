"""Scoring a batch of sequences for an HMM's union, from features or from a network's scores."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from union_torch.functional.features import frame_mask, without_autocast
from union_torch.functional.gaussian import sum_streams
from union_torch.nn._ratios import Ratios, in_chunks
from union_torch.nn.mixtures import Mixtures


class Scored(NamedTuple):
    """A batch of sequences, as the union sees it.

    Attributes:
        chunks: The ratios of all the frames, on end.
        lengths: ``(batch,)``.
        present: Where a stream has a value, which it has not in the padding, ``(batch, frames, streams)``.
        steps: How far it moved since the frame before, in the same shape. NaN where that is unknown.
        steady: Its log-density as a step from that frame, which explains a stream that has drifted away.
    """

    chunks: Sequence[Ratios]
    lengths: Tensor
    present: Tensor
    steps: Tensor
    steady: Tensor

    @classmethod
    def of_scores(cls, scores: Tensor, lengths: Tensor, before: Tensor | None) -> Self:
        """From ``(batch, frames, states, streams)``, and for a live sequence the frame ``before`` them."""
        rows = rows_of(scores, lengths)
        chunks = [Ratios.of_scores(chunk) for chunk in in_chunks(rows, rows.shape[1:].numel())]
        scores = real_frames(scores.detach(), lengths)
        steps = _known_means((scores - frames_before(scores, before)).abs().mT, [scores.shape[2]])[..., 0]
        return cls(chunks, lengths, ~scores.isnan().any(2), steps, torch.full_like(steps, math.nan))

    @classmethod
    def of_features(cls, mixtures: Mixtures, features: Tensor, lengths: Tensor, before: Tensor | None) -> Self:
        """From ``(batch, frames, D)``."""
        chunks = _gaussian_ratios(mixtures, features, lengths, None)
        with torch.no_grad():
            features = real_frames(features, lengths)
            before = frames_before(features, before)
            mean, variance = mixtures.moments()
            steps = _known_means((features - before).abs() * variance.rsqrt(), mixtures.streams)
            steady = mixtures.wild_scores(features - (before - mean).nan_to_num(0, 0, 0))
        return cls(chunks, lengths, streams_present(features, mixtures.streams), steps, steady)

    def widened(self, mixtures: Mixtures, features: Tensor, widening: Tensor) -> Self:
        """The same features, with each sequence's variances multiplied by its ``widening (batch,)``."""
        sizes = sum_streams(features.isfinite().to(features.dtype), mixtures.streams)
        steady = self.steady - sizes * widening.log()[:, None, None] / 2
        return self._replace(chunks=_gaussian_ratios(mixtures, features, self.lengths, widening), steady=steady)

    @property
    def drifts(self) -> Tensor:
        """By how many nats a step from the frame before beats the background."""
        return self.steady - self._joined([chunk.background for chunk in self.chunks])

    def emissions(self, log_odds: Tensor) -> Tensor:
        """``(batch, frames, states)``, given each stream's ``log_odds (batch, frames, streams)`` of being clean."""
        return self._joined(list(map(Ratios.united, self.chunks, self._cut(log_odds))))

    def verdicts(self, log_odds: Tensor, posteriors: Tensor) -> tuple[Tensor, Tensor]:
        """As in ``Ratios``, with the shape of ``present``. Where a stream is absent they are 0 and NaN."""
        parts = map(Ratios.verdicts, self.chunks, self._cut(log_odds), self._cut(posteriors))
        trust, gains = map(self._joined, zip(*parts, strict=True))
        return torch.where(self.present, trust, 0), torch.where(self.present, gains, math.nan)

    def distances(self, mixtures: Mixtures, features: Tensor, log_odds: Tensor) -> Tensor:
        """Each stream's mean squared distance, in variances, from the Gaussian that best explains its frame."""
        joints = map(Ratios.joint, self.chunks, self._cut(log_odds))
        best = self._joined([joint.flatten(0, 1).max(0, keepdim=True).indices for joint in joints])[..., 0]
        precisions = (-mixtures.log_variances).exp().flatten(0, 1)
        squares = (features - mixtures.means.flatten(0, 1)[best]).square() * precisions[best]
        return torch.where(self.present, _known_means(squares, mixtures.streams), math.nan)

    def _cut(self, values: Tensor) -> list[Tensor]:
        sizes = [chunk.background.shape[1] for chunk in self.chunks]
        return [part.T.contiguous() for part in values.flatten(0, 1).split(sizes)]

    def _joined(self, parts: Sequence[Tensor]) -> Tensor:
        return torch.cat([part.T for part in parts]).unflatten(0, self.present.shape[:2])


def _gaussian_ratios(mixtures: Mixtures, features: Tensor, lengths: Tensor, widening: Tensor | None) -> list[Ratios]:
    size = max(mixtures.means.shape[:2].numel() * len(mixtures.streams), features.shape[-1])
    chunks = in_chunks(rows_of(features, lengths), size)
    with without_autocast(features.device):
        if widening is None:
            return [Ratios.of_gaussians(mixtures, chunk) for chunk in chunks]
        factors = in_chunks(widening[:, None].expand(features.shape[:2]).flatten(), size)
        return [Ratios.of_gaussians(mixtures, *pair) for pair in zip(chunks, factors, strict=True)]


def rows_of(frames: Tensor, lengths: Tensor) -> Tensor:
    """The frames on end, with zeros for whatever the padding held."""
    return real_frames(frames, lengths, 0).flatten(0, 1)


def real_frames(frames: Tensor, lengths: Tensor, padding: float = math.nan) -> Tensor:
    mask = frame_mask(lengths, frames.shape[1])
    return torch.where(mask.view(*mask.shape, *[1] * (frames.dim() - 2)), frames, padding)


def frames_before(frames: Tensor, first: Tensor | None) -> Tensor:
    """For each of ``frames (batch, frames, ...)``, the one before it. That of the first is NaN unless it is given."""
    first = frames.new_full((len(frames), *frames.shape[2:]), math.nan) if first is None else first
    return torch.cat([first[:, None], frames], 1)[:, :-1]


def streams_present(features: Tensor, streams: Sequence[int]) -> Tensor:
    return sum_streams((features.abs() < math.inf).to(features.dtype), streams) > 0


def _known_means(sizes: Tensor, streams: Sequence[int]) -> Tensor:
    """Each stream's mean of those ``sizes (..., D)`` that are finite, or NaN if none is."""
    known = (sizes < math.inf).to(sizes.dtype)
    return sum_streams(sizes.nan_to_num(0, 0), streams) / sum_streams(known, streams)
