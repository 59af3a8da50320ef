"""Rooms to train and test in: impulse responses that are generated from a reverberation time, or recorded."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from union_torch.data.audio import read_channels
from union_torch.data.folders import find_audio

_MAX_SECONDS = 10
_DIRECT_DB = (-12, 3)  # The direct sound over the rest: from across a room to an arm's length.
_LEAD_SECONDS = 0.002  # What is kept of a recorded response before its direct sound.


@dataclass(frozen=True)
class Room:
    """One or more impulse responses, which take turns from one utterance to the next.

    Attributes:
        name: The spec.
        sources: Each takes the number of channels that is wanted and a random generator.
        fingerprint: Differs between rooms that sound different.
    """

    name: str
    sources: Sequence[Callable[[int, np.random.Generator], np.ndarray]]
    fingerprint: str

    @classmethod
    def parse(cls, spec: str | float, sample_rate: int) -> "Room":
        """From a T60 in seconds such as ``0.6``, a range such as ``0.2-0.8``, or a file or folder of responses."""
        path = Path(name := str(spec))
        if not path.exists():
            return cls(name, [partial(_generated, *_seconds(name), sample_rate)], name)
        responses = [_recorded(file, sample_rate) for file in (find_audio(path) if path.is_dir() else [path])]
        if not responses:
            raise ValueError(f"the folder of impulse responses {name} holds no audio files")
        digest = hashlib.sha256(b"".join(response.tobytes() for response in responses)).hexdigest()
        return cls(name, [partial(_as_it_is, response) for response in responses], digest)

    def draw(self, channels: int, turn: int, rng: np.random.Generator) -> np.ndarray:
        """A response ``(channels, taps)`` of unit energy. A recorded one has as many channels as its file."""
        return self.sources[turn % len(self.sources)](channels, rng)


def _seconds(spec: str) -> tuple[float, float]:
    try:
        times = [float(part) for part in spec.split("-")]
    except ValueError:
        raise FileNotFoundError(
            f"the room {spec} is neither a file or folder, nor a T60 such as 0.6 or 0.2-0.8"
        ) from None
    if len(times) > 2 or not 0.01 <= times[0] <= times[-1] <= _MAX_SECONDS:
        raise ValueError(f"a T60 must be 0.01 to {_MAX_SECONDS} seconds, or a rising range of two, not {spec}")
    return times[0], times[-1]


def _generated(low: float, high: float, rate: int, channels: int, rng: np.random.Generator) -> np.ndarray:
    """A direct sound, and white noise that falls by 60 dB in T60 (Virtanen, Singh and Raj 2013, eq. 10.20)."""
    taps = math.ceil(rng.uniform(low, high) * rate)
    response = rng.standard_normal((channels, taps)) * np.geomspace(1, 1e-3, taps)
    response[:, 0] = np.linalg.norm(response, axis=1) * 10 ** (rng.uniform(*_DIRECT_DB) / 20)
    return _unit(response)


def _recorded(path: Path, rate: int) -> np.ndarray:
    """The delay before the direct sound is taken out, so that words keep their times."""
    response = read_channels(path, rate)[0]
    if not response.any():
        raise ValueError(f"the impulse response {path} is silent")
    if response.shape[1] > _MAX_SECONDS * rate:
        raise ValueError(
            f"the impulse response {path} lasts over {_MAX_SECONDS} s; is it a recording of something else?"
        )
    size = np.abs(response).max(0)
    return _unit(response[:, max(0, (size > size.max() / 4).argmax() - round(_LEAD_SECONDS * rate)) :])


def _unit(response: np.ndarray) -> np.ndarray:
    return (response / np.sqrt(np.square(response, dtype=np.float64).sum(1).mean())).astype(np.float32)


def _as_it_is(response: np.ndarray, *_: object) -> np.ndarray:
    return response
