"""Following a transcript through a recording, a window at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.graph import Graph
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.sound.segments import bridged, runs
from union_torch.systems.words.aligning.progress import Progress
from union_torch.systems.words.aligning.results import AlignedWord, Alignment, Stretch
from union_torch.systems.words.aligning.runs import STRONG, Path, Said
from union_torch.systems.words.aligning.transcript import TALK, Transcript
from union_torch.systems.words.judging.calibration import Calibration
from union_torch.systems.words.judging.confidence import Fit, confidences
from union_torch.systems.words.judging.scenes import RecordingReader, Scenes, ScoredWindow
from union_torch.systems.words.results import Recognition

TALK_MISFIT = 0.3  # That of the model of any speech.
_WINDOW, _BEFORE, _UNSETTLED, _KEPT = 24.0, 3.0, 1.5, 8.0  # Seconds.
_NEAR, _FAR, MOST_PASSED = 250, 1000, 5000  # Tokens.
_KEPT_GRAPHS = 10
_MOST_UNDONE = 150.0  # The gain of the words that may be taken back, if they followed a wrong jump.
_LEAST_EXTRA, _EXTRA_PAUSE = 0.4, 1.0  # Seconds.


class _Placed(NamedTuple):
    token: int
    gain: float
    word: AlignedWord


@dataclass(frozen=True)
class Aligner:
    """Each window starts at the last words that fitted well, so memory does not grow with the recording.

    Attributes:
        pipeline: Scores the frames.
        transcript: What was said, more or less.
        scenes: The decision that gives those scores.
        calibration: That of the model's kind.
        weigh: Gives a graph the model's transitions.
        phones: For a model of phones, the name of each class's phone.
    """

    pipeline: Pipeline[Recognition]
    transcript: Transcript
    scenes: Scenes
    calibration: Calibration
    weigh: Callable[[Graph], Graph]
    phones: Sequence[str] = ()

    def run(self, audio: Audio, sample_rate: int | None) -> Alignment:
        rate, reader = self.pipeline.model.sample_rate, RecordingReader(self.pipeline, audio, sample_rate)
        placed, extra, reached, is_last = list[_Placed](), list[Stretch](), 0.0, False
        progress = Progress(len(self.transcript.tokens))
        while not is_last:
            start = max(0, round((reached - _BEFORE) * rate))
            sound, is_last = reader.read(start, round((reached + _WINDOW) * rate))
            end, heard = (start + sound.shape[1]) / rate, self._hear(sound)
            settled = end if is_last else end - _KEPT
            if heard is not None:
                times = start / rate + self._times(heard)
                first = int(times[0].searchsorted(reached - 1e-4))
                latest = len(times[0]) if is_last else int(times[1].searchsorted(end - _UNSETTLED))
                path, is_last = self._follow(heard, first, latest - first, placed, is_last, progress.looks_far)
                while placed and path.said and placed[-1].token >= path.said[0].token:
                    extra.append(Stretch("", (word := placed.pop().word).start, word.end))
                place = partial(self._place, heard, start, first)
                placed += [_Placed(said.token, said.gain, self._word(path, said, place)) for said in path.said]
                if path.said and not is_last:
                    settled = placed[-1].word.end
                is_settled = times[1, first:] <= settled + 1e-4
                progress.note(path, heard.scene.speech[first:][is_settled].sum(), heard.scene.frame_seconds)
                talk = path.talk & is_settled
                extra += [Stretch("", times[0, first + a], times[1, first + b - 1]) for a, b in runs(talk).tolist()]
            reached = settled
            if progress.is_lost:  # What was placed is chance, and would stand in the way of the true start.
                extra += [Stretch("", own.word.start, own.word.end) for own in placed]
                placed.clear()
            progress.check(reached, is_last=is_last)
        return self._result({own.token: own.word for own in placed}, sorted(extra), reached)

    @cached_property
    def _graphs(self) -> Callable[[int, int], tuple[Graph, list[int]]]:
        """While nothing is found, each window searches the same blocks."""
        return lru_cache(_KEPT_GRAPHS)(self.transcript.graph)

    def _hear(self, sound: np.ndarray) -> ScoredWindow | None:
        found: list[list[Any]] = self.pipeline.decide_each([sound], [self.scenes])
        return found[0][0]

    def _times(self, heard: ScoredWindow) -> np.ndarray:
        """The second at which each frame starts, and that at which it ends."""
        front_end, restore = self.scenes.info.front_end, heard.segments.restore
        edges = [front_end.frame_start(frame) for frame in range(len(heard.scene.speech) + 1)]
        times = [restore(at, is_end=False) for at in edges[:-1]], [restore(at, is_end=True) for at in edges[1:]]
        return np.array(times) / front_end.sample_rate

    def _place(self, heard: ScoredWindow, start: int, first: int, frames: Sequence[int]) -> list[float]:
        """The seconds of some frames of one word. They count from the frame ``first`` of the window at ``start``."""
        front_end = self.scenes.info.front_end
        samples = heard.segments.restore_word([front_end.frame_start(first + frame) for frame in frames])
        return [round((start + sample) / front_end.sample_rate, 4) for sample in samples]

    def _follow(
        self, heard: ScoredWindow, first: int, latest: int, placed: Sequence[_Placed], is_last: bool, looks_far: bool
    ) -> tuple[Path, bool]:
        """The settled tokens from the frame ``first`` on, and whether nothing is left to find after them."""
        count, speech = len(self.transcript.tokens), heard.scene.speech[first:]
        following, near = placed[-1].token + 1 if placed else 0, Path([], Fit(*np.zeros((4, 0))), np.zeros(0), speech)
        if following < count and len(speech):
            near = self._search(heard, first, following, following + _NEAR)
        if (path := near.settled(following, latest)).gain >= STRONG:
            return path, is_last and path.said[-1].token + 1 == count
        for block in self._elsewhere(placed, following) if looks_far and speech.sum() * TALK_MISFIT > STRONG else ():
            path = self._search(heard, first, block, block + _FAR).settled(following, latest)
            undone = sum(own.gain for own in placed if path.said and own.token >= path.said[0].token)
            if path.gain >= STRONG + max(0, undone):
                return path, False
        return near.settled(following, latest, lenient=True, at_end=is_last), is_last

    def _elsewhere(self, placed: Sequence[_Placed], following: int) -> Iterator[int]:
        """The first tokens of other blocks to try: from before any late jump, and then further on."""
        gain, back = 0.0, following
        for place in reversed(range(len(placed))):
            if (gain := gain + placed[place].gain) > _MOST_UNDONE:
                break
            if (after := placed[place - 1].token + 1 if place else 0) < placed[place].token:
                back = after
        yield from [back] * (back < following)
        last = min(len(self.transcript.tokens), following + MOST_PASSED)
        first, step = following + _NEAR // 2, _FAR - _NEAR // 2
        yield from [first] * (first < last)
        yield from range((first // step + 1) * step, last, step)  # At fixed places, so that their graphs can be kept.

    @standard_torch(grad=False)
    def _search(self, heard: ScoredWindow, first: int, token: int, after: int) -> Path:
        scene, tokens = heard.scene, self.transcript.tokens
        graph, owners = self._graphs(token, min(after, len(tokens)))
        graph = replace(graph, log_weights=graph.log_weights * scene.lead, log_initial=graph.log_initial * scene.lead)
        assert graph.words is not None
        assert graph.columns is not None
        is_talk = graph.words == TALK
        unsaid = torch.isin(
            graph.words, torch.tensor([at for at, own in enumerate(owners) if not tokens[own].ways], dtype=torch.long)
        )
        moves = self.weigh(graph).log_weights.where(~(is_talk | unsaid)[graph.sources], graph.log_weights)
        columns = graph.columns.masked_fill(is_talk | unsaid, scene.scores.shape[-1] - 1)
        graph = replace(graph, columns=columns, log_weights=moves)
        paths = decoding.BeamSearch(graph)(scene.scores[:, first:]).paths
        states, spans = paths[0].numpy(), decoding.word_spans(graph, paths)[0]
        classes, said = columns.numpy()[states], list[Said]()
        fit = scene.fit(states, classes, first)
        for number, group in groupby(spans, lambda span: owners[span.word]):
            own = list(group)
            said.append(Said(number, own, float(sum((TALK_MISFIT - fit.misfits[a:b]).sum() for _, a, b in own))))
        return Path(said, fit, classes, is_talk.numpy()[states] & scene.speech[first:])

    def _word(self, path: Path, said: Said, place: Callable[[Sequence[int]], list[float]]) -> AlignedWord:
        config, token = self.scenes.info.config, self.transcript.tokens[said.token]
        first, after = said.spans[0][1], said.spans[-1][2]
        if not token.ways:
            since, until = place([first, after])
            return AlignedWord(token.written, since, until, 0.0)
        pieces = list[Stretch]()  # Its phones, or for a model that has none, its words.
        for _, start, end in said.spans:
            places = (path.fit.states[start:end] - path.fit.states[start]) // config.model.states * bool(self.phones)
            edges = (start + np.flatnonzero(np.diff(places, prepend=-1, append=-1))).tolist()
            for frame, times in zip(edges, pairwise(place(edges)), strict=False):
                pieces.append(Stretch(self.phones[path.classes[frame]] if self.phones else "", *times))
        spans = [(word, start - first, end - first) for word, start, end in said.spans]
        fit = Fit(*(own[first:after] for own in path.fit))
        _, *each = confidences(fit, spans, config.confidence, self.calibration)
        phones = tuple(pieces) if self.phones else ()
        return AlignedWord(token.written, pieces[0].start, pieces[-1].end, min(each), phones=phones)

    def _result(self, words: dict[int, AlignedWord], talk: Sequence[Stretch], seconds: float) -> Alignment:
        missing, extra, reached = list[Stretch](), list[Stretch](), 0.0
        for found, own in groupby(enumerate(self.transcript.tokens), lambda pair: pair[0] in words):
            numbers, tokens = zip(*own, strict=True)
            reached = words[numbers[-1]].end if found else reached
            missing += [] if found else [Stretch(" ".join(token.written for token in tokens), reached, reached)]
        starts = np.array([word.start for word in words.values()])
        for _, between in groupby(talk, lambda own: starts.searchsorted(own.start)):
            spans = bridged(np.array([own[1:] for own in between]), _EXTRA_PAUSE).round(4).tolist()
            extra += [Stretch("", start, end) for start, end in spans if end - start >= _LEAST_EXTRA]
        confidence = round(sum(word.confidence for word in words.values()) / max(1, len(words)), 4)
        return Alignment(
            tuple(words.values()),
            0.0,
            confidence=confidence,
            missing=tuple(missing),
            extra=tuple(extra),
            seconds=seconds,
        )
