"""Reading any number of recordings of any length, a few minutes of sound at a time."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Generic

import numpy as np

from union_torch._progress import MinuteCounter
from union_torch.systems.pipeline.engine import Engine, Result

Parts = Iterable[tuple[int, np.ndarray]]  # Of one recording: the first sample of each, and its channels.
Refuse = Callable[[int, Exception], None]
_CHUNK_SAMPLES = 1 << 23


class Chunk(Generic[Result]):
    """Parts of recordings that are run together.

    Attributes:
        sounds: The channels of each part.
        places: The number of each one's recording, and the second at which it starts there.
        ended: The recordings that have been read to their end.
    """

    def __init__(self, engine: Engine[Result], earlier: dict[int, list[tuple[float, Result]]]) -> None:
        self._engine, self._found = engine, earlier
        self.sounds, self.places, self.ended = list[np.ndarray](), list[tuple[int, float]](), list[int]()

    def completed_by(self, results: Sequence[Result]) -> list[tuple[int, Result]]:
        """From a result for each part, to those of the recordings that have ended, each after its number."""
        self.sounds.clear()  # Before the next are read.
        for (owner, start), result in zip(self.places, results, strict=True):
            self._found[owner].append((start, result))
        return [(owner, self._engine.merge(self._found.pop(owner))) for owner in self.ended]


def chunks(
    engine: Engine[Result], recordings: Iterable[Parts], rate: int, refuse: Refuse | None, progress: bool
) -> Iterator[Chunk[Result]]:
    """Where a recording cannot be read, ``refuse`` is told and the rest go on. Without it, the error is raised."""
    found, counter = defaultdict[int, list[tuple[float, Result]]](list), MinuteCounter(progress)
    chunk, size, seconds = Chunk(engine, found), 0, 0.0
    for owner, parts in enumerate(recordings):
        try:
            for start, channels in parts:
                if size >= _CHUNK_SAMPLES or seconds >= engine.part_seconds / 2:
                    yield chunk
                    counter.add(seconds)
                    chunk, size, seconds = Chunk(engine, found), 0, 0.0
                chunk.sounds.append(channels)
                chunk.places.append((owner, start / rate))
                size, seconds = size + channels.size, seconds + channels.shape[1] / rate
        except (ValueError, OSError) as error:
            if refuse is None:
                raise
            refuse(owner, error)
        else:
            chunk.ended.append(owner)
    yield chunk
    counter.add(seconds)
