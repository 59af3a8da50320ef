"""What the speech detector has made of a stream so far."""

import math
from typing import NamedTuple

import numpy as np

from union_torch.data.live import LiveBuffer
from union_torch.nn.speech_network import AHEAD, BEHIND, STRIDE
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.detector import LiveOdds, SpeechDetector
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.live.listener import channels_of


class Samples(NamedTuple):
    """A span of a stream's samples."""

    start: int
    stop: int


class SpeechTrack:
    """The log-odds of speech and the power in each of the detector's steps, from ``origin`` up to ``now``.

    Every time here is a count of steps from the start of the stream, unless its type or its name says samples.

    Args:
        sound: The stream's samples, at ``rate``.
        first_sample: Where to begin.
        detect: If false, every step is taken for speech.

    Attributes:
        origin: The first step that is still held.
    """

    def __init__(self, detector: SpeechDetector, sound: LiveBuffer, rate: int, first_sample: int, detect: bool) -> None:
        self._detector = detector
        self._sound = sound
        self._rate = rate
        self._detect = detect
        self._step = detector.step(rate)
        self._network = LiveOdds(detector.device, rate)
        self._first = self.origin = first_sample // self._step
        self._open = Samples(first_sample, first_sample)  # Those that have been judged, but not yet recognised.
        self._log_odds = self._powers = np.zeros(0, np.float32)

    @property
    def now(self) -> int:
        return self.origin + len(self._log_odds)

    @property
    def heard_samples(self) -> int:
        return self._open.stop

    @property
    def oldest_sample(self) -> int:
        """The first that the detector or an utterance may still need."""
        return min(self._context * self._step, self.with_margins(self.origin, self.now).start)

    @property
    def _context(self) -> int:
        return max(self._first, self.now - BEHIND)

    def samples_to_judge(self, steps: int) -> int:
        """How many must have come before so many steps can be judged."""
        return (steps + AHEAD) * self._step + self._step // STRIDE

    def advance(self, pipeline: Pipeline, steps: int | None) -> np.ndarray:
        """Judge the steps before ``steps``, or with ``None`` all that is left. Returns the powers of the new ones."""
        stop = self._sound.stop if steps is None else self.samples_to_judge(steps)
        if stop <= self._open.start:
            return np.zeros(0, np.float32)
        start, known = self._context * self._step, self.now - self._context
        microphones = pipeline.microphones(channels_of(self._sound[start:stop], self._rate, pipeline, self._rate))
        log_odds = self._network(microphones, start, known)[: None if steps is None else steps - self.now]
        new = microphones[:, known * self._step :]
        whole = min(len(log_odds), new.shape[1] // self._step)
        powers = np.zeros(len(log_odds), np.float32)
        powers[:whole] = new[:, : whole * self._step].reshape(len(new), whole, self._step).var(-1).sum(0)
        if not self._detect:
            log_odds = np.full_like(log_odds, math.inf)
        self._log_odds = np.concatenate([self._log_odds, log_odds])
        self._powers = np.concatenate([self._powers, powers])
        self._open = self._open._replace(stop=stop)
        return powers

    def candidates(self) -> np.ndarray:
        """The first step of each stretch that may be speech, and the one after its last."""
        return self.origin + self._detector.candidates(self._log_odds, self._rate)

    def speech(self) -> np.ndarray:
        """The same of those that are worth recognising."""
        return self.origin + self._detector.stretches(self._log_odds, self._rate, lenient=True)

    def powers_from(self, first: int) -> np.ndarray:
        return self._powers[first - self.origin :]

    def least_likely(self, first: int, after: int) -> int:
        """The step among those at which speech is least likely."""
        return first + int(self._log_odds[first - self.origin : after - self.origin].argmin())

    def with_margins(self, first: int, after: int) -> Samples:
        start, stop = self._detector.with_margins(np.array([first, after]), self._rate).tolist()
        return Samples(max(start, self._open.start), min(stop, self._open.stop))

    def odds_by_sample(self) -> SpeechOdds:
        return self._detector.timed(self._log_odds, self._rate, self.origin * self._step)

    def channels(self, span: Samples, pipeline: Pipeline) -> np.ndarray:
        """Those samples at the model's rate."""
        return channels_of(self._sound[span.start : span.stop], self._rate, pipeline, pipeline.model.sample_rate)

    def forget(self, before: int) -> None:
        count = before - self.origin
        if count > 0:
            self._log_odds = self._log_odds[count:]
            self._powers = self._powers[count:]
            self.origin = before

    def close(self, sample: int, step: int) -> None:
        """All before these has been recognised."""
        self._open = self._open._replace(start=sample)
        self.forget(step)
