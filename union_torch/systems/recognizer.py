"""Recognising strings of words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from union_torch import decoding
from union_torch.config import Config
from union_torch.functional import viterbi
from union_torch.graph import Graph
from union_torch.systems.base import Audio, System
from union_torch.systems.scorers import Observation, Scorer

_GRAMMARS = {"loop": decoding.word_loop, "isolated": decoding.isolated_words}


@dataclass(frozen=True)
class Word:
    """A word, and the seconds at which it starts and ends."""

    word: str
    start: float
    end: float


@dataclass(frozen=True)
class Recognition:
    """What was said.

    Attributes:
        words: The words, with their times.
        score: The best path's log score, on the scale of the scorer that was used.
    """

    words: tuple[Word, ...]
    score: float

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    @property
    def has_path(self) -> bool:
        """False if the recording is too short for anything that the grammar allows. The text is then empty."""
        return self.score > -math.inf


class Recognizer(System[Recognition]):
    """Whole-word HMMs over Gaussian mixtures. Get one from :func:`union_torch.load` or by training.

    Attributes:
        lexicon: The words and their states.
        log_transitions: Each state's log-probability of staying and of moving on, ``(classes, 2)``.
        insertion_penalties: The cost of a word for each scorer, chosen on dev data.
    """

    _column = "text"
    log_transitions: Tensor

    def __init__(
        self, config: Config, labels: Sequence[str], insertion_penalties: Mapping[str, float] | None = None
    ) -> None:
        lexicon = decoding.Lexicon(tuple(labels), config.model.states, config.model.silence_states)
        super().__init__(config, labels, lexicon.num_columns)
        self.lexicon = lexicon
        self.insertion_penalties = {name: float(value) for name, value in (insertion_penalties or {}).items()}
        self.register_buffer("log_transitions", torch.full((lexicon.num_columns, 2), -math.log(2)))
        self._grammar = _GRAMMARS[config.model.grammar](lexicon)

    def recognize(
        self, audio: Audio, sample_rate: int | None = None, *, scoring: str | None = None, order: int | None = None
    ) -> Recognition:
        """Recognise one recording.

        Args:
            audio: A file, a row of a manifest, or samples as a tensor or array.
            sample_rate: The rate of the samples. Files tell their own.
            scoring: The scorer's name. The model's default if omitted.
            order: The order for ``union``, or the highest order for a scorer that chooses its own.
        """
        return self.recognize_batch([audio], sample_rate, scoring=scoring, order=order)[0]

    def recognize_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
    ) -> list[Recognition]:
        """Like :meth:`recognize` on each recording, but faster."""
        scorer = self._scorer(scoring, order)
        return self._run([self._waveform(item, sample_rate) for item in audio], scorer)

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"insertion_penalties": self.insertion_penalties}

    def _min_frames(self, truth: str) -> int:
        return len(truth.split()) * self.lexicon.states or self.lexicon.silence_states or 1

    def _truth_graph(self, truth: str) -> Graph:
        return decoding.transcript(self.lexicon, truth.split())

    def _penalty(self, scorer: Scorer) -> float:
        """The scorer's own penalty, or that of its nearest tuned form."""
        forms = (str(scorer), scorer.name, f"{scorer.name}:{self._max_order}")
        return next((self.insertion_penalties[form] for form in forms if form in self.insertion_penalties), 0.0)

    def _graph(self, penalty: float) -> Graph:
        return decoding.weigh(self._grammar.to(self.log_transitions.device), self.log_transitions, penalty)

    def _decide(self, observation: Observation, scorer: Scorer) -> list[Recognition]:
        graph = self._graph(self._penalty(scorer))
        scores, paths = viterbi(scorer.score_frames(observation).scores, graph, observation.lengths)
        return [
            Recognition(
                tuple(Word(self.labels[word], self._seconds(start), self._seconds(end)) for word, start, end in spans),
                score,
            )
            for spans, score in zip(decoding.word_spans(graph, paths), scores.tolist(), strict=True)
        ]

    def _seconds(self, frame: int) -> float:
        """The time halfway between the centres of a frame and of the one before."""
        length, hop = self.front_end.frame_length, self.front_end.hop_length
        return round(max(0, frame * hop + (length - hop) / 2) / self.sample_rate, 4)
