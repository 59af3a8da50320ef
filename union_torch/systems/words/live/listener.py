"""What a stream hands its sound to."""

from abc import ABC, abstractmethod

import numpy as np

from union_torch.data.live import LiveBuffer
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import to_channels
from union_torch.systems.words.results import Recognition


class Listener(ABC):
    """Looks at a stream's sound at times of its own choosing, so that the size of the chunks changes nothing.

    Attributes:
        due: How many samples must have come for its next look.
        oldest: The first sample that it still needs.
    """

    @property
    @abstractmethod
    def due(self) -> int: ...

    @property
    @abstractmethod
    def oldest(self) -> int: ...

    @property
    def partial(self) -> str:
        return ""

    @abstractmethod
    def use(self, pipeline: Pipeline[Recognition]) -> None:
        """Go on with another grammar. If that is refused, nothing has changed."""

    @abstractmethod
    def restart(self, sound: LiveBuffer, first: int = 0) -> None:
        """Forget all, and hear that sound from its sample ``first`` on."""

    @abstractmethod
    def look(self) -> list[Recognition]:
        """What has ended in the samples up to ``due``."""

    @abstractmethod
    def finish(self) -> list[Recognition]:
        """What is left once the sound has ended."""


def channels_of(samples: np.ndarray, rate: int, pipeline: Pipeline[Recognition], wanted_rate: int) -> np.ndarray:
    channel = pipeline.options.channel
    return to_channels(samples, rate, wanted_rate, channel if isinstance(channel, int) else None)
