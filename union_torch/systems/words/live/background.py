"""Choosing when to ask whether a command has ended, while the talk behind it goes on."""

import math

import numpy as np

# How far, in dB, a pause must lie below the loudest such stretch of late: where talk is known to be behind, and if not.
_KNOWN_DB, _UNKNOWN_DB = 4.0, 12.0
_QUIET_DB = 35.0  # So far below the loudest step, a sound is taken for the room's own hiss.
_RISE_DB = 5.0  # An utterance that starts this far below that stretch started with someone else's talk.
_PEAK_SECONDS, _MEMORY_SECONDS, _OVERHANG_SECONDS = 1.8, 30.0, 0.15
# Words stand out if this quantile of their power is so far above that of the other sound, of at least so many seconds.
_LOUD_SHARE, _STANDS_OUT_DB, _LEAST_SECONDS = 0.9, 4.0, 1.0
_SOON_SECONDS, _LATER_SECONDS = 0.3, 1.0  # Between two askings, where talk is known to be behind, and if not.


class Background:
    """Asking costs a recognition, so it is done where the level has fallen, or no command could last so long.

    All times are in the detector's steps, from the start of the stream.

    Args:
        steps_a_second: Of the detector.
        pause: The steps without words that end an utterance.
    """

    def __init__(self, steps_a_second: float, pause: int) -> None:
        self._rate, self._pause = steps_a_second, pause
        self._talk_at, self._asked_at, self.again_at = -math.inf, -math.inf, math.inf
        self._recent = np.zeros(0, np.float32)  # The power of each step of late, but for those of sure commands.

    def hear(self, powers: np.ndarray) -> None:
        """Take those of the next steps."""
        self._recent = np.concatenate([self._recent, powers])[-round(_MEMORY_SECONDS * self._rate) :]

    def is_its_own(self, first: int, after: int, now: int) -> bool:
        """Whether the sound of those steps is no louder than the talk that is known to go on."""
        steps = self._place(first, after, now)
        own, others = (part[part > 0] for part in (self._recent[steps], np.delete(self._recent, steps)))
        if not self.is_known(now) or not len(own) or len(others) < _LEAST_SECONDS * self._rate:
            return False
        return bool(np.quantile(own, _LOUD_SHARE) < np.quantile(others, _LOUD_SHARE) * 10 ** (_STANDS_OUT_DB / 10))

    def leave_out(self, first: int, after: int, now: int) -> None:
        """Those steps were a command's, and say nothing of the talk."""
        self._recent[self._place(first, after, now)] = 0

    def _place(self, first: int, after: int, now: int) -> slice:
        return slice(*(max(0, len(self._recent) - now + step) for step in (first, after)))

    def worth_asking(self, powers: np.ndarray, now: int, speech_ends: int, longest: float) -> bool:
        """``powers`` are those of the utterance's steps up to ``now``, and ``longest`` a command's seconds."""
        waited, size = (now - self._asked_at) / self._rate, max(1, self._pause - 1)
        if now >= self.again_at or (len(powers) > (longest + 1) * self._rate and waited >= _LATER_SECONDS):
            return True
        if len(powers) < 2 * size or now - speech_ends > size - _OVERHANG_SECONDS * self._rate:
            return False  # The detector hears the pause itself.
        if not self.is_known(now) and self.is_quiet(powers, 1):
            return False
        means = np.convolve(powers[-round(_PEAK_SECONDS * self._rate) - size :], np.ones(size), "valid")
        if self.is_known(now) or powers[:size].sum() * 10 ** (_RISE_DB / 10) < means.max():
            return waited >= _SOON_SECONDS and bool(means[-1] * 10 ** (_KNOWN_DB / 10) < means.max())
        return waited >= _LATER_SECONDS and bool(means[-1] * 10 ** (_UNKNOWN_DB / 10) < means.max())

    @staticmethod
    def is_quiet(powers: np.ndarray, steps: int) -> bool:
        """Whether the last ``steps`` of an utterance's ``powers`` are too faint to be talk."""
        return bool(powers[-steps:].max() * 10 ** (_QUIET_DB / 10) < powers.max())

    def asked(self, now: int, again_at: float = math.inf) -> None:
        self._asked_at, self.again_at = now, again_at

    def heard_talk(self, now: int) -> None:
        self._talk_at = now

    def is_known(self, now: int) -> bool:
        return now - self._talk_at < _MEMORY_SECONDS * self._rate
