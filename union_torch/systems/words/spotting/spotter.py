"""Keeping the matches that other talk would give only so many times an hour."""

import math
from collections.abc import Iterator
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np

from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.sound.windows import Window
from union_torch.systems.words.judging.calibration import MatchTerms, PartTerms
from union_torch.systems.words.judging.confidence import Fit, parts, weighed
from union_torch.systems.words.judging.other_talk import Scene
from union_torch.systems.words.judging.scenes import RecordingReader, Scenes, ScoredWindow
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.search import WordSearch
from union_torch.systems.words.spotting.matches import Match, Matcher

_SAID_AN_HOUR = 10.0  # A confidence supposes that the phrases are said this often.
_LEAST_MARGIN, _MOST_MARGIN = 2.0, 7.5  # Seconds on each side of a window. A phrase may be twice as long.
_WINDOWS_AT_ONCE = 4
_WORTH_WATCHING = 0.02  # The confidence of half a phrase.
USUAL_PAUSE = 0.25


class Spotted(NamedTuple):
    """What one stretch of sound holds.

    Attributes:
        results: The phrases that fit well enough.
        under_way: Whether it ends inside one.
        promising: Whether that one fits well so far.
    """

    results: list[Recognition]
    under_way: bool = False
    promising: bool = False


class Spotter:
    """Finds the strings of a pipeline's grammar.

    Args:
        pipeline: One that searches a grammar.
        false_alarms: How many an hour of other talk may give.
        pause: The seconds that end a string of a grammar with no limit.

    Attributes:
        matcher: Its search.
        scenes: The decision whose results ``spotted`` takes.
    """

    def __init__(self, pipeline: Pipeline[Recognition], false_alarms: float, pause: float = USUAL_PAUSE) -> None:
        if not false_alarms > 0:
            raise ValueError(f"false_alarms must be a number above 0, for an hour of talk, not {false_alarms}")
        if not isinstance(search := pipeline.decision, WordSearch):
            raise ValueError("spotting needs words or a grammar, and a model that takes them, such as english")
        if pipeline.options.n_best > 1:
            raise ValueError("spotting gives no alternatives; leave n_best out")
        self.pipeline, self.matcher, self._most = pipeline, Matcher(search, pause), math.log(false_alarms)
        self.scenes = Scenes(search.scorer.info, search.searches.pauses, search.judge.calibration.spotted)

    def run(self, audio: Audio, sample_rate: int | None) -> Iterator[Recognition]:
        """In order. The recording is read a few windows at a time."""
        rate, reached = self.pipeline.model.sample_rate, 0.0
        windows = self._windows(RecordingReader(self.pipeline, audio, sample_rate))
        while batch := list(islice(windows, _WINDOWS_AT_ONCE)):
            scenes: list[Any] = self.pipeline.decide_each([sound for _, sound in batch], [self.scenes])[0]
            for (window, _), heard in zip(batch, scenes, strict=True):
                for result in (own.later(window.start / rate) for own in self.spotted(heard).results):
                    middle = (result.words[0].start + result.words[-1].end) / 2
                    if max(reached, window.core_start / rate) <= middle < window.core_stop / rate:
                        reached = result.words[-1].end
                        yield result

    def _windows(self, reader: RecordingReader) -> Iterator[tuple[Window, np.ndarray]]:
        """Two windows may place a phrase a little differently, so their cores overlap."""
        rate, constants = self.pipeline.model.sample_rate, self.pipeline.model.config.constants
        margin = round(np.clip(self.matcher.seconds / 2, _LEAST_MARGIN, _MOST_MARGIN) * rate)
        core = max(round(2 * constants.window_seconds * rate), 4 * margin)
        for at in count(0, core):
            sound, is_last = reader.read(start := max(0, at - margin), at + core + margin)
            stop = start + sound.shape[1]
            yield Window(start, stop, at - rate // 4, stop if is_last else at + core), sound
            if is_last:
                return

    def spotted(self, heard: ScoredWindow | None, *, goes_on: bool = False) -> Spotted:
        """If the sound ``goes_on``, the stretch may end inside a phrase."""
        if heard is None:
            return Spotted([])
        fit, matches = self.matcher.matches(heard, heard.scene.scores, goes_on=goes_on)
        judged = [self._result(heard, fit, match) for match in matches if match.whole]
        results = [result for result in judged if result is not None and result.words]
        if not matches or matches[-1].whole:
            return Spotted(results)
        return Spotted(results, True, self.matcher.string(fit, matches[-1]).confidence >= _WORTH_WATCHING)

    def _result(self, heard: ScoredWindow, fit: Fit, match: Match) -> Recognition | None:
        """``None`` if other talk would give as good a match too often."""
        matcher, judge, scene = self.matcher, self.matcher.judge, heard.scene
        rivals = matcher.rivals(sum(span[0] != judge.any_speech for span in match.spans))
        log_rate = weighed(self.terms(scene, fit, match), judge.calibration.alarms)
        log_rate += math.log(rivals * judge.calibration.chosen)
        if log_rate > self._most:
            return None
        inside = scene.covered([(0, match.spans[0][1], match.spans[-1][2])])
        string = judge.string(fit._replace(misfits=fit.misfits * inside), match.spans, matcher.score(fit, match))
        confidence = round(_confidence(log_rate), 6)
        string = judge.beside_opposites(string._replace(confidence=confidence), scene.scores[0, :, :-1])
        if string.confidence < min(confidence, _confidence(self._most)):
            return None
        return matcher.result(heard, string)

    def terms(self, scene: Scene, fit: Fit, match: Match) -> MatchTerms:
        """What is measured of a match: its parts together, its worst, and the speech at its edges."""
        fit, said = self.matcher.judge.without_any_speech(*self.matcher.alone(fit, match))
        each = np.array(parts(fit, said)[0])
        total = PartTerms(*each.sum(0).tolist())
        worst = PartTerms(*each.max(0).tolist())
        before, after = scene.edges(match.spans[0][1], match.spans[-1][2])
        return MatchTerms(
            constant=1,
            parts=total.is_word,
            sum_of_totals=total.total,
            sum_of_peaks=total.peak,
            sum_of_text_means=total.text_mean,
            sum_of_leads=total.lead,
            sum_of_pauses=total.pause_total,
            log_parts=worst.log_parts,
            text_mean=worst.text_mean,
            worst_total=worst.total,
            worst_peak=worst.peak,
            mean_lead=total.lead / total.is_word,
            log_frames=math.log(len(fit.leads)),
            mean_speech=total.speech / total.is_word,
            speech_before=before,
            speech_after=after,
            stands_alone=(1 - before) * (1 - after),
        )


def _confidence(log_rate: float) -> float:
    """That of a match as good as chance gives so often. ``log_rate`` is the log of the times an hour."""
    return _SAID_AN_HOUR / (_SAID_AN_HOUR + math.exp(log_rate))
