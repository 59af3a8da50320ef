"""Recognising strings of words."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch import decoding
from union_torch.config import Config
from union_torch.decoding import WordSpan
from union_torch.graph import Graph
from union_torch.systems.base import Audio, Part, System
from union_torch.systems.methods import Method
from union_torch.systems.observation import Observation
from union_torch.systems.pieces import Live, Window
from union_torch.systems.scorers import Search

_GRAMMARS = {"loop": decoding.word_loop, "isolated": decoding.isolated_words}
_DURATION_BINS = 32
_MAX_N_BEST, _MAX_UNCUT_SECONDS, _MAX_WORDS = 1000, 120, 2000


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
        score: The best path's log score, on the scale of the scorer that was used. Zero for silence.
        alternatives: With ``n_best``, the next best distinct strings, in order.
        order_counts: How many frames of the best path were scored at order 0, 1, and so on.
    """

    words: tuple[Word, ...]
    score: float
    alternatives: tuple["Recognition", ...] = ()
    order_counts: tuple[int, ...] = field(default=(), repr=False)

    @property
    def text(self) -> str:
        return " ".join(word.word for word in self.words)

    @property
    def has_path(self) -> bool:
        """False if the recording is too short for anything that the grammar allows. The text is then empty."""
        return self.score > -math.inf


class _Found(NamedTuple):
    strings: list[list[WordSpan]]
    scores: list[float]
    order_counts: list[int]


