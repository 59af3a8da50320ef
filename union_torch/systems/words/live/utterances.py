"""Cutting a stream into utterances, and recognising each as it ends."""

import math
from dataclasses import replace
from statistics import fmean

from union_torch.data.live import LiveBuffer
from union_torch.nn.speech_network import AHEAD
from union_torch.systems.pipeline.pipeline import Decide, Pipeline
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.segments import SpeechOdds
from union_torch.systems.words.live.background import Background
from union_torch.systems.words.live.commands import Commands, find_commands
from union_torch.systems.words.live.listener import Listener
from union_torch.systems.words.live.partials import partials_for
from union_torch.systems.words.live.track import Samples, SpeechTrack
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.spotting.matches import Matcher

_LOOK_SECONDS = 0.45  # The detector is run at least this often, and also just where a pause would end an utterance.
_WATCH_SECONDS = 0.25  # And so often once speech has lasted so long that it may be talk, behind a command.
_PATIENT_SECONDS = 1.5  # The pause that ends an utterance of which the grammar wants more.
_SPARE_SECONDS = 0.9  # An utterance that is this much longer than its words, margins and all, may hold more.
_CONTEXT_SECONDS = 1.5  # What is heard before the longest command.
_SURE = 0.5
_MAY_BE_TALK = 0.02  # The confidence below which an utterance is searched for commands among other talk.


