"""The stream that a user holds."""

import math
from collections.abc import Sequence
from typing import Any

from union_torch._files import PathLike
from union_torch.data.limits import check_audio
from union_torch.data.live import LiveBuffer
from union_torch.decoding import Grammar
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import to_numpy
from union_torch.systems.words.live.listener import Listener
from union_torch.systems.words.live.phrases import Phrases, Waking
from union_torch.systems.words.live.utterances import Utterances
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.spotting.spotter import USUAL_PAUSE


class Stream:
    """One source of sound, cut into utterances. ``recognizer.stream(sample_rate)`` makes one.

    Each utterance goes through the recogniser's pipeline as a recording of its own. Results depend on the samples
    alone, and not on how they were cut into chunks. Many streams may run on one recogniser, each in its own thread.

    Args:
        pipeline: One that does no detection of its own.
        sample_rate: That of the chunks.
        detect: Whether to find the pauses. If not, the sound is cut about every 10 s.
        pause: The seconds without words that end an utterance. The model's ``detection.pause`` if omitted, or with
            ``spot`` a quarter of a second.
        longest: The seconds at which an utterance is cut.
        spot: Whether to find the grammar's phrases anywhere, as ``spot`` does.
        wake: Phrases, in any form that ``words`` takes, of which one must come before each command.
        wake_seconds: The time after it in which the command must begin.
        false_alarms: How many of those phrases an hour of other talk may give, for ``spot`` or ``wake``.
    """

    def __init__(
        self,
        pipeline: Pipeline[Recognition],
        sample_rate: int,
        detect: bool = True,
        *,
        pause: float | None = None,
        longest: float = 15.0,
        spot: bool = False,
        wake: Sequence[str] | PathLike | None = None,
        wake_seconds: float = 5.0,
        false_alarms: float = 1.0,
    ) -> None:
        check_audio("the stream", 0, 1, sample_rate)
        for name, value, least, most in (("pause", pause, 0.1, 10), ("longest", longest, 1, 100)):
            if value is not None and not least <= value <= most:
                raise ValueError(f"{name} must be from {least} to {most} seconds, not {value}")
        if not 0 < wake_seconds < math.inf:
            raise ValueError(f"wake_seconds must be above 0, not {wake_seconds}")
        if spot and wake is not None:
            raise ValueError("give spot or wake, not both: a wake phrase is spotted, and the command after it is not")
        self._pipeline, self._rate = (
            self._changed(pipeline, sample_rate, detect=detect) if spot else pipeline,
            sample_rate,
        )
        self._listener: Listener
        if spot:
            self._listener = Phrases(self._pipeline, sample_rate, false_alarms, pause or USUAL_PAUSE, longest)
        else:
            self._listener = commands = Utterances(pipeline, sample_rate, detect, pause, longest)
            if wake is not None:
                waking = self._changed(pipeline, sample_rate, words=wake, grammar=None, detect=detect, n_best=1)
                phrases = Phrases(waking, sample_rate, false_alarms, USUAL_PAUSE, longest)
                self._listener = Waking(phrases, commands, sample_rate, wake_seconds)
        self._restart()

    @staticmethod
    def _changed(pipeline: Pipeline[Recognition], rate: int, **changes: Any) -> Pipeline[Recognition]:
        return pipeline.model.pipeline(rate, **vars(pipeline.options) | changes)  # type: ignore[attr-defined]

    def _restart(self) -> None:
        self._sound = LiveBuffer()
        self._listener.restart(self._sound)

    def accept(self, samples: Any) -> list[Recognition]:
        """Take more sound, and return the utterances that have ended. Their times count from the stream's start.

        Args:
            samples: An array or tensor of floats or PCM integers, ``(samples,)`` or ``(samples, channels)``. Or the
                bytes of mono 16-bit samples.
        """
        self._sound.append(to_numpy(samples))
        results = list[Recognition]()
        while self._sound.stop >= self._listener.due:
            results += self._listener.look()
            self._sound.forget(self._listener.oldest)
        return results

    @property
    def partial(self) -> str:
        """The text of the utterance under way, which may yet change. It is worked out only when it is read."""
        return self._listener.partial

    @property
    def awake(self) -> bool:
        """Whether it would take a command now. Without ``wake``, it always would."""
        return not isinstance(self._listener, Waking) or self._listener.awake

    def listen_for(
        self, words: Sequence[str] | PathLike | None = None, *, grammar: PathLike | Grammar | None = None
    ) -> None:
        """Go on with other phrases or another grammar, from the utterance under way. The clock keeps running."""
        self._listener.use(self._changed(self._pipeline, self._rate, words=words, grammar=grammar))

    def finish(self) -> list[Recognition]:
        """Return the utterance under way, if there is one. The stream can then be used again, from time zero."""
        try:
            return self._listener.finish()
        finally:
            self._restart()
