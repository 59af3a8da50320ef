"""Deciding on words: a search over the grammar's graph."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._devices import fetch, send
from union_torch._torch_state import standard_torch
from union_torch.decoding.jsgf import ANY_SPEECH
from union_torch.decoding.network import count_strings
from union_torch.decoding.talk import among_talk, pause_columns, reading_column
from union_torch.graph import Graph
from union_torch.kernels import backends
from union_torch.systems.methods.scorers import FrameScores, Hypotheses, tuned_value
from union_torch.systems.pipeline.decision import Decided, count_orders, orders_along
from union_torch.systems.pipeline.engine import Found, WindowBatch
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window
from union_torch.systems.words.decision import WordDecision
from union_torch.systems.words.judging.calibration import GAUSSIANS, Calibration
from union_torch.systems.words.judging.confidence import Fit, Span, behind_best, confidences, lead_over_silence, misfits
from union_torch.systems.words.judging.opposites import Opposites
from union_torch.systems.words.judging.other_talk import TALK_DOUBT, Scene, gain_at_ends, speech_around, with_any_speech
from union_torch.systems.words.judging.plain_misfits import LEAST_CONFIDENCE, is_other_sound, zero_if_plainly_wrong
from union_torch.systems.words.judging.scenes import Scenes
from union_torch.systems.words.results import Recognition, Slot
from union_torch.systems.words.stitching import NBest, WordString

_MAX_UNCUT_SECONDS = 120
_MAX_TRELLIS = 500_000_000  # Frames times states, of 4 bytes each.
MOST_WORDS = 40
_SURE = 0.9  # A string with less confidence is looked at again.
_UNSURE, _SOME_FRAMES = 0.4, 8
_WORTH_A_SEARCH = 1.5  # The misfit that other talk must be able to save.
_PAUSE_COST, _REPEAT_COST = 0.15, 8.0  # In nats, for a frame of pause inside a string, and for one more string.


@dataclass(frozen=True)
class WordSearch(WordDecision):
    """Finds the best strings of words.

    Attributes:
        compensated: Whether its scores are of a compensated model.
        graph: With its transitions weighted.
        labels: The words that the graph's numbers stand for.
        penalties: The cost of a word, for each scorer.
        n_best: How many distinct strings are wanted.
        grammar: The one that the graph is of, unless that is the model's own.
        beam: That of the search, or ``None`` for a small graph, which is searched exactly.
        searches: The graph with its arcs weighed and sorted, for each penalty and back end. Copies of this share them.
        any_speech: The number of the word that stands for that, if the grammar has it.
        calibration: That of the model's kind.
        looks_again: Whether a string that fits badly is looked for again, among other talk.
        opposites: They are listened for too.
    """

    compensated: bool
    graph: Graph
    labels: Sequence[str]
    penalties: Mapping[str, float]
    n_best: int = 1
    grammar: decoding.CompiledGrammar | None = None
    beam: float | None = None
    searches: dict[Hashable, Any] = field(default_factory=dict, repr=False, compare=False)
    any_speech: int | None = None
    calibration: Calibration = GAUSSIANS
    looks_again: bool = True
    opposites: Opposites | None = field(default=None, repr=False, compare=False)

    def unfinished(self) -> Self:
        anywhere = torch.zeros_like(self.graph.log_final)
        anywhere = anywhere if self.graph.emitting is None else anywhere.masked_fill(~self.graph.emitting, -math.inf)
        graph = replace(self.graph, log_final=anywhere)
        plain = self.rejecting(0) if self.reject == LEAST_CONFIDENCE else self  # Half a phrase cannot be judged.
        return replace(plain, graph=graph, n_best=1, grammar=None, searches={}, looks_again=False, opposites=None)

    @property
    def states(self) -> int:
        return self.graph.num_states if self.beam is None else self.graph.num_states // 4

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        if self.n_best == 1 and not info.isolated and self.grammar is None:
            return super().windows(samples)
        rate, hop = info.front_end.sample_rate, info.front_end.hop_length
        if samples > (most := min(_MAX_UNCUT_SECONDS * rate, _MAX_TRELLIS * hop // self.graph.num_states)):
            raise ValueError(
                f"a grammar, an isolated word or an n-best list takes at most {most / rate:.0f} s of sound, "
                f"not {samples / rate:.0f} s; cut the recording with start and end in a manifest"
            )
        return [Window(0, samples, 0, samples)]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        return self.decide_in(None, proposals, lengths)

    def decide_in(self, batch: WindowBatch | None, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        scores, paths, frames, graph = self.scorer.rescore([self._search(one, lengths) for one in proposals], lengths)
        assert graph.columns is not None
        scores, paths = scores[:, : self.n_best], paths[:, : self.n_best]
        classes, spans = graph.columns[paths.clamp_min(0)], iter(decoding.word_spans(graph, paths.flatten(0, 1)))
        pauses = send(self.pauses, classes.device)[:, None].expand(len(classes), -1, classes.shape[2])
        fit_of_paths = misfits(frames.scores, torch.cat([classes, pauses], 1))
        orders = orders_along(frames, classes[:, 0], paths[:, 0] >= 0)
        *fitted, totals, ends, used = fetch(*fit_of_paths, paths, scores, lengths, orders)
        shares, leads, states = (part.numpy(force=True) for part in fitted)
        silence = shares[:, paths.shape[1] :].min(1, initial=1)
        findings = []
        rows = zip(totals.tolist(), ends.tolist(), count_orders(used, self.scorer.info.streams), strict=True)
        for item, (row, length, counts) in enumerate(rows):
            fits = (
                Fit(path[:length], own[:length], leads[item, :length], silence[item, :length])
                for path, own in zip(states[item], shares[item], strict=False)
            )
            found = [(fit, next(spans), score) for fit, score in zip(fits, row, strict=True)]
            strings = [self.string(*own) for own in found]
            if batch is not None and self._is_in_doubt(strings[0], *found[0][:2]):
                strings[0] = self._look_again(
                    self.scenes.of(batch, frames, item, length), frames, strings[0], *found[0][:2]
                )
            strings = [self.beside_opposites(own, frames.scores[item, :length]) for own in strings]
            if self.grammar is not None:
                strings = list(map(zero_if_plainly_wrong, strings))
            findings.append(NBest(strings, counts))
        return Decided(findings, frames.scores, classes[:, 0], orders)

    def join(self, found: Sequence[Found], segments: Segments) -> Recognition:
        result = super().join(found, segments)
        if not result.words or self.grammar is None or segments.speech is None:
            return result
        if is_other_sound(found[0].finding.strings[0], segments.speech, self.scorer.info.config.detection):
            return replace(result, confidence=0.0).unless_below(self.reject)
        return result

    def string(self, fit: Fit, spans: Sequence[Span], score: float, doubt: float = 0.0) -> WordString:
        """The words on a path, with their confidences. ``doubt`` is added to the log-odds against them."""
        (fit, said), settings = self.without_any_speech(fit, spans), self.scorer.info.config.confidence
        doubt = doubt or TALK_DOUBT * (len(said) < len(spans))
        whole, *each = confidences(fit, said, settings, self.calibration, doubt)
        sure = iter(each)
        words = [
            self._heard(self.labels[word], first, after, 1.0 if word == self.any_speech else next(sure))
            for word, first, after in spans
        ]
        return WordString(words, score, whole, lead_over_silence(fit, said), behind_best(fit, said))

    def beside_opposites(self, string: WordString, scores: Tensor) -> WordString:
        return string if self.opposites is None else self.opposites.judge(string, scores)

    def without_any_speech(self, fit: Fit, spans: Sequence[Span]) -> tuple[Fit, Sequence[Span]]:
        """Where the grammar allows it, it is like a pause that fits perfectly."""
        if self.any_speech is None:
            return fit, spans
        counted = fit.misfits.copy()
        for word, first, after in spans:
            counted[first:after] *= word != self.any_speech
        return fit._replace(misfits=counted), [span for span in spans if span[0] != self.any_speech]

    @property
    def scenes(self) -> Scenes:
        return Scenes(self.scorer.info, self.pauses, self.calibration.talk)

    def _is_in_doubt(self, string: WordString, fit: Fit, spans: Sequence[Span]) -> bool:
        """Whether it is unsure, in a way that other talk could explain."""
        if not self.looks_again or not spans or string.confidence >= _SURE:
            return False
        bad_end = len(spans) > 1 and min(string.words[0].confidence, string.words[-1].confidence) < _UNSURE
        return bad_end or speech_around(fit, spans) > _SOME_FRAMES or self._could_gain(fit)

    def _could_gain(self, fit: Fit) -> bool:
        return gain_at_ends(fit, self.calibration.talk) > _WORTH_A_SEARCH

    def _look_again(
        self, scene: Scene, frames: FrameScores, first: WordString, fit: Fit, spans: Sequence[Span]
    ) -> WordString:
        """Other words are taken only if they are sure enough to be kept, or if all else is in the background."""
        string, _ = self.in_scene(scene, fit, spans, first)
        if max(self.n_best, self.scorer.min_strings) > 1 or string.confidence >= _SURE or not self._could_gain(fit):
            return string
        search = self.search_among_talk(frames, repeat=False)
        scores, paths = search(self.scores_among_talk(scene))
        if not (spans := decoding.word_spans(search.graph, paths)[0]):
            return string
        assert search.graph.columns is not None
        fit = scene.fit(paths[0].numpy(), search.graph.columns[paths[0]].numpy())
        other, in_front = self.in_scene(scene, fit, spans, self.string(fit, spans, float(scores)))
        if [word.word for word in other.words] == [word.word for word in string.words]:
            other = other._replace(score=first.score)  # So that scores can be compared, whatever lay around the words.
        least = 0 if in_front else self.scorer.info.config.confidence.threshold
        return other if other.confidence >= max(least, string.confidence) else string

    def in_scene(
        self, scene: Scene, fit: Fit, spans: Sequence[Span], string: WordString, explained: Sequence[Span] = ()
    ) -> tuple[WordString, bool]:
        """The string without a crowd's words, judged beside what is around it, and whether that is background."""
        crowd = scene.crowd(spans, [word.confidence for word in string.words])
        first, after = crowd.index(False), len(crowd) - crowd[::-1].index(False)
        kept = [span for span, is_crowd in zip(spans, crowd, strict=True) if not is_crowd]
        if any(crowd):
            spans = next(filter(self.allows, (kept, spans[first:after], spans[:after], spans[first:])), spans)
        fit, doubt, background = scene.around(fit, spans, explained)
        return self.string(fit, spans, string.score, doubt), background

    def allows(self, spans: Sequence[Span]) -> bool:
        """Whether those words are one of its strings."""
        return self.grammar is None or self.grammar.allows([self.labels[span[0]] for span in spans])

    def _search(self, frames: FrameScores, lengths: Tensor) -> Hypotheses:
        search, scores = self.search_for(frames), self.emissions(frames)
        graph = search.graph if self.any_speech is None else replace(search.graph, columns=self.graph.columns)
        if (count := max(self.n_best, self.scorer.min_strings)) > 1:
            return Hypotheses(*decoding.n_best(scores, search.graph, lengths, n=count, beam=self.beam), frames, graph)
        best = search(scores, lengths=lengths)
        return Hypotheses(best.scores[:, None], best.paths[:, None], frames, graph)

    def emissions(self, frames: FrameScores) -> Tensor:
        """What the search of :meth:`search_for` reads."""
        if self.any_speech is None:
            return frames.scores
        return with_any_speech(frames.scores, self.pauses.to(frames.scores.device), self.calibration.talk)[0]

    def search_for(self, frames: FrameScores) -> decoding.BeamSearch:
        """With the penalty that suits those scores."""
        penalty = tuned_value(self.penalties, frames.tuned_as, self.compensated, 0.0)

        def make() -> decoding.BeamSearch:
            graph = reading_column(self.graph, self.any_speech, frames.scores.shape[-1])
            return decoding.BeamSearch(decoding.weigh(graph, None, penalty), self.beam)

        return self.kept((self.graph, self.beam, penalty, backends.choose(None, frames.scores)), make)

    def search_among_talk(self, frames: FrameScores, *, repeat: bool) -> decoding.BeamSearch:
        """It runs on the CPU, on the scores of a :class:`Scene`. With ``repeat`` it finds any number of strings."""
        plain, costs = self.search_for(frames), (_REPEAT_COST, _PAUSE_COST) if repeat else ()

        def make() -> decoding.BeamSearch:
            return decoding.BeamSearch(among_talk(plain.graph.to("cpu"), frames.scores.shape[-1], *costs), self.beam)

        return self.kept((plain, repeat, backends.choose(None, self.pauses)), make)

    def scores_among_talk(self, scene: Scene) -> Tensor:
        """Where a string could have any number of words, loud talk beside it is more likely to be some of them."""
        return scene.with_background_alone() if len(self.counts) > MOST_WORDS else scene.scores

    @property
    def counts(self) -> list[float]:
        """How many strings it has of 0, 1, 2 ... words. There are over ``MOST_WORDS`` counts if they have no end."""
        if self.grammar is not None:
            return self.kept(count_strings, partial(count_strings, self.grammar.network, MOST_WORDS))
        return [float(len(self.labels)) ** words for words in range(2 if self.scorer.info.isolated else MOST_WORDS + 1)]

    @property
    def pauses(self) -> Tensor:
        return self.kept(self.graph, lambda: pause_columns(self.graph).cpu())

    def kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Something that is worked out from the graph once."""
        if key not in self.searches:
            with standard_torch(grad=False):
                self.searches[key] = make()
        return self.searches[key]

    def meaning(self, result: Recognition) -> Recognition:
        """Any speech is no word of the result, but a tag may cover it."""
        if result.has_path and self.grammar is not None:
            written, spans = self.grammar.meaning(result.text.split())
            slots = tuple(Slot(own.tag, result.words[own.first : own.after], own.written, own.value) for own in spans)
            tags, alternatives = tuple(slot.tag for slot in slots), tuple(map(self.meaning, result.alternatives))
            result = replace(result, tags=tags, slots=slots, written=written, alternatives=alternatives)
        if self.any_speech is None:
            return result
        return replace(result, words=tuple(word for word in result.words if word.word != ANY_SPEECH))
