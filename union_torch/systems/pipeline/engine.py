"""The engine: the half of a system that turns windows of sound into findings."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar

import numpy as np
from torch import Tensor

from union_torch.config import Config
from union_torch.systems.pipeline.options import SOUND_OPTIONS, Options
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window

Result = TypeVar("Result")


class WindowBatch(NamedTuple):
    """What an engine is given: windows of like length, from one recording or several.

    Attributes:
        waveforms: ``(windows, microphones, samples)``, padded with zeros, at the engine's rate and on its device.
            There is one microphone, unless ``channel="union"`` was asked for. Do not change them in place.
        lengths: The samples in each, ``(windows,)``.
        windows: Where each lies in its recording's speech.
        segments: For each, where that speech lies in the recording.
        added_noise: The noise that an evaluation added, ``(windows, samples)``.
        views: With ``enhance`` it may be 2. The second half of the microphones are then the first half, enhanced.
    """

    waveforms: Tensor
    lengths: Tensor
    windows: list[Window]
    segments: list[Segments]
    added_noise: Tensor | None = None
    views: int = 1


class Found(NamedTuple):
    """A window, and the engine's finding for it."""

    window: Window
    finding: Any


class Engine(Generic[Result]):
    """Turns windows of sound into findings. The pipeline does all that comes before, for any engine alike.

    A subclass sets ``sample_rate`` and writes ``find``. It needs no front end and no frames. If it is also a
    ``torch.nn.Module``, it moves with its system. For words, extend ``WordEngine``.

    Attributes:
        sample_rate: The rate at which it is given sound, in Hz.
        shortest: The fewest samples that it can take.
        settings: A config, of which the sections ``signal`` and ``detection`` are read.
        takes: The fields of ``Options`` that it reads in ``with_options``. Those that concern only the sound
            need not be named.
        concurrent: Whether ``find`` may run on several batches at once, each in a thread. On a CPU it then does.
        unites: Whether it unites its microphones. With ``enhance`` it is then given the sound both as it came and
            enhanced, and otherwise only enhanced.
        batch_seconds: The most sound in a batch, unless the option says otherwise.
        whole_seconds: A recording of up to this length is given whole, pauses and all, if it holds any speech.
        part_seconds: A longer recording is read and run in parts of about this length, for ``merge``.
    """

    sample_rate: int
    shortest: int = 1
    settings: Config = Config()
    takes: ClassVar[Sequence[str]] = ()
    concurrent = unites = False
    batch_seconds, whole_seconds, part_seconds = 60.0, 0.0, math.inf

    def windows(self, samples: int) -> list[Window]:
        """How to cut this much speech: by default, not at all. It may raise a ``ValueError`` if that is too long."""
        return [Window(0, samples, 0, samples)]

    def cut(self, channels: np.ndarray, segments: Segments) -> list[Window]:
        """The same, for an engine that chooses its windows by the speech itself."""
        return self.windows(channels.shape[1])

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        """One finding for each window, as Python values. It runs in inference mode."""
        raise NotImplementedError(f"the engine {type(self).__name__} must have a find method")

    def join(self, found: Sequence[Found], segments: Segments) -> Result:
        """A recording's result, from its windows in order: by default, the list of their findings.

        There are no windows if it holds no speech. ``segments.restore`` gives a sample's place in the recording.
        """
        findings: Any = [finding for _, finding in found]
        return findings

    def merge(self, parts: Sequence[tuple[float, Result]]) -> Result:
        """A recording's result from those of its parts, each after the second at which it starts."""
        ((_, result),) = parts
        return result

    def with_options(self, options: Options) -> Self:
        """The engine for one pipeline. An option that it does not take is refused, so that none is passed over."""
        for field in fields(options):
            value = getattr(options, field.name)
            is_default = isinstance(value, str | int | float | None) and value == field.default
            is_default |= field.name == "reject" and value is False  # An engine that cannot reject never does.
            if not is_default and field.name not in (*SOUND_OPTIONS, *self.takes):
                raise ValueError(f"the engine {type(self).__name__} takes no {field.name}; leave it out")
        return self
