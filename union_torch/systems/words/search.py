"""Deciding on words: a search over the grammar's graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._devices import fetch, send
from union_torch.decoding.jsgf import ANY_SPEECH
from union_torch.systems.methods.scorers import FrameScores, Hypotheses, tuned_value
from union_torch.systems.pipeline.decision import Decided, count_orders, orders_along
from union_torch.systems.pipeline.engine import Found, WindowBatch
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window
from union_torch.systems.words.decision import WordDecision
from union_torch.systems.words.graph_searches import GraphSearches
from union_torch.systems.words.judging.confidence import Fit, Span, misfits
from union_torch.systems.words.judging.judge import Judge
from union_torch.systems.words.judging.other_talk import Scene, gain_at_ends, speech_around, with_any_speech
from union_torch.systems.words.judging.plain_misfits import is_other_sound, zero_if_plainly_wrong
from union_torch.systems.words.judging.scenes import Scenes
from union_torch.systems.words.results import Recognition, Slot
from union_torch.systems.words.stitching import NBest, WordString

_MAX_UNCUT_SECONDS = 120
_MAX_TRELLIS = 500_000_000  # Frames times states, of 4 bytes each.
_SURE = 0.9  # A string with less confidence is looked at again.
_UNSURE = 0.4
_SOME_FRAMES = 8
_WORTH_A_SEARCH = 1.5  # The misfit that other talk must be able to save.


@dataclass(frozen=True)
class WordSearch(WordDecision):
    """Finds the best strings of words.

    Attributes:
        compensated: Whether its scores are of a compensated model.
        searches: Those of its graph.
        judge: Gives the words on a path their confidences.
        penalties: The cost of a word, for each scorer.
        n_best: How many distinct strings are wanted.
        looks_again: Whether a string that fits badly is looked for again, among other talk.
    """

    compensated: bool
    searches: GraphSearches
    judge: Judge
    penalties: Mapping[str, float]
    n_best: int = 1
    looks_again: bool = True

    def unfinished(self) -> Self:
        """Half a phrase cannot be judged, so nothing is rejected."""
        judge = replace(self.judge, grammar=None, opposites=None)
        searches = self.searches.ending_anywhere()
        return replace(self, searches=searches, judge=judge, n_best=1, looks_again=False, reject=0.0)

    @property
    def states(self) -> int:
        states = self.searches.graph.num_states
        return states if self.searches.beam is None else states // 4

    @property
    def scenes(self) -> Scenes:
        return Scenes(self.scorer.info, self.searches.pauses, self.judge.calibration.talk)

    def windows(self, samples: int) -> list[Window]:
        info = self.scorer.info
        if self.n_best == 1 and not info.isolated and self.judge.grammar is None:
            return super().windows(samples)
        rate, hop = info.front_end.sample_rate, info.front_end.hop_length
        if samples > (most := min(_MAX_UNCUT_SECONDS * rate, _MAX_TRELLIS * hop // self.searches.graph.num_states)):
            raise ValueError(
                f"a grammar, an isolated word or an n-best list takes at most {most / rate:.0f} s of sound, "
                f"not {samples / rate:.0f} s; cut the recording with start and end in a manifest"
            )
        return [Window(0, samples, 0, samples)]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        return self.decide_in(None, proposals, lengths)

    def decide_in(self, batch: WindowBatch | None, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        hypotheses = [self._search(frames, lengths) for frames in proposals]
        scores, paths, frames, graph = self.scorer.rescore(hypotheses, lengths)
        assert graph.columns is not None
        scores = scores[:, : self.n_best]
        paths = paths[:, : self.n_best]
        classes = graph.columns[paths.clamp_min(0)]
        orders = orders_along(frames, classes[:, 0], paths[:, 0] >= 0)
        all_spans = iter(decoding.word_spans(graph, paths.flatten(0, 1)))

        # The classes of silence are measured as further paths, so that one wait for the device serves all.
        pauses = send(self.searches.pauses, classes.device)[:, None].expand(len(classes), -1, classes.shape[2])
        fetched = fetch(*misfits(frames.scores, torch.cat([classes, pauses], 1)), paths, scores, lengths, orders)
        shares, leads, states, totals, ends = (part.numpy(force=True) for part in fetched[:-1])
        silence = shares[:, paths.shape[1] :].min(1, initial=1)

        findings = []
        for item, order_counts in enumerate(count_orders(fetched[-1], self.scorer.info.streams)):
            length = int(ends[item])
            strings = []
            for rank, score in enumerate(totals[item].tolist()):
                by_frame = states[item, rank], shares[item, rank], leads[item], silence[item]
                fit = Fit(*(values[:length] for values in by_frame))
                spans = next(all_spans)
                string = self.judge.string(fit, spans, score)
                if rank == 0 and batch is not None and self._is_in_doubt(string, fit, spans):
                    string = self._look_again(self.scenes.of(batch, frames, item, length), frames, string, fit, spans)
                string = self.judge.beside_opposites(string, frames.scores[item, :length])
                strings.append(string if self.judge.grammar is None else zero_if_plainly_wrong(string))
            findings.append(NBest(strings, order_counts))
        return Decided(findings, frames.scores, classes[:, 0], orders)

    def join(self, found: Sequence[Found], segments: Segments) -> Recognition:
        result = super().join(found, segments)
        if not result.words or self.judge.grammar is None or segments.speech is None:
            return result
        if is_other_sound(found[0].finding.strings[0], segments.speech, self.scorer.info.config.detection):
            return replace(result, confidence=0.0).unless_below(self.reject)
        return result

    def _is_in_doubt(self, string: WordString, fit: Fit, spans: Sequence[Span]) -> bool:
        """Whether it is unsure, in a way that other talk could explain."""
        if not self.looks_again or not spans or string.confidence >= _SURE:
            return False
        bad_end = len(spans) > 1 and min(string.words[0].confidence, string.words[-1].confidence) < _UNSURE
        return bad_end or speech_around(fit, spans) > _SOME_FRAMES or self._could_gain(fit)

    def _could_gain(self, fit: Fit) -> bool:
        return gain_at_ends(fit, self.judge.calibration.talk) > _WORTH_A_SEARCH

    def _look_again(
        self, scene: Scene, frames: FrameScores, first: WordString, fit: Fit, spans: Sequence[Span]
    ) -> WordString:
        """Other words are taken only if they are sure enough to be kept, or if all else is in the background."""
        judge = self.judge
        string, _ = judge.in_scene(scene, fit, spans, first)
        if max(self.n_best, self.scorer.min_strings) > 1 or string.confidence >= _SURE or not self._could_gain(fit):
            return string
        search = self.search_among_talk(frames, repeat=False)
        scores, paths = search(judge.scores_among_talk(scene))
        spans = decoding.word_spans(search.graph, paths)[0]
        if not spans:
            return string
        assert search.graph.columns is not None
        fit = scene.fit(paths[0].numpy(), search.graph.columns[paths[0]].numpy())
        other, in_front = judge.in_scene(scene, fit, spans, judge.string(fit, spans, float(scores)))
        if [word.word for word in other.words] == [word.word for word in string.words]:
            other = other._replace(score=first.score)  # So that scores can be compared, whatever lay around the words.
        least = 0 if in_front else self.scorer.info.config.confidence.threshold
        return other if other.confidence >= max(least, string.confidence) else string

    def _search(self, frames: FrameScores, lengths: Tensor) -> Hypotheses:
        search = self.search_for(frames)
        scores = self.emissions(frames)
        graph = search.graph
        if self.judge.any_speech is not None:  # Its own column is not among the frame scores.
            graph = replace(graph, columns=self.searches.graph.columns)
        count = max(self.n_best, self.scorer.min_strings)
        if count > 1:
            found = decoding.n_best(scores, search.graph, lengths, n=count, beam=self.searches.beam)
            return Hypotheses(*found, frames, graph)
        best = search(scores, lengths=lengths)
        return Hypotheses(best.scores[:, None], best.paths[:, None], frames, graph)

    def emissions(self, frames: FrameScores) -> Tensor:
        """What the search of ``search_for`` reads."""
        if self.judge.any_speech is None:
            return frames.scores
        pauses = self.searches.pauses.to(frames.scores.device)
        return with_any_speech(frames.scores, pauses, self.judge.calibration.talk)[0]

    def search_for(self, frames: FrameScores) -> decoding.BeamSearch:
        return self.searches.plain(self._penalty(frames), frames.scores)

    def search_among_talk(self, frames: FrameScores, *, repeat: bool) -> decoding.BeamSearch:
        return self.searches.among_talk(self._penalty(frames), frames.scores, repeat=repeat)

    def _penalty(self, frames: FrameScores) -> float:
        return tuned_value(self.penalties, frames.tuned_as, self.compensated, 0.0)

    def meaning(self, result: Recognition) -> Recognition:
        """Any speech is no word of the result, but a tag may cover it."""
        if result.has_path and self.judge.grammar is not None:
            written, spans = self.judge.grammar.meaning(result.text.split())
            slots = tuple(Slot(own.tag, result.words[own.first : own.after], own.written, own.value) for own in spans)
            tags, alternatives = tuple(slot.tag for slot in slots), tuple(map(self.meaning, result.alternatives))
            result = replace(result, tags=tags, slots=slots, written=written, alternatives=alternatives)
        if self.judge.any_speech is None:
            return result
        return replace(result, words=tuple(word for word in result.words if word.word != ANY_SPEECH))
