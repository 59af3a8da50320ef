"""Cutting a stream into utterances, and recognising each as it ends."""

import math
from collections import deque
from dataclasses import asdict
from typing import Any

import numpy as np

from union_torch.data.live import LiveBuffer
from union_torch.nn.speech_network import AHEAD, BEHIND, STRIDE
from union_torch.registry import roles
from union_torch.systems.pipeline.frame_engine import FrameEngine
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.detector import LiveOdds, SpeechDetector
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.judging.plain_misfits import LEAST_CONFIDENCE
from union_torch.systems.words.live.background import Background
from union_torch.systems.words.live.commands import Commands, find_commands
from union_torch.systems.words.live.listener import Listener, channels_of
from union_torch.systems.words.live.partials import Partials
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.spotting.matches import Matcher

_LOOK_SECONDS = 0.25  # The detector is run at least this often.
_PATIENT_SECONDS = 1.5  # The pause that ends an utterance of which the grammar wants more.
_PARTIAL_GROWTH = 1.125  # Where a partial result takes the whole utterance, a long one is read again less often.
_SPARE_SECONDS = 0.9  # An utterance that is this much longer than its words, margins and all, may hold more.
_CONTEXT_SECONDS = 1.5
_SURE, _HOPELESS = 0.5, 0.02

Samples = tuple[int, int]


