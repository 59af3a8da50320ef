"""Recognising sound as it arrives."""

import math
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from union_torch.data.limits import check_audio
from union_torch.data.live import LiveBuffer
from union_torch.nn.speech_network import AHEAD, BEHIND, STRIDE
from union_torch.registry import roles
from union_torch.systems.pipeline.frame_engine import FrameEngine
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.detector import LiveOdds, SpeechDetector
from union_torch.systems.sound.inputs import to_channels, to_numpy
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.engine import WordEngine
from union_torch.systems.words.partials import Partials
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordDecision, WordSearch

_LOOK_SECONDS = 0.25  # The detector is run at least this often.
_PATIENT_SECONDS = 1.5  # The pause that ends an utterance of which the grammar wants more.
_LONGEST_SECONDS = 15
_PARTIAL_GROWTH = 1.125  # Where a partial result takes the whole utterance, a long one is read again less often.


class Stream:
    """One source of sound, cut into utterances at its pauses. ``recognizer.stream(sample_rate)`` makes one.

    Each utterance goes through the recogniser's pipeline as a recording of its own. Results depend on the samples
    alone, and not on how they were cut into chunks. Many streams may run on one recogniser, each in its own thread.

    Args:
        pipeline: One that does no detection of its own.
        sample_rate: That of the chunks.
        detect: Whether to find the pauses. If not, the sound is cut about every 10 s.
    """

    def __init__(self, pipeline: Pipeline[Recognition], sample_rate: int, detect: bool = True) -> None:
        check_audio("the stream", 0, 1, sample_rate)
        self._pipeline, self._rate, self._detect = pipeline, sample_rate, detect
        self._whole, self._least_confidence = pipeline.decision.rejecting(0), pipeline.decision.reject
        self._unfinished = self._whole.unfinished()
        self._detector = SpeechDetector(pipeline.model.device, **asdict(pipeline.model.config.detection))
        self._step, self._pause = self._detector.step(sample_rate), self._steps(self._detector.settings.pause)
        self._partials = self._make_partials()
        self._restart()

    def _make_partials(self) -> Partials | None:
        """Signal stages, a union of microphones and other engines need the whole utterance."""
        pipeline, engine = self._pipeline, self._pipeline.engine
        whole = pipeline.signal.stages or pipeline.options.enhance or pipeline.options.channel == roles.UNITED
        if whole or not isinstance(engine, FrameEngine) or not isinstance(self._unfinished, WordSearch):
            return None
        return Partials(engine, self._unfinished)

    def _restart(self) -> None:
        self._sound, self._heard, self._given = LiveBuffer(), 0, 0  # The samples that were judged, and recognised.
        self._log_odds, self._origin = np.zeros(0, np.float32), 0  # Of the steps from the origin on.
        self._live_odds = LiveOdds(self._detector.device, self._rate)
        self._due = 1  # The steps that the next look will have judged.
        self._waiting_at = 0  # The last step at which the utterance paused, but was not complete.
        self._under_way, self._partial = (0, 0), ((0, 0), "")
        self._unread = deque[tuple[tuple[int, int], SpeechOdds]]()  # The pieces that make up the utterance under way.

    def accept(self, samples: Any) -> list[Recognition]:
        """Take more sound, and return the utterances that have ended. Their times count from the stream's start.

        Args:
            samples: An array or tensor of floats or PCM integers, ``(samples,)`` or ``(samples, channels)``. Or the
                bytes of mono 16-bit samples.
        """
        self._sound.append(to_numpy(samples))
        results = list[Recognition]()
        while self._sound.stop >= (needed := (self._due + AHEAD) * self._step + self._step // STRIDE):
            self._judge(needed, self._due)
            results += self._take_ended()
            self._sound.forget(min((self._judged - BEHIND) * self._step, self._samples(self._origin, 0)[0]))
        return results

    @property
    def partial(self) -> str:
        """The text of the utterance under way, which may yet change. It is worked out only when it is read."""
        if self._partial[0] != (span := self._under_way):
            self._partial = span, self._read(span) if span[1] else ""
        return self._partial[1]

    def _read(self, span: tuple[int, int]) -> str:
        if self._partials is None:
            return self._recognize(span, self._unfinished)[0].text
        while self._unread:
            (start, stop), speech = self._unread.popleft()
            if start == span[0]:
                self._partials.restart()
            samples = self._pipeline.microphones(self._channels(start, stop, self._pipeline.model.sample_rate))[0]
            self._partials.hear(samples, np.interp(np.linspace(start, stop, len(samples)), *speech))
        return self._partials.text

    def _extend(self, span: tuple[int, int]) -> None:
        """The pieces are cut where the detector looked, so a text does not depend on when it is asked for."""
        if span[0] != self._under_way[0] or not self._under_way[1]:
            self._unread.clear()
            self._under_way = span[0], span[0]
        if span[1] > self._under_way[1]:
            speech = self._detector.timed(self._log_odds, self._rate, self._origin * self._step)
            self._unread.append(((self._under_way[1], span[1]), speech))
            self._under_way = span

    def finish(self) -> list[Recognition]:
        """Return the utterance under way, if there is one. The stream can then be used again, from time zero."""
        try:
            if self._sound.stop:
                self._judge(self._sound.stop, self._sound.stop)
            return self._take_ended(last=True)
        finally:
            self._restart()

    @property
    def _judged(self) -> int:
        return self._origin + len(self._log_odds)

    def _judge(self, samples: int, steps: int) -> None:
        """Add the log-odds of the first ``steps`` steps that the first ``samples`` samples have."""
        first = max(0, self._judged - BEHIND)
        heard = self._pipeline.microphones(self._channels(first * self._step, samples, self._rate))
        found = self._live_odds(heard, first * self._step, self._judged - first)[: steps - self._judged]
        self._log_odds = np.concatenate([self._log_odds, found if self._detect else np.full_like(found, math.inf)])
        self._heard = samples

    def _take_ended(self, *, last: bool = False) -> list[Recognition]:
        """Recognise the utterance if it has ended, and choose when to look next."""
        candidates = self._origin + self._detector.candidates(self._log_odds, self._rate)
        speech = self._origin + self._detector.stretches(self._log_odds, self._rate, lenient=True)
        wait = self._pause - (self._judged - int(candidates[-1, 1])) if len(candidates) else 0
        self._due = self._judged + min(self._steps(_LOOK_SECONDS), wait if wait > 0 else self._pause)
        if not len(speech):
            self._drop(
                max(self._judged - self._steps(_LONGEST_SECONDS / 3), candidates[-1, 0] if wait > 0 else self._judged)
            )
            return []
        first, after, longest = int(speech[0, 0]), int(speech[-1, 1]), self._steps(_LONGEST_SECONDS)
        span = self._samples(first, after)
        if after - first > longest and not last:  # Cut where speech is least likely, in the last third.
            late = after - longest // 3
            after = late + int(self._log_odds[late - self._origin : after - self._origin].argmin())
            return self._give((span[0], after * self._step), after)
        if last or self._judged - after >= max(self._pause, self._steps(_PATIENT_SECONDS)):
            return self._give(span, after)
        if self._judged - after >= self._pause and wait <= 0 and after != self._waiting_at:
            whole, begun = self._recognize(span, self._whole, self._unfinished)
            if whole.has_path and not 0 < len(begun.words) < len(whole.words):  # Else the grammar forced more words.
                return self._give(span, after, whole)
            self._waiting_at = after
        if self._partials is not None:
            self._extend(span)
        elif span[1] - span[0] >= _PARTIAL_GROWTH * (self._under_way[1] - self._under_way[0]) or wait <= 0:
            self._under_way = span
        return []

    def _give(self, span: tuple[int, int], steps: int, result: Recognition | None = None) -> list[Recognition]:
        result = (result or self._recognize(span, self._whole)[0]).unless_below(self._least_confidence)
        self._given, self._under_way = span[1], (0, 0)
        self._drop(steps)
        return [result.later(span[0] / self._rate)] if result.words or result.rejected else []

    def _drop(self, steps: int) -> None:
        if steps > self._origin:
            self._log_odds, self._origin = self._log_odds[steps - self._origin :], int(steps)

    def _samples(self, first: int, after: int) -> tuple[int, int]:
        """Those of some steps, with their margins."""
        start, stop = self._detector.with_margins(np.array([first, after]), self._rate).tolist()
        return max(start, self._given), min(stop, self._heard)

    def _recognize(self, span: tuple[int, int], *decisions: WordDecision | WordEngine) -> list[Recognition]:
        rate, (samples, log_odds) = self._pipeline.model.sample_rate, self._detector.timed(self._log_odds, self._rate)
        samples = samples + self._origin * self._step - span[0]
        speech = SpeechOdds(samples * rate / self._rate, log_odds) if self._detect and len(samples) else None
        found = self._pipeline.decide_each([self._channels(*span, rate)], decisions, speech=speech)
        return [result for (result,) in found]

    def _channels(self, start: int, stop: int, rate: int) -> np.ndarray:
        channel = self._pipeline.options.channel
        return to_channels(self._sound[start:stop], self._rate, rate, channel if isinstance(channel, int) else None)

    def _steps(self, seconds: float) -> int:
        return self._detector.steps_in(seconds, self._rate)
