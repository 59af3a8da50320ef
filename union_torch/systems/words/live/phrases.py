"""Spotting phrases in a stream, and letting one of them open it for a command."""

import math

from union_torch.data.live import LiveBuffer
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.words.live.listener import Listener, channels_of
from union_torch.systems.words.live.utterances import Utterances
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.spotting.spotter import Spotted, Spotter

_SOON_SECONDS = 0.25  # From one look to the next, where a phrase may be about to end.
_LATER_SECONDS = 0.75  # Elsewhere. One that is not yet promising can hardly end, and have its pause, any sooner.
_HISTORY_SECONDS = 1.5  # What the model hears before a phrase.


class Phrases(Listener):
    """Spots in the last few seconds of a stream. Its own times are samples, and those of results are seconds.

    Args:
        pipeline: One that finds the speech itself, so that silence costs little.
        rate: That of the stream.
        false_alarms: For an hour of talk.
        pause: The seconds that must be heard after a phrase.
        longest: The most seconds that one may last.
    """

    def __init__(
        self, pipeline: Pipeline[Recognition], rate: int, false_alarms: float, pause: float, longest: float
    ) -> None:
        self._rate, self._false_alarms, self._pause, self._longest = rate, false_alarms, pause, longest
        self.use(pipeline)

    def use(self, pipeline: Pipeline[Recognition]) -> None:
        self._spotter = Spotter(pipeline, self._false_alarms, self._pause)

    def restart(self, sound: LiveBuffer, first: int = 0) -> None:
        self._sound = sound
        self._start = first  # Of the sound that the next look takes in.
        self._due = first + self._samples(_LATER_SECONDS)
        self._last_end = 0.0  # Of the last result.
        self._closed = 0.0  # No more results may end before this.

    @property
    def due(self) -> int:
        return self._due

    @property
    def oldest(self) -> int:
        return self._start

    def look(self) -> list[Recognition]:
        now = self._due
        latest_end = now / self._rate - self._pause
        spotted = self._spot(now, goes_on=True)
        is_near = spotted.promising or any(result.words[-1].end > latest_end for result in spotted.results)
        self._due = now + self._samples(_SOON_SECONDS if is_near else _LATER_SECONDS)
        results = self._new(spotted.results, latest_end)
        needed = self._pause + _HISTORY_SECONDS
        if spotted.under_way or is_near:
            needed += min(self._spotter.matcher.seconds, self._longest)
        if not spotted.under_way:  # A phrase gets two looks at most. With more, chance would get more than in a file.
            self._closed = latest_end - _SOON_SECONDS
        self._start = max(self._start, now - self._samples(needed))
        return results

    def finish(self) -> list[Recognition]:
        if self._sound.stop <= self._start:
            return []
        return self._new(self._spot(self._sound.stop, goes_on=False).results, math.inf)

    def _spot(self, stop: int, *, goes_on: bool) -> Spotted:
        pipeline = self._spotter.pipeline
        sound = channels_of(self._sound[self._start : stop], self._rate, pipeline, pipeline.model.sample_rate)
        heard = pipeline.deciding(sound)(self._spotter.scenes)
        spotted = self._spotter.spotted(heard, goes_on=goes_on)
        return spotted._replace(results=[result.later(self._start / self._rate) for result in spotted.results])

    def _new(self, results: list[Recognition], latest_end: float) -> list[Recognition]:
        """Those that have had their pause, and that no earlier look gave or turned down."""
        new = []
        for result in results:
            start, end = result.words[0].start, result.words[-1].end
            if self._closed < end <= latest_end and (start + end) / 2 > self._last_end:
                self._last_end = end
                new.append(result)
        return new

    def _samples(self, seconds: float) -> int:
        return round(seconds * self._rate)


class Waking(Listener):
    """Gives the one command that begins within some ``seconds`` of a wake phrase. Saying that again starts anew."""

    def __init__(self, wake: Phrases, commands: Utterances, rate: int, seconds: float) -> None:
        self._wake, self._commands, self._rate, self._seconds = wake, commands, rate, seconds

    def use(self, pipeline: Pipeline[Recognition]) -> None:
        self._commands.use(pipeline)

    def restart(self, sound: LiveBuffer, first: int = 0) -> None:
        self._sound, self._is_open, self._until = sound, False, 0.0
        self._wake.restart(sound, first)

    @property
    def awake(self) -> bool:
        """It stays open a little longer, for a faint command that began in time."""
        return self._is_open and (self._sound.stop < self._until * self._rate or self._commands.hears_speech)

    @property
    def due(self) -> int:
        return min(self._wake.due, self._commands.due) if self._is_open else self._wake.due

    @property
    def oldest(self) -> int:
        return min(self._wake.oldest, self._commands.oldest) if self._is_open else self._wake.oldest - self._rate

    @property
    def partial(self) -> str:
        return self._commands.partial if self._is_open else ""

    def look(self) -> list[Recognition]:
        if self.due == self._wake.due:
            self._open(self._wake.look())
            return []
        results = self._first_command(self._commands.look())
        self._is_open &= self._commands.settled < self._until * self._rate
        return results

    def finish(self) -> list[Recognition]:
        self._open(self._wake.finish())
        results = list[Recognition]()
        while self._is_open and self._commands.due <= self._sound.stop:
            results += self._first_command(self._commands.look())
        return results + (self._first_command(self._commands.finish()) if self._is_open else [])

    def _open(self, phrases: list[Recognition]) -> None:
        if phrases:
            end = phrases[-1].words[-1].end
            self._is_open, self._until = True, end + self._seconds
            self._commands.restart(self._sound, round(end * self._rate))

    def _first_command(self, results: list[Recognition]) -> list[Recognition]:
        """Rejected speech is given too, but leaves the stream awake."""
        for place, result in enumerate(results):
            if result.words:
                self._is_open = False
                return results[: place + (result.words[0].start <= self._until)]
        return results
