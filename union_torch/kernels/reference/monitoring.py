"""What ``MonitoredUnion`` finds from every class of ``(rows, classes, N)``, and its sums over time."""

import torch
from torch import Tensor
from torch.nn.functional import conv2d, pad

from union_torch.kernels.monitoring import TINY


def stream_posteriors(logits: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Each stream's log-posteriors and posteriors. Both are 0 where it is absent, whatever its logits hold."""
    there = present[:, None] > 0
    logs = torch.where(there, torch.where(there, logits, 0).log_softmax(1), 0)
    return logs, logs.exp() * there


def stream_moments(masses: Tensor) -> tuple[Tensor, Tensor]:
    """The inner product of each pair of streams, ``(rows, N, N)``, and each one's entropy, ``(rows, N)``."""
    return masses.transpose(1, 2) @ masses, -(masses * masses.clamp_min(TINY).log()).sum(1)


def window_sums(values: Tensor, frames: int, window: int, before: int, step: float, first: int) -> Tensor:
    """So many weighted sums over ``(batch, frames, channels)``, with zeros beyond its ends.

    A frame's window starts ``before`` frames earlier, and its i-th weight is ``sin(step * (first + i)) ** 2``.
    """
    weights = (torch.arange(first, first + window, dtype=values.dtype, device=values.device) * step).sin().square()
    # The frame that is added and cut off again lets a sequence of none through.
    padded = pad(values, (0, 0, before, frames + window - before - values.shape[1]))
    return conv2d(padded[:, None], weights.view(1, 1, -1, 1))[:, 0, :-1]
