"""Spotting phrases in a stream, and letting one of them open it for a command."""

import math
from typing import Any

from union_torch.data.live import LiveBuffer
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.words.live.listener import Listener, channels_of
from union_torch.systems.words.live.utterances import Utterances
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.spotting.spotter import Spotter

_LOOK_SECONDS, _HISTORY_SECONDS = 0.25, 1.5


class Phrases(Listener):
    """Spots in the last few seconds, four times a second.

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
        self._sound, self._start, self._looked = sound, first, first
        self._given = self._judged = 0.0  # The seconds at which the last result ended, and up to which none can end.

    @property
    def due(self) -> int:
        return self._looked + round(_LOOK_SECONDS * self._rate)

    @property
    def oldest(self) -> int:
        return self._start

    def look(self) -> list[Recognition]:
        self._looked = self.due
        results, under_way = self._spot(self._looked, self._looked / self._rate - self._pause)
        if not under_way:  # A phrase gets two looks. With more, chance would get more tries than it does in a file.
            self._judged = self._looked / self._rate - self._pause - _LOOK_SECONDS
        kept = min(self._spotter.matcher.seconds, self._longest) + self._pause + _HISTORY_SECONDS
        self._start = max(self._start, self._looked - round(kept * self._rate))
        return results

    def finish(self) -> list[Recognition]:
        return self._spot(self._sound.stop, math.inf)[0] if self._sound.stop > self._start else []

    def _spot(self, stop: int, latest: float) -> tuple[list[Recognition], bool]:
        pipeline, results = self._spotter.pipeline, list[Recognition]()
        sound = channels_of(self._sound[self._start : stop], self._rate, pipeline, pipeline.model.sample_rate)
        heard: Any = pipeline.decide_each([sound], [self._spotter.scenes])[0][0]
        found, under_way = self._spotter.spotted(heard, goes_on=latest < math.inf)
        for result in (own.later(self._start / self._rate) for own in found):
            start, end = result.words[0].start, result.words[-1].end
            if self._judged < end <= latest and (start + end) / 2 > self._given:
                self._given = end
                results.append(result)
        return results, under_way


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
