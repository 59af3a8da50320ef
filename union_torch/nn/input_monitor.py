"""Judging each stream by its input, for rows that are not sequences."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn

from union_torch.functional._checks import can_inspect
from union_torch.functional.features import project
from union_torch.functional.gaussian import sum_streams
from union_torch.functional.union import class_average

_SHRINKAGE = 0.05  # The share of its variance that each feature is given again, so that no direction is too strict.
_ABOVE, _BELOW, _SLOPE = 2.5, 4.0, 3.0  # Deviations at which the odds are even, and nats for each further one.
_LEAST_LOG_ODDS, _MAX_LOG_ODDS = -2.0, 30.0  # A stream that looks clean can still be outvoted.
_LEAST_MOMENTUM = 0.02


class InputMonitor(nn.Module):
    """Learns what each stream's clean input looks like, and gives a union its ``background``.

    A network is often sure of itself on input that it never saw, so its output cannot show that a sensor has failed.
    The input can. Noise lies too far from the clean mean, by the Mahalanobis distance, and a stuck sensor lies too
    near it or has features that are too alike.

    Give clean rows to :meth:`fit`, or run it in training mode, where it learns as batch normalisation does.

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
        if not streams or min(streams) < 1:
            raise ValueError(f"streams must be one or more positive sizes, not {streams}")
        self.streams, size = list(streams), sum(streams)
        self.register_buffer("count", torch.zeros((), dtype=torch.long))
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("squares", torch.zeros(size, size))
        self.register_buffer("whitening", torch.eye(size))
        self.register_buffer("moments", torch.zeros(2, 2, len(streams)))  # Of the two measures of each stream.

    def forward(self, features: Tensor, scores: Tensor) -> Tensor:
        """The background ``(..., streams)`` for the ``scores (..., classes, streams)`` of ``features (..., D)``.

        It is a union's usual background, plus the log-odds that the input is corrupt.
        """
        return class_average(scores) + self.log_odds(features).clamp_min(_LEAST_LOG_ODDS)

    def log_odds(self, features: Tensor) -> Tensor:
        """The log-odds that each stream is corrupt, ``(..., streams)``. In training mode it learns, and trusts all."""
        if features.shape[-1:] != self.mean.shape:
            raise ValueError(f"features are {tuple(features.shape)}, but the streams add up to {sum(self.streams)}")
        features = features.to(self.mean.dtype)
        if self.training:
            self._learn(features.detach().reshape(-1, len(self.mean)))
            return features.new_full((*features.shape[:-1], len(self.streams)), -_MAX_LOG_ODDS)
        if can_inspect(self.count) and not torch.jit.is_tracing() and not self.count:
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
        scales = sum_streams(self.squares.diagonal(), self.streams).clamp_min(1e-20)
        return (torch.stack([distances, torch.stack(variances, -1) / scales], -2) + 1e-6).log()

    @torch.no_grad()
    def _learn(self, rows: Tensor) -> None:
        if not len(rows):
            return
        if can_inspect(rows) and not rows.isfinite().all():
            raise ValueError("the InputMonitor learns from clean input, and this holds NaN or infinity")
        self.count += len(rows)
        share = (len(rows) / self.count).clamp_min(_LEAST_MOMENTUM).to(rows.dtype)
        step = rows.mean(0) - self.mean
        centred = rows - rows.mean(0)
        self.squares.lerp_(project(centred.T, centred) / len(rows) + (1 - share) * step.outer(step), share)
        self.mean += share * step
        blocks, start = [], 0
        for size in self.streams:
            block = self.squares[start : start + size, start : start + size].double()
            floor = _SHRINKAGE * (block.diagonal() + block.diagonal().median()) + 1e-6 * block.diagonal().mean() + 1e-20
            blocks.append(torch.linalg.inv_ex(torch.linalg.cholesky_ex(block + floor.diag()).L).inverse.T)
            start += size
        self.whitening.copy_(torch.block_diag(*blocks))
        measures = self._measures(rows)
        self.moments.lerp_(torch.stack([measures.mean(0), measures.square().mean(0)]), share)

    def extra_repr(self) -> str:
        return f"streams={self.streams}"