class Utterances(Listener):
    """An utterance ends at a pause, or where a command does and only other talk goes on.

    The arguments are those of ``Stream``. Bare numbers are the detector's steps.
    """

    def __init__(
        self, pipeline: Pipeline[Recognition], rate: int, detect: bool, pause: float | None, longest: float
    ) -> None:
        settings = pipeline.model.config.detection
        settings = settings if pause is None else replace(settings, pause=pause)
        self._rate = rate
        self._detect = detect
        self._detector = SpeechDetector.from_settings(settings, pipeline.model.device)
        self._step = self._detector.step(rate)
        self._pause = self._steps(self._detector.settings.pause)
        self._longest = self._steps(longest)
        self.use(pipeline)

    def use(self, pipeline: Pipeline[Recognition]) -> None:
        self._whole = pipeline.decision.rejecting(0)
        self._unfinished = self._whole.unfinished()
        self._pipeline = pipeline
        can_match = isinstance(self._whole, WordSearch) and self._whole.n_best == 1
        self._matcher = Matcher(self._whole, self._detector.settings.pause) if can_match else None
        self._partials = partials_for(pipeline, self._unfinished, self._score)
        self._incomplete_at = 0  # Where the utterance last paused, though the grammar wanted more.

    def restart(self, sound: LiveBuffer, first: int = 0) -> None:
        self._track = SpeechTrack(self._detector, sound, self._rate, first, self._detect)
        self._background = Background(self._rate / self._step, self._pause)
        self._next_look = self._track.now + 1
        self._incomplete_at = 0
        self._partials.clear()

    @property
    def due(self) -> int:
        return self._track.samples_to_judge(self._next_look)

    @property
    def oldest(self) -> int:
        return self._track.oldest_sample

    @property
    def settled(self) -> int:
        """The sample before which no utterance can begin any more."""
        return self._track.origin * self._step

    @property
    def hears_speech(self) -> bool:
        return len(self._track.candidates()) > 0

    @property
    def partial(self) -> str:
        return self._partials.text(self._track)

    def look(self) -> list[Recognition]:
        self._background.hear(self._track.advance(self._pipeline, self._next_look))
        return self._take_ended()

    def finish(self) -> list[Recognition]:
        self._background.hear(self._track.advance(self._pipeline, None))
        speech = self._track.speech().tolist()
        if not speech:
            return []
        first, after = speech[0][0], speech[-1][1]
        return self._give(self._track.with_margins(first, after), after)

    def _take_ended(self) -> list[Recognition]:
        """Recognise the utterance if it has ended, and choose when to look next."""
        track, now = self._track, self._track.now
        candidates, speech = track.candidates().tolist(), track.speech().tolist()
        pause_ends = candidates[-1][1] + self._pause if candidates else now
        may_go_on = pause_ends > now
        self._next_look = min(now + self._steps(_LOOK_SECONDS), pause_ends if may_go_on else now + self._pause)
        if not speech:
            track.forget(max(now - self._longest // 3, candidates[-1][0] if may_go_on else now))
            return []

        first, after = speech[0][0], speech[-1][1]
        span = track.with_margins(first, after)
        if after - first > self._longest:
            cut = track.least_likely(after - self._longest // 3, after)
            return self._give(span._replace(stop=cut * self._step), cut)
        if now - after >= max(self._pause, self._steps(_PATIENT_SECONDS)):
            return self._give(span, after)
        if now - after >= self._pause and not may_go_on and after != self._incomplete_at:
            scores = self._score(span)
            whole = scores(self._whole)
            is_forced = whole.confidence < _SURE and 0 < len(scores(self._unfinished).words) < len(whole.words)
            if whole.has_path and not is_forced:
                return self._give(span, after, scores)
            self._incomplete_at = after
        elif results := self._take_commands(first, after):
            return results

        if candidates:
            self._partials.follow(track, span, has_paused=not may_go_on)
        else:  # So faint a sound is heard once it has ended, but is not worth a partial result.
            self._partials.clear()
        return []

    def _take_commands(self, first: int, after: int) -> list[Recognition]:
        """Those that have ended, though the detector still hears speech."""
        if self._matcher is None or not self._detect:
            return []
        background, track, now = self._background, self._track, self._track.now
        if background.is_known(now):
            self._next_look = min(self._next_look, now + 2)
        elif now - first > self._steps(_CONTEXT_SECONDS) and not self._matcher.judge.is_endless:
            self._next_look = min(self._next_look, now + self._steps(_WATCH_SECONDS))
        powers = track.powers_from(first)
        if not background.worth_asking(powers, now, after, self._matcher.seconds):
            return []

        heard = track.heard_samples
        reach = (self._matcher.seconds + _CONTEXT_SECONDS) * self._rate
        span = Samples(int(max(track.with_margins(first, after).start, heard - reach)), heard)
        found = self._commands(span, self._score(span), goes_on=True)
        ends = [result.words[-1].end * self._rate / self._step for result in found.results]
        ended = sum(end + self._pause <= heard / self._step for end in ends)
        if found.is_talk or (ended and not background.is_quiet(powers, max(1, self._pause // 2))):
            background.heard_talk(now)

        again_at = math.ceil(ends[ended]) + self._pause - AHEAD if ended < len(ends) else math.inf
        if found.under_way and background.is_known(now):
            again_at = min(again_at, now + self._pause)
        background.asked(now, again_at)
        self._next_look = int(max(now + 1, min(self._next_look, again_at)))
        if not ended:
            return []
        end = math.ceil(ends[ended - 1])
        if ended == len(ends) and not found.under_way:  # Nothing has begun in the pause after it.
            end += self._pause - 2
        self._close(end * self._step, end)
        return self._passed(found.results[:ended])

    def _give(self, span: Samples, after: int, scores: Decide | None = None) -> list[Recognition]:
        """The results of an utterance that has ended."""
        results = self._passed(self._parted(span, scores or self._score(span)))
        self._close(span.stop, after)
        self._background.again_at = math.inf
        tells_rejections = bool(self._pipeline.options.reject)
        return [result for result in results if result.words or result.tags or (result.rejected and tells_rejections)]

    def _passed(self, results: list[Recognition]) -> list[Recognition]:
        """Unsure words are rejected if that was asked for. If not, they are dropped when they are the background's."""
        least = self._pipeline.decision.reject
        threshold = self._pipeline.model.config.confidence.threshold
        passed = []
        for result in results:
            steps = self._steps(result.start or 0), self._steps(result.end or 0), self._track.now
            is_doubtful = least <= result.confidence < threshold
            if not (is_doubtful and self._background.is_its_own(*steps)):
                passed.append(result.unless_below(least))
            if result.confidence >= threshold:
                self._background.leave_out(*steps)
        return passed

    def _parted(self, span: Samples, scores: Decide) -> list[Recognition]:
        """An utterance that is not just one string of the grammar may be several, or be other talk."""
        whole = scores(self._whole).later(span.start / self._rate)
        if self._matcher is None or not whole.words:
            return [whole]
        spare_seconds = (span.stop - span.start) / self._rate - (whole.words[-1].end - whole.words[0].start)
        has_end = not self._matcher.judge.is_endless
        may_be_several = has_end and (whole.confidence < _SURE or spare_seconds > _SPARE_SECONDS)
        may_be_talk = whole.confidence < _MAY_BE_TALK and fmean(word.confidence for word in whole.words) < _SURE
        if not (may_be_several or may_be_talk):
            return [whole]
        found = self._commands(span, scores)
        is_better = any(result.confidence > whole.confidence for result in found.results)
        if has_end and (len(found.results) > 1 or is_better):
            return found.results
        if not (may_be_talk and found.is_talk):
            return [whole]
        self._background.heard_talk(self._track.now)
        return [whole] if whole.confidence < self._pipeline.decision.reject else []

    def _commands(self, span: Samples, scores: Decide, *, goes_on: bool = False) -> Commands:
        assert self._matcher is not None
        heard = scores(self._matcher.search.scenes)
        if heard is not None:
            heard.scene.among_talk = self._background.is_known(self._track.now)
        found = find_commands(self._matcher, heard, goes_on=goes_on)
        return found._replace(results=[result.later(span.start / self._rate) for result in found.results])

    def _score(self, span: Samples) -> Decide:
        """What any decision makes of that sound. Its times count from the start of the span."""
        samples, log_odds = self._track.odds_by_sample()
        speech = None
        if self._detect and len(samples):
            speech = SpeechOdds((samples - span.start) * self._pipeline.model.sample_rate / self._rate, log_odds)
        return self._pipeline.deciding(self._track.channels(span, self._pipeline), speech)

    def _close(self, sample: int, step: int) -> None:
        self._track.close(sample, step)
        self._partials.clear()

    def _steps(self, seconds: float) -> int:
        return self._detector.steps_in(seconds, self._rate)
