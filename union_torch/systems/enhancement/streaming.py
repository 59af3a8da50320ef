"""Enhancing sound as it arrives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from union_torch.data.limits import check_audio
from union_torch.data.live import LiveBuffer
from union_torch.systems.sound.inputs import to_numpy

_HISTORY_SECONDS = 4.0  # From which the level and the noise are learnt.
_LEAST_SECONDS = 0.5  # With less, a held vowel cannot be told from a tone.
_FADE_SECONDS = 0.008
_STEP_SHARE = 0.6  # Of the delay. For the rest of it, a step waits for the sound that follows.
_DELAYS = 0.05, 2.0


class EnhancerStream:
    """One source of sound on its way through an enhancer. ``enhancer.stream(sample_rate)`` makes one.

    Each step of the sound is filtered together with the four seconds before it. What comes out, joined, is in line with
    what went in, and does not depend on how that was cut into chunks. The first half second is left nearly as it came.

    Attributes:
        delay: The most seconds by which what has come out lags what has gone in.
    """

    def __init__(self, treat: Callable[[np.ndarray], np.ndarray], sample_rate: int, delay: float) -> None:
        check_audio("the stream", 0, 1, sample_rate)
        if not _DELAYS[0] <= delay <= _DELAYS[1]:
            raise ValueError(f"delay must be from {_DELAYS[0]:g} to {_DELAYS[1]:g} seconds, not {delay}")
        self.delay, self._treat = delay, treat
        self._history, self._least, self._fade, self._step = (
            round(seconds * sample_rate)
            for seconds in (_HISTORY_SECONDS, _LEAST_SECONDS, _FADE_SECONDS, _STEP_SHARE * delay)
        )
        self._ahead = int(delay * sample_rate) - self._step
        self._restart()

    def _restart(self) -> None:
        self._sound, self._given = LiveBuffer(), 0
        self._tail: np.ndarray | None = None  # What the last step made of the start of the next.
        self._shape: tuple[int, ...] = ()

    def accept(self, samples: Any) -> np.ndarray:
        """Take more sound, and return the float samples that are ready, which may be none.

        Args:
            samples: An array or tensor of floats or PCM integers, ``(samples,)`` or ``(samples, channels)``. Or the
                bytes of mono 16-bit samples. The result has the same layout.
        """
        samples = to_numpy(samples)
        self._sound.append(samples)
        if self._sound.stop and (self._sound.channels > 1 or np.ndim(samples) == 2):
            self._shape = (self._sound.channels,)
        ready = []
        while self._sound.stop >= (heard := self._given + self._step + self._ahead):
            ready.append(self._advance(self._step, heard))
        return self._joined(ready)

    def finish(self) -> np.ndarray:
        """Return the rest. The stream can then be used again, for another sound."""
        left = self._sound.stop - self._given
        rest = self._joined([self._advance(left, self._sound.stop)] if left else [])
        self._restart()
        return rest

    def _advance(self, samples: int, heard: int) -> np.ndarray:
        first = max(0, self._given - self._history)
        sound = self._sound[first:heard].T
        if heard >= self._least:
            limit = max(1.0, np.abs(sound).max())
            sound = self._treat(sound).clip(-limit, limit)
        new = sound[:, self._given - first :].copy()
        if self._tail is not None:
            rise = np.linspace(0, 1, self._fade, dtype=np.float32)
            new[:, : self._fade] = self._tail + rise * (new[:, : self._fade] - self._tail)
        self._tail, self._given = new[:, samples : samples + self._fade], self._given + samples
        self._sound.forget(first)
        return new[:, :samples].T

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        sound = np.concatenate(parts) if parts else np.zeros(0, np.float32)
        return sound.reshape(len(sound), *self._shape)
