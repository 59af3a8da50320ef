"""From a path to its words and their confidences."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from union_torch.decoding import CompiledGrammar
from union_torch.decoding.network import count_strings
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.words.judging.calibration import GAUSSIANS, Calibration
from union_torch.systems.words.judging.confidence import Fit, Span, behind_best, confidences, lead_over_silence
from union_torch.systems.words.judging.opposites import Opposites
from union_torch.systems.words.judging.other_talk import TALK_DOUBT, Scene
from union_torch.systems.words.stitching import HeardWord, WordString

_MOST_WORDS = 40  # A grammar with longer strings is taken to have no limit.


@dataclass(frozen=True)
class Judge:
    """Knows what the words of a graph are, and how far a fit of theirs can be believed.

    Attributes:
        info: About the model.
        labels: The words that the graph's numbers stand for.
        any_speech: The number of the word that stands for that, if the graph has it.
        calibration: That of the model's kind.
        grammar: The one that the graph is of, unless that is the model's own.
        opposites: They are listened for too.
    """

    info: ModelInfo
    labels: Sequence[str]
    any_speech: int | None = None
    calibration: Calibration = GAUSSIANS
    grammar: CompiledGrammar | None = None
    opposites: Opposites | None = field(default=None, repr=False)

    def string(self, fit: Fit, spans: Sequence[Span], score: float, doubt: float = 0.0) -> WordString:
        """The words on a path, with their confidences. ``doubt`` is added to the log-odds against them."""
        fit, said = self.without_any_speech(fit, spans)
        if not doubt and len(said) < len(spans):
            doubt = TALK_DOUBT
        of_text, *of_words = confidences(fit, said, self.info.config.confidence, self.calibration, doubt)
        start_of = self.info.front_end.frame_start
        words = []
        for word, first, after in spans:
            confidence = 1.0 if word == self.any_speech else of_words.pop(0)
            words.append(HeardWord(self.labels[word], start_of(first), start_of(after), confidence))
        return WordString(words, score, of_text, lead_over_silence(fit, said), behind_best(fit, said))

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

    def in_scene(
        self, scene: Scene, fit: Fit, spans: Sequence[Span], string: WordString, explained: Sequence[Span] = ()
    ) -> tuple[WordString, bool]:
        """The string without a crowd's words, judged beside what is around it, and whether that is background."""
        in_crowd = scene.crowd(spans)
        if any(in_crowd):
            kept = [place for place, is_crowd in enumerate(in_crowd) if not is_crowd]
            first, after = kept[0], kept[-1] + 1
            shorter = [spans[place] for place in kept], spans[first:after], spans[:after], spans[first:]
            spans = next(filter(self.allows, shorter), spans)
        fit, doubt, is_background = scene.around(fit, spans, explained)
        return self.string(fit, spans, string.score, doubt), is_background

    def allows(self, spans: Sequence[Span]) -> bool:
        """Whether those words are one of the grammar's strings."""
        return self.grammar is None or self.grammar.allows([self.labels[span[0]] for span in spans])

    @cached_property
    def string_counts(self) -> list[float]:
        """How many strings there are of 0, 1, 2 ... words."""
        if self.grammar is not None:
            return count_strings(self.grammar.network, _MOST_WORDS)
        longest = 1 if self.info.isolated else _MOST_WORDS
        return [float(len(self.labels)) ** words for words in range(longest + 1)]

    @property
    def is_endless(self) -> bool:
        """Whether a string may have any number of words."""
        return len(self.string_counts) > _MOST_WORDS

    def scores_among_talk(self, scene: Scene) -> Tensor:
        """Where a string could have any number of words, loud talk beside it is more likely to be some of them."""
        return scene.with_background_alone() if self.is_endless else scene.scores
