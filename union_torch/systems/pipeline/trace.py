"""What each step made of a recording."""

from dataclasses import dataclass, field
from typing import Generic, NamedTuple

import numpy as np
from torch import Tensor

from union_torch.systems.methods.observation import Observation
from union_torch.systems.pipeline.engine import Result
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window


class BatchTrace(NamedTuple):
    """What each step made of one padded batch of windows.

    Attributes:
        windows: The samples of each, counted within the segments.
        observation: The spectra, features and evidence before compensation. Those of the first microphone, if
            several are united.
        compensated: The same after it.
        scores: ``(windows, frames, classes)``.
        classes: The class that each frame was given, ``(windows, frames)``.
        orders: The order at which that class was scored, or -1 in the padding.
    """

    windows: list[Window]
    observation: Observation
    compensated: Observation
    scores: Tensor
    classes: Tensor
    orders: Tensor


@dataclass(frozen=True)
class Trace(Generic[Result]):
    """A recording's result, and what each step made on the way to it.

    Attributes:
        result: As ``Pipeline.run`` gives it.
        waveforms: ``"input"``, then each signal stage's name, with the ``(channels, samples)`` that it gave.
        segments: The first sample of each stretch that the model heard, and the one after its last, as ``spans``.
        batches: The windows of those stretches, as they were scored. Empty for an engine that has no frames.
    """

    result: Result
    waveforms: list[tuple[str, np.ndarray]] = field(repr=False)
    segments: Segments
    batches: list[BatchTrace] = field(repr=False)
