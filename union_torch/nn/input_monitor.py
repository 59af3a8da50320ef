"""Judging each stream by its input, for rows that are not sequences."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from union_torch.functional._checks import can_branch_on, can_inspect, check_rows
from union_torch.functional.features import project, real_rows
from union_torch.functional.gaussian import sum_streams
from union_torch.functional.union import class_average
from union_torch.nn._layout import check_streams
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn._streams import stack_streams

_SHRINKAGE = 0.05  # The share of its variance that each feature is given again, so that no direction is too strict.
_ABOVE, _BELOW, _SLOPE = 2.5, 4.0, 3.0  # Deviations at which the odds are even, and nats for each further one.
_LEAST_LOG_ODDS, _MAX_LOG_ODDS = -2.0, 30.0  # A stream that looks clean can still be outvoted.
_LEAST_MOMENTUM = 0.02
_LEAST_VARIANCE = 1e-36  # Near the least of float32, so that it plays no part in any units.


class InputMonitor(SizedByStreams):
    """Learns what each stream's clean input looks like, and gives a union its ``background``.

    A network is often sure of itself on input that it never saw, so its output cannot show that a sensor has failed.
    The input can. Noise lies too far from the clean mean, by the Mahalanobis distance, and a stuck sensor lies too
    near it or has features that are too alike.

    Give clean rows to ``fit``, or run it in training mode, where it learns as batch normalisation does.

    Args:
        streams: The sizes of the consecutive streams of the features. It keeps a matrix of their total size squared,
            so for images, give it embeddings.
    """

    count: Tensor
    mean: Tensor
    squares: Tensor
    whitening: Tensor
    moments: Tensor

    def __init__(self, streams: Sequence[int]) -> None:
        super().__init__()
        self.streams = check_streams(streams, 1)
        size = sum(streams)
        self.register_buffer("count", torch.zeros((), dtype=torch.long))
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("squares", torch.zeros(size, size))
        self.register_buffer("whitening", torch.eye(size))
        self.register_buffer("moments", torch.zeros(2, 2, len(streams)))  # Of the two measures of each stream.

    def forward(
        self, features: Tensor, scores: Tensor | Sequence[Tensor] | None = None, lengths: Tensor | None = None
    ) -> Tensor:
        """The background ``(..., streams)`` for the ``scores (..., classes, streams)`` of ``features (..., D)``.

        It is a union's usual background, plus the log-odds that the input is corrupt. For a ``multilabel`` union,
        leave the scores out.
        """
        log_odds = self.log_odds(features, lengths).clamp_min(_LEAST_LOG_ODDS)
        if scores is None:
            return log_odds
        scores = stack_streams(scores).values
        if scores.shape[-2] == 1:
            raise ValueError("there is only one class; for a union with multilabel=True, give the monitor no scores")
        check_rows("the monitor's result", log_odds, scores.shape[:-2], scores.shape[-1])
        return class_average(scores) + log_odds

    def log_odds(self, features: Tensor, lengths: Tensor | None = None) -> Tensor:
        """The log-odds that each stream is corrupt, ``(..., streams)``. In training mode it learns, and trusts all.

        With ``lengths``, features are ``(..., frames, D)``, and it learns nothing from the padding.
        """
        if features.shape[-1:] != self.mean.shape:
            raise ValueError(f"features are {tuple(features.shape)}, but the streams add up to {sum(self.streams)}")
        features = features.to(self.mean.dtype)
        if self.training:
            real = real_rows(features, lengths).reshape(-1, 1)
            self._learn(torch.where(real, features.detach().reshape(-1, len(self.mean)), 0), real)
            return features.new_full((*features.shape[:-1], len(self.streams)), -_MAX_LOG_ODDS)
        if can_branch_on(self.count) and not self.count:
            raise RuntimeError("the InputMonitor has seen no clean input; call fit, or run it in training mode first")
        finite = features.isfinite()
        spread = (self.moments[1] - self.moments[0].square()).clamp_min(0.01).sqrt()
        deviations = (self._measures(torch.where(finite, features, self.mean)) - self.moments[0]) / spread
        excess = torch.maximum(deviations[..., 0, :] - _ABOVE, -deviations.amin(-2) - _BELOW)
        log_odds = (_SLOPE * excess).clamp(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
        return log_odds.masked_fill(sum_streams((~finite).to(excess.dtype), self.streams) > 0, _MAX_LOG_ODDS)

    def fit(self, features: Tensor) -> Self:
        """Learn from clean ``features (..., D)`` alone, and go to eval mode."""
        self.count.zero_()
        self.train().log_odds(features)
        return self.eval()

    def _measures(self, features: Tensor) -> Tensor:
        """The logs of each stream's squared distance, and of the variance among its features, ``(..., 2, streams)``."""
        distances = sum_streams(project(features - self.mean, self.whitening).square(), self.streams)
        variances = [
            (part - part.mean(-1, keepdim=True)).square().mean(-1) for part in features.split(self.streams, -1)
        ]
        scales = sum_streams(self.squares.diagonal(), self.streams).clamp_min(torch.finfo(distances.dtype).tiny)
        return (torch.stack([distances, torch.stack(variances, -1) / scales], -2) + 1e-6).log()

    @torch.no_grad()
    def _learn(self, rows: Tensor, real: Tensor) -> None:
        if not len(rows):
            return
        if can_inspect(rows) and not rows.isfinite().all():
            raise ValueError("the InputMonitor learns from clean input, and this holds NaN or infinity")
        count = real.sum()
        self.count += count
        weights = real.to(rows.dtype) / count.clamp_min(1)
        share = ((count / self.count.clamp_min(1)).clamp_min(_LEAST_MOMENTUM) * (count > 0)).to(rows.dtype)
        mean = (weights * rows).sum(0)
        step = mean - self.mean
        centred = rows - mean
        self.squares.lerp_(project(centred.T, weights * centred) + (1 - share) * step.outer(step), share)
        self.mean += share * step
        blocks = []
        start = 0
        for size in self.streams:
            block = self.squares[start : start + size, start : start + size].double()
            floor = (
                _SHRINKAGE * (block.diagonal() + block.diagonal().median())
                + 1e-6 * block.diagonal().mean()
                + _LEAST_VARIANCE
            )
            blocks.append(torch.linalg.inv_ex(torch.linalg.cholesky_ex(block + floor.diag()).L).inverse.T)
            start += size
        self.whitening.copy_(torch.block_diag(*blocks))
        measures = self._measures(rows)
        self.moments.lerp_((torch.stack([measures, measures.square()]) * weights[..., None]).sum(1), share)

    def extra_repr(self) -> str:
        return f"streams={self.streams}"
