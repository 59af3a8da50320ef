"""Many sounds from a few recordings."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.random import Generator

from union_torch._lazy import LateImport
from union_torch.systems.sound.segments import Segments

soxr = LateImport("soxr")

_SPEEDS = 0.65, 1.55
_LONG_SECONDS, _LONG_COPIES = 10, 12  # A long recording has more in it, and gives so many.


def variations(recordings: Iterable[np.ndarray], samples: int, rate: int, rng: Generator) -> Iterator[np.ndarray]:
    """A stretch of each, without its digital silence, at another speed and at times backwards, with a power of 1."""
    for recording in recordings:
        sound = Segments.find(recording, rate).cut(recording)
        for _ in range(_LONG_COPIES if len(sound) > _LONG_SECONDS * rate else 1):
            looped, speed = (
                np.pad(sound, (0, int(rng.integers(rate // 2)) * (len(sound) < samples))),
                np.exp(rng.uniform(*np.log(_SPEEDS))),
            )
            part = looped.take(rng.integers(len(looped)) + np.arange(round(samples * speed) + 2), mode="wrap")
            heard = soxr.resample(part, speed, 1)[:samples][:: rng.choice([1, 1, 1, -1])]
            yield heard / (heard.std() + 1e-9)