class Utterances(Listener):
    """An utterance ends at a pause, or where a command does and only other talk goes on.

    The arguments are those of :class:`~union_torch.systems.Stream`.
    """

    def __init__(
        self, pipeline: Pipeline[Recognition], rate: int, detect: bool, pause: float | None, longest: float
    ) -> None:
        settings = asdict(pipeline.model.config.detection) | ({} if pause is None else {"pause": pause})
        self._rate, self._detect, self._detector = rate, detect, SpeechDetector(pipeline.model.device, **settings)
        self._step, self._pause = self._detector.step(rate), self._steps(self._detector.settings.pause)
        self._longest = self._steps(longest)
        self.use(pipeline)

    def use(self, pipeline: Pipeline[Recognition]) -> None:
        self._whole, self._least_confidence = pipeline.decision.rejecting(0), pipeline.decision.reject
        self._pipeline, self._unfinished = pipeline, self._whole.unfinished()
        self._matcher = (
            Matcher(self._whole, self._detector.settings.pause)
            if isinstance(self._whole, WordSearch) and self._whole.n_best == 1
            else None
        )
        self._partials = self._make_partials()
        self._waiting_at = 0  # The last step at which the utterance paused, but was not complete.
        self._under_way, self._partial = (0, 0), ((0, 0), "")

    def _make_partials(self) -> Partials | None:
        """Signal stages, a union of microphones and other engines need the whole utterance."""
        pipeline, engine = self._pipeline, self._pipeline.engine
        whole = pipeline.signal.stages or pipeline.options.enhance or pipeline.options.channel == roles.UNITED
        if whole or not isinstance(engine, FrameEngine) or not isinstance(self._unfinished, WordSearch):
            return None
        return Partials(engine, self._unfinished)

    def restart(self, sound: LiveBuffer, first: int = 0) -> None:
        self._sound, self._heard, self._given = sound, first, first  # The samples that were judged, and recognised.
        self._first = self._origin = first // self._step
        self._log_odds, self._powers = np.zeros((2, 0), np.float32)  # Of the steps from the origin on.
        self._live_odds = LiveOdds(self._detector.device, self._rate)
        self._background = Background(self._rate / self._step, self._pause)
        self._due = self._first + 1  # The steps that the next look will have judged.
        self._waiting_at, self._under_way, self._partial = 0, (0, 0), ((0, 0), "")
        self._unread = deque[tuple[Samples, SpeechOdds]]()  # The pieces that make up the utterance under way.

    @property
    def due(self) -> int:
        return (self._due + AHEAD) * self._step + self._step // STRIDE

    @property
    def oldest(self) -> int:
        return min(max(self._first, self._judged - BEHIND) * self._step, self._samples(self._origin, 0)[0])

    @property
    def settled(self) -> int:
        """The sample before which no utterance can begin any more."""
        return self._origin * self._step

    @property
    def hears_speech(self) -> bool:
        return bool(len(self._detector.candidates(self._log_odds, self._rate)))

    def look(self) -> list[Recognition]:
        self._judge(self.due, self._due)
        return self._take_ended()

    @property
    def partial(self) -> str:
        if self._partial[0] != (span := self._under_way):
            self._partial = span, self._read(span) if span[1] else ""
        return self._partial[1]

    def _read(self, span: Samples) -> str:
        if self._partials is None:
            return self._recognize(span, self._unfinished)[0].text
        while self._unread:
            (start, stop), speech = self._unread.popleft()
            if start == span[0]:
                self._partials.restart()
            samples = self._pipeline.microphones(self._channels(start, stop, self._pipeline.model.sample_rate))[0]
            self._partials.hear(samples, np.interp(np.linspace(start, stop, len(samples)), *speech))
        return self._partials.text

    def _extend(self, span: Samples) -> None:
        """The pieces are cut where the detector looked, so a text does not depend on when it is asked for."""
        if span[0] != self._under_way[0] or not self._under_way[1]:
            self._unread.clear()
            self._under_way = span[0], span[0]
        if span[1] > self._under_way[1]:
            speech = self._detector.timed(self._log_odds, self._rate, self._origin * self._step)
            self._unread.append(((self._under_way[1], span[1]), speech))
            self._under_way = span

    def finish(self) -> list[Recognition]:
        if self._sound.stop > self._given:
            self._judge(self._sound.stop, self._sound.stop)
        return self._take_ended(last=True)

    @property
    def _judged(self) -> int:
        return self._origin + len(self._log_odds)

    def _judge(self, samples: int, steps: int) -> None:
        """Add the log-odds of the first ``steps`` steps that the first ``samples`` samples have."""
        first = max(self._first, self._judged - BEHIND)
        heard = self._pipeline.microphones(self._channels(first * self._step, samples, self._rate))
        found = self._live_odds(heard, first * self._step, self._judged - first)[: steps - self._judged]
        new, powers = heard[:, (self._judged - first) * self._step :], np.zeros(len(found), np.float32)
        whole = min(len(found), new.shape[1] // self._step)
        powers[:whole] = new[:, : whole * self._step].reshape(len(new), whole, self._step).var(-1).sum(0)
        self._powers = np.concatenate([self._powers, powers])
        self._background.hear(powers)
        self._log_odds = np.concatenate([self._log_odds, found if self._detect else np.full_like(found, math.inf)])
        self._heard = samples

    def _take_ended(self, *, last: bool = False) -> list[Recognition]:
        """Recognise the utterance if it has ended, and choose when to look next."""
        candidates = self._origin + self._detector.candidates(self._log_odds, self._rate)
        speech = self._origin + self._detector.stretches(self._log_odds, self._rate, lenient=True)
        wait = self._pause - (self._judged - int(candidates[-1, 1])) if len(candidates) else 0
        self._due = self._judged + min(self._steps(_LOOK_SECONDS), wait if wait > 0 else self._pause)
        if not len(speech):
            self._drop(max(self._judged - self._longest // 3, candidates[-1, 0] if wait > 0 else self._judged))
            return []
        first, after, longest = int(speech[0, 0]), int(speech[-1, 1]), self._longest
        span = self._samples(first, after)
        if after - first > longest and not last:  # Cut where speech is least likely, in the last third.
            late = after - longest // 3
            after = late + int(self._log_odds[late - self._origin : after - self._origin].argmin())
            return self._give((span[0], after * self._step), after)
        if last or self._judged - after >= max(self._pause, self._steps(_PATIENT_SECONDS)):
            return self._give(span, after)
        if self._judged - after >= self._pause and wait <= 0 and after != self._waiting_at:
            whole, begun = self._recognize(span, self._whole, self._unfinished)
            forced = 0 < len(begun.words) < len(whole.words) and whole.confidence < _SURE
            if whole.has_path and not forced:
                return self._give(span, after, whole)
            self._waiting_at = after
        elif self._detect and (results := self._take_commands(first, after)):
            return results
        if not len(candidates):  # So faint a sound is heard once it has ended, but is not worth a partial result.
            self._under_way = 0, 0
        elif self._partials is not None:
            self._extend(span)
        elif span[1] - span[0] >= _PARTIAL_GROWTH * (self._under_way[1] - self._under_way[0]) or wait <= 0:
            self._under_way = span
        return []

    def _take_commands(self, first: int, after: int) -> list[Recognition]:
        """Those that have ended, though the detector still hears speech."""
        background, now, seconds = self._background, self._judged, self._step / self._rate
        if self._matcher is None:
            return []
        if background.is_known(now):
            self._due = min(self._due, now + 2)
        powers = self._powers[first - self._origin :]
        if not background.worth_asking(powers, now, after, self._matcher.seconds):
            return []
        reach = (self._matcher.seconds + _CONTEXT_SECONDS) * self._rate
        start = int(max(self._samples(first, after)[0], self._heard - reach))
        found = self._commands((start, self._heard), goes_on=True)
        ends = [result.words[-1].end / seconds for result in found.results]
        ended = sum(end + self._pause <= self._heard / self._step for end in ends)
        if found.is_talk or (ended and not background.is_quiet(powers, max(1, self._pause // 2))):
            background.heard_talk(now)
        again_at = math.ceil(ends[ended]) + self._pause - AHEAD if ended < len(ends) else math.inf
        background.asked(
            now, min(again_at, now + self._pause if found.under_way and background.is_known(now) else math.inf)
        )
        self._due = int(max(now + 1, min(self._due, background.again_at)))
        if not ended:
            return []
        end = math.ceil(ends[ended - 1]) + (self._pause - 2) * (ended == len(ends) and not found.under_way)
        self._move_on(end * self._step, end)
        return self._passed(found.results[:ended])

    def _give(self, span: Samples, steps: int, whole: Recognition | None = None) -> list[Recognition]:
        whole = (whole or self._recognize(span, self._whole)[0]).later(span[0] / self._rate)
        results = self._passed(self._parted(span, whole))
        self._move_on(span[1], steps)
        self._background.again_at = math.inf
        tells_rejections = self._least_confidence != LEAST_CONFIDENCE
        return [own for own in results if own.words or own.tags or (own.rejected and tells_rejections)]

    def _passed(self, results: list[Recognition]) -> list[Recognition]:
        """Unsure words are rejected if that was asked for. If not, they are dropped when they are the background's."""
        passed, least = list[Recognition](), self._pipeline.model.config.confidence.threshold
        for result in results:
            first, after = (round((time or 0) * self._rate / self._step) for time in (result.start, result.end))
            is_doubtful = self._least_confidence <= result.confidence < least
            if not (is_doubtful and self._background.is_its_own(first, after, self._judged)):
                passed.append(result.unless_below(self._least_confidence))
            if result.confidence >= least:
                self._background.leave_out(first, after, self._judged)
        return passed

    def _parted(self, span: Samples, whole: Recognition) -> list[Recognition]:
        """An utterance that is not just one string of the grammar may be several, or be other talk."""
        if self._matcher is None or not whole.words:
            return [whole]
        spare = (span[1] - span[0]) / self._rate - (whole.words[-1].end - whole.words[0].start)
        has_end = self._matcher.seconds < math.inf
        hopeless = whole.confidence < _HOPELESS and np.mean([word.confidence for word in whole.words]) < _SURE
        if not (hopeless or (has_end and (whole.confidence < _SURE or spare > _SPARE_SECONDS))):
            return [whole]
        found = self._commands(span)
        better = any(result.confidence > whole.confidence for result in found.results)
        if has_end and (len(found.results) > 1 or better):
            return found.results
        if not (hopeless and found.is_talk):
            return [whole]
        self._background.heard_talk(self._judged)
        return [whole] if self._least_confidence > whole.confidence else []

    def _commands(self, span: Samples, *, goes_on: bool = False) -> Commands:
        assert self._matcher is not None
        (heard,) = self._recognize(span, self._matcher.search.scenes)
        if heard is not None:
            heard.scene.among_talk = self._background.is_known(self._judged)
        found = find_commands(self._matcher, heard, goes_on=goes_on)
        return found._replace(results=[result.later(span[0] / self._rate) for result in found.results])

    def _move_on(self, samples: int, steps: int) -> None:
        self._given, self._under_way = samples, (0, 0)
        self._drop(steps)

    def _drop(self, steps: int) -> None:
        if (count := int(steps) - self._origin) > 0:
            self._log_odds, self._powers, self._origin = self._log_odds[count:], self._powers[count:], int(steps)

    def _samples(self, first: int, after: int) -> Samples:
        """Those of some steps, with their margins."""
        start, stop = self._detector.with_margins(np.array([first, after]), self._rate).tolist()
        return max(start, self._given), min(stop, self._heard)

    def _recognize(self, span: Samples, *decisions: Any) -> list[Any]:
        rate, (samples, log_odds) = self._pipeline.model.sample_rate, self._detector.timed(self._log_odds, self._rate)
        samples = samples + self._origin * self._step - span[0]
        speech = SpeechOdds(samples * rate / self._rate, log_odds) if self._detect and len(samples) else None
        found = self._pipeline.decide_each([self._channels(*span, rate)], decisions, speech=speech)
        return [result for (result,) in found]

    def _channels(self, start: int, stop: int, rate: int) -> np.ndarray:
        return channels_of(self._sound[start:stop], self._rate, self._pipeline, rate)

    def _steps(self, seconds: float) -> int:
        return self._detector.steps_in(seconds, self._rate)
