"""Keeping the matches that other talk would give only so many times an hour."""

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import Any

import numpy as np

from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.sound.windows import Window
from union_torch.systems.words.judging.confidence import Fit, parts
from union_torch.systems.words.judging.other_talk import Scene
from union_torch.systems.words.judging.scenes import Heard, Reel, Scenes
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.spotting.matches import Match, Matcher

_SAID_AN_HOUR = 10.0  # A confidence supposes that the phrases are said this often.
_LEAST_MARGIN, _MOST_MARGIN = 2.0, 7.5  # Seconds on each side of a window. A phrase may be twice as long.
_WINDOWS_AT_ONCE = 4
USUAL_PAUSE = 0.25


class Spotter:
    """Finds the strings of a pipeline's grammar.

    Args:
        pipeline: One that searches a grammar.
        false_alarms: How many an hour of other talk may give.
        pause: The seconds that end a string of a grammar with no limit.

    Attributes:
        matcher: Its search.
        scenes: The decision whose results :meth:`spotted` takes.
    """

    def __init__(self, pipeline: Pipeline[Recognition], false_alarms: float, pause: float = USUAL_PAUSE) -> None:
        if not false_alarms > 0:
            raise ValueError(f"false_alarms must be a number above 0, for an hour of talk, not {false_alarms}")
        if not isinstance(search := pipeline.decision, WordSearch):
            raise ValueError("spotting needs words or a grammar, and a model that takes them, such as english")
        if pipeline.options.n_best > 1:
            raise ValueError("spotting gives no alternatives; leave n_best out")
        self.pipeline, self.matcher, self._most = pipeline, Matcher(search, pause), math.log(false_alarms)
        self.scenes = Scenes(search.scorer.info, search.pauses, search.calibration.spotted)

    def run(self, audio: Audio, sample_rate: int | None) -> Iterator[Recognition]:
        """In order. The recording is read a few windows at a time."""
        rate, reached = self.pipeline.model.sample_rate, 0.0
        windows = self._windows(Reel(self.pipeline, audio, sample_rate))
        while batch := list(islice(windows, _WINDOWS_AT_ONCE)):
            scenes: list[Any] = self.pipeline.decide_each([sound for _, sound in batch], [self.scenes])[0]
            for (window, _), heard in zip(batch, scenes, strict=True):
                for result in (own.later(window.start / rate) for own in self.spotted(heard)[0]):
                    middle = (result.words[0].start + result.words[-1].end) / 2
                    if max(reached, window.core_start / rate) <= middle < window.core_stop / rate:
                        reached = result.words[-1].end
                        yield result

    def _windows(self, reel: Reel) -> Iterator[tuple[Window, np.ndarray]]:
        """Two windows may place a phrase a little differently, so their cores overlap."""
        rate, constants = self.pipeline.model.sample_rate, self.pipeline.model.config.constants
        margin = round(np.clip(self.matcher.seconds / 2, _LEAST_MARGIN, _MOST_MARGIN) * rate)
        core = max(round(2 * constants.window_seconds * rate), 4 * margin)
        for at in count(0, core):
            sound, is_last = reel.read(start := max(0, at - margin), at + core + margin)
            stop = start + sound.shape[1]
            yield Window(start, stop, at - rate // 4, stop if is_last else at + core), sound
            if is_last:
                return

    def spotted(self, heard: Heard | None, *, goes_on: bool = False) -> tuple[list[Recognition], bool]:
        """Those of one stretch, and whether it ends inside a string."""
        if heard is None:
            return [], False
        matcher, search, results = self.matcher, self.matcher.search, list[Recognition]()
        fit, matches = matcher.matches(heard, heard.scene.scores, goes_on=goes_on)
        for match in (match for match in matches if match.whole):
            rivals = matcher.rivals(sum(span[0] != search.any_speech for span in match.spans))
            log_rate = float(self.features(heard.scene, fit, match) @ search.calibration.alarms)
            log_rate += math.log(rivals * search.calibration.chosen)
            if log_rate <= self._most:
                inside = heard.scene.covered([(0, match.spans[0][1], match.spans[-1][2])])
                string = search.string(
                    fit._replace(misfits=fit.misfits * inside), match.spans, matcher.score(fit, match)
                )
                confidence = round(_confidence(log_rate), 6)
                judged = search.beside_opposites(string._replace(confidence=confidence), heard.scene.scores[0, :, :-1])
                if judged.confidence >= min(confidence, _confidence(self._most)):
                    results.append(matcher.result(heard, judged))
        return [result for result in results if result.words], bool(matches and not matches[-1].whole)

    def features(self, scene: Scene, fit: Fit, match: Match) -> np.ndarray:
        """What a :class:`Calibration` weighs of a match: its parts together, its worst, and the speech at its edges."""
        own, said = self.matcher.search.without_any_speech(*self.matcher.alone(fit, match))
        ones, totals, peaks, _, texts, leads, counts, speech, _, _, pauses = np.array(parts(own, said)[0]).T
        count, (before, after) = ones.sum(), scene.edges(match.spans[0][1], match.spans[-1][2])
        sums = count, totals.sum(), peaks.sum(), texts.sum(), leads.sum(), pauses.sum()
        whole = counts.max(), texts.max(), totals.max(), peaks.max(), leads.sum() / count, math.log(len(own.leads))
        return np.array([1, *sums, *whole, speech.sum() / count, before, after, (1 - before) * (1 - after)])


def _confidence(log_rate: float) -> float:
    """That of a match as good as chance gives so often. ``log_rate`` is the log of the times an hour."""
    return _SAID_AN_HOUR / (_SAID_AN_HOUR + math.exp(log_rate))
