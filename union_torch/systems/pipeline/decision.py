"""The last step of an engine that scores frames: from scores to a result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.pipeline.engine import Found, Result, WindowBatch
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window


class Decided(NamedTuple):
    """What a decision made of a batch of windows.

    Attributes:
        findings: One for each window, as Python values. Small tensors that outlived their batch would pin the heap,
            and memory would grow over a long recording.
        scores: The frame scores that it went by, ``(batch, frames, classes)``.
        classes: The class that it gave each frame, ``(batch, frames)``.
        orders: The order at which that class was scored, or -1 in the padding and where there is no path.
    """

    findings: Sequence[Any]
    scores: Tensor
    classes: Tensor
    orders: Tensor


class Decision(ABC, Generic[Result]):
    """A search over a graph of words, or a ranking of speakers."""

    @property
    def states(self) -> int:
        """How many scores it keeps for a frame, if more than there are classes."""
        return 0

    @abstractmethod
    def windows(self, samples: int) -> list[Window]:
        """How to cut this much sound. Raises a ``ValueError`` if it is too long."""

    @abstractmethod
    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        """Decide on each window of a batch."""

    def decide_in(self, batch: WindowBatch, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        """The same, for a decision that also looks at the sound."""
        return self.decide(proposals, lengths)

    def with_trust(self, finding: Any, trust: np.ndarray) -> Any:
        """A finding that also says how far each microphone was trusted, from ``(frames, microphones)``."""
        return finding

    @abstractmethod
    def join(self, found: Sequence[Found], segments: Segments) -> Result:
        """A recording's result, from its windows in order. It has none if it holds no speech."""


def orders_along(frames: FrameScores, classes: Tensor, present: Tensor) -> Tensor:
    return torch.where(present, frames.orders.gather(-1, classes[..., None])[..., 0], -1)


def count_orders(orders: Tensor, streams: int) -> list[list[int]]:
    """How many of each window's frames have order 0, 1, and so on."""
    return [np.bincount(own + 1, minlength=streams + 2)[1:].tolist() for own in orders.numpy(force=True)]


def total_order_counts(found: Sequence[Found]) -> tuple[int, ...]:
    return tuple(map(sum, zip(*(finding.order_counts for _, finding in found), strict=True)))