class Recognizer(System[Recognition]):
    """Whole-word HMMs over Gaussian mixtures or networks. Get one from :func:`union_torch.load` or by training.

    Attributes:
        lexicon: The words and their states.
        log_transitions: Each state's log-probability of staying and of moving on, ``(classes, 2)``.
        durations: How often each state lasted 1, 2, ... frames in training, ``(classes, bins)``.
        insertion_penalties: The cost of a word for each scorer, chosen on dev data.
    """

    _column, _overlap = "text", True
    log_transitions: Tensor
    durations: Tensor

    def __init__(
        self,
        config: Config,
        labels: Sequence[str],
        insertion_penalties: Mapping[str, float] | None = None,
        environments: Sequence[str] = (),
    ) -> None:
        lexicon = decoding.Lexicon(tuple(labels), config.model.states, config.model.silence_states)
        if len(labels) > _MAX_WORDS:  # A loop joins every word to every other.
            raise ValueError(f"a recogniser may have at most {_MAX_WORDS:,} words, not {len(labels):,}")
        super().__init__(config, labels, lexicon.num_columns, environments)
        self.lexicon = lexicon
        self.insertion_penalties = {name: float(value) for name, value in (insertion_penalties or {}).items()}
        self.register_buffer("log_transitions", torch.full((lexicon.num_columns, 2), -math.log(2)))
        self.register_buffer("durations", torch.zeros(lexicon.num_columns, _DURATION_BINS))

    def recognize(self, audio: Audio, sample_rate: int | None = None, **options: Any) -> Recognition:
        """Recognise one recording, with the options of :meth:`recognize_batch`."""
        return self.recognize_batch([audio], sample_rate, **options)[0]

    def recognize_batch(
        self,
        audio: Iterable[Audio],
        sample_rate: int | None = None,
        *,
        scoring: str | None = None,
        order: int | None = None,
        compensation: str | None = None,
        noise_estimate: Audio = "track",
        channel: int | None = None,
        n_best: int = 1,
    ) -> list[Recognition]:
        """Recognise recordings, which is faster than one at a time.

        Args:
            audio: Files, rows of a manifest, or samples as tensors or arrays.
            sample_rate: The rate of the samples. Files tell their own.
            scoring: The scorer. The model's default if omitted.
            order: The order for ``union``, or the highest order for a scorer that chooses its own.
            compensation: The model's default if this and ``scoring`` are both omitted; none if only this is.
            noise_estimate: ``"track"``, ``"first"`` for the first frames, or a recording of the noise alone.
            channel: The channel to hear, from 1. They are mixed if omitted.
            n_best: How many distinct strings to find. Those after the first are the result's ``alternatives``.
        """
        method = self._method(scoring, order, compensation, noise_estimate, sample_rate)
        return self._run([self._waveform(item, sample_rate, channel) for item in audio], method, count=n_best)

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {"insertion_penalties": self.insertion_penalties}

    def _min_frames(self, truth: str) -> int:
        return len(truth.split()) * self.lexicon.states or self.lexicon.silence_states or 1

    def _truth_graph(self, truth: str) -> Graph:
        return decoding.transcript(self.lexicon, truth.split())

    @cached_property
    def _grammar(self) -> Graph:
        with torch.inference_mode(False):  # It is kept, and training may use it later.
            return _GRAMMARS[self.config.model.grammar](self.lexicon)

    def _graph(self, penalty: float) -> Graph:
        return decoding.weigh(self._grammar.to(self.log_transitions.device), self.log_transitions, penalty)

    def _search(self, method: Method, count: int = 1) -> Search:
        return Search(
            lambda scorer: self._graph(method.tuned(self.insertion_penalties, 0.0, scorer)), self.durations, count
        )

    def _windows(self, samples: int, count: int) -> list[Window]:
        if not 1 <= count <= _MAX_N_BEST:
            raise ValueError(f"n_best must be between 1 and {_MAX_N_BEST}, not {count}")
        if count == 1 and not self._shape.isolated:
            return super()._windows(samples, count)
        if samples > _MAX_UNCUT_SECONDS * self.sample_rate:
            raise ValueError(
                f"an isolated word or an n-best list takes at most {_MAX_UNCUT_SECONDS} s of sound, "
                f"not {samples / self.sample_rate:.0f} s; cut the recording with start and end in a manifest"
            )
        return [Window(0, samples, 0, samples)]

    def _path_orders(self, paths: Tensor, orders: Tensor) -> Tensor:
        """The order in each frame of ``paths (batch, frames)``."""
        assert self._grammar.columns is not None
        return orders.gather(-1, self._grammar.columns.to(paths.device)[paths.clamp_min(0), None])[..., 0]

    def _decide(self, seen: Observation, method: Method, count: int) -> list[_Found]:
        scores, paths, orders = method.scorer.decode(seen, self._search(method, count))
        strings = decoding.word_spans(self._grammar, paths.flatten(0, 1))
        counts = self._order_counts(self._path_orders(paths[:, 0], orders), paths[:, 0] >= 0)
        return [
            _Found(strings[item * count : (item + 1) * count], row, counts[item])
            for item, row in enumerate(scores.tolist())
        ]

    def _join(self, parts: Sequence[Part], live: Live, method: Method) -> Recognition:
        if not parts:
            return Recognition((), 0.0)
        best = self._string(parts, 0, live)
        ranks = [rank for rank, score in enumerate(parts[0].found.scores) if rank and score > -math.inf]
        return replace(
            best,
            alternatives=tuple(self._string(parts, rank, live) for rank in ranks),
            order_counts=tuple(np.sum([part.found.order_counts for part in parts], 0).tolist()),
        )

    def _string(self, parts: Sequence[Part], rank: int, live: Live) -> Recognition:
        """Stitch the windows: each adds the words that lie after the last one kept, up to the end of its core."""
        length, hop = self.front_end.frame_length, self.front_end.hop_length
        words, reached, score = [], 0.0, 0.0
        for window, found in parts:
            score += found.scores[rank] * (window.core_stop - window.core_start) / (window.stop - window.start)
            reached = max(reached, (window.start + 3 * window.core_start) / 4)
            for word, *frames in found.strings[rank]:
                # Halfway between the centres of a frame and of the one before.
                start, end = (window.start + max(0, frame * hop + (length - hop) / 2) for frame in frames)
                if reached <= (start + end) / 2 < window.core_stop:
                    times = live.restore(max(start, reached), is_end=False), live.restore(end, is_end=True)
                    words.append(Word(self.labels[word], *(round(time / self.sample_rate, 4) for time in times)))
                    reached = end
        return Recognition(tuple(words), score)
