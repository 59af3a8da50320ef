"""The engine of an encoder-decoder network: each microphone is encoded alone, and they are united at each token."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, islice, takewhile
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from union_torch.config import Config
from union_torch.nn import TokenUnion
from union_torch.systems.pipeline.engine import Found, WindowBatch
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pretrained.attention_times import token_edges
from union_torch.systems.pretrained.download import quietly
from union_torch.systems.pretrained.loops import stop_loops, without_loop
from union_torch.systems.pretrained.token_network import TokenNetwork
from union_torch.systems.pretrained.token_words import is_silent, split_words
from union_torch.systems.sound.pauses import cut_at_pauses
from union_torch.systems.sound.segments import Segments, SpeechOdds
from union_torch.systems.sound.windows import Window
from union_torch.systems.together.streams import DeviceStreams, choose_streams
from union_torch.systems.words.engine import WordEngine
from union_torch.systems.words.results import Recognition, Word, as_trust
from union_torch.systems.words.stitching import NO_SPEECH

# Attention gives a pause to a word or to a comma, so a word's length is kept near what its letters would take.
_LETTER_SECONDS, _SLACK_SECONDS = 0.08, 0.2
_LAG_SECONDS = 0.08  # By which attention runs behind the sound.
_MOST_NO_SPEECH = 0.3  # Where the detector is in doubt, the network must think it speech and be confident of its words.


class _Heard(NamedTuple):
    """A window's streams, and whether the detector doubts that it holds speech."""

    streams: DeviceStreams
    is_doubtful: bool


class TokenEngine(WordEngine, nn.Module):
    """Long sound is cut at its pauses, so the windows do not overlap and need no stitching."""

    # No grammar turns a sound down here, so the detector alone is believed only when it is very sure.
    settings = Config().unchecked({"confidence.threshold": 0.6, "detection.sure": 0.99})
    takes = ("reject", "language")
    unites = True
    part_seconds, batch_seconds = 150.0, 240.0
    language: str | None = None

    def __init__(self, network: TokenNetwork) -> None:
        nn.Module.__init__(self)
        self.network, self.sample_rate = network, network.sample_rate
        self.shortest, self.whole_seconds = network.sample_rate // 40, network.window / network.sample_rate

    def with_options(self, options: Options) -> Self:
        engine = copy.copy(super().with_options(options))
        engine.language = None if options.language is None else self.network.code_of(options.language)
        engine.batch_seconds = options.batch_seconds or self.batch_seconds
        return engine

    def cut(self, channels: np.ndarray, segments: Segments) -> list[Window]:
        return cut_at_pauses(channels, segments, self.network.window, self.sample_rate)

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        """A result for each window, in its own time."""
        rows = zip(batch.waveforms.numpy(force=True), batch.windows, batch.segments, strict=True)
        heard = [
            _Heard(self._streams(own[:, : window.samples], batch), self._is_doubtful(window, segments))
            for own, window, segments in rows
        ]
        found = list[Recognition]()
        for streams, alike in groupby(heard, lambda own: len(own.streams.sounds)):
            fitting = int(self.batch_seconds / self.whole_seconds / streams) if self.network.is_padded else 1
            while some := list(islice(alike, max(1, fitting))):
                found += self._read(some, streams)
        return found

    def _streams(self, channels: np.ndarray, batch: WindowBatch) -> DeviceStreams:
        if len(channels) == 1:
            return DeviceStreams(channels, torch.zeros(1), np.ones((1, 1)))
        return choose_streams(channels, self.sample_rate, batch.views, batch.waveforms.device)

    def _is_doubtful(self, window: Window, segments: Segments) -> bool:
        if segments.speech is None:
            return False
        samples = np.arange(window.start, window.stop, self.sample_rate // 100)
        return not SpeechOdds(samples, segments.log_odds(samples)).reaches(self.settings.detection.sure)

    @quietly()
    def _read(self, heard: Sequence[_Heard], streams: int) -> list[Recognition]:
        network, log_odds = self.network, torch.stack([own.streams.log_odds for own in heard])
        encoded = network.encode([sound for own in heard for sound in own.streams.sounds])
        languages, no_speech = self._first_step(encoded, log_odds, any(own.is_doubtful for own in heard))
        union = TokenUnion(streams, beams=network.beams, log_odds=log_odds)
        written = network.write(encoded, languages, union, [stop_loops] if streams > 1 else [])
        (log_probabilities, trust), found = (part.cpu() for part in union.along(written)), []
        begin = written.shape[1] - trust.shape[1]
        for event, ((sounds, _, sources), is_doubtful) in enumerate(heard):
            prompt, tokens = written[event * streams, :begin].tolist(), written[event * streams, begin:].tolist()
            tokens = list(takewhile(lambda token: token not in network.ends, tokens))
            tokens = list(without_loop(tokens)) if streams > 1 else tokens
            surest = event * streams + int(trust[event, : len(tokens) + 1].sum(0).argmax())
            attention, frame = network.attention(encoded, surest, prompt + tokens, sounds.shape[1])
            edges = frame * np.array(token_edges(attention[:, begin - 1 :]))
            seconds = (edges.clip(max=sounds.shape[1]) / self.sample_rate - _LAG_SECONDS).clip(0)
            words = self._words(tokens, seconds, log_probabilities[event].numpy(), trust[event].numpy() @ sources)
            result = _recognition(words, float(log_probabilities[event, : len(tokens) + 1].sum()))
            is_unsure = no_speech[event] > _MOST_NO_SPEECH or result.confidence < self.settings.confidence.threshold
            found.append(NO_SPEECH if is_doubtful and is_unsure else result)
        return found

    def _first_step(self, encoded: Any, log_odds: Tensor, in_doubt: bool) -> tuple[list[str] | None, list[float]]:
        """The language of each row, and for each window the network's own probability that it holds no speech."""
        network, (windows, streams) = self.network, log_odds.shape
        codes, given = network.languages, [self.language] * windows * streams if self.language else None
        if network.no_speech is None or not (in_doubt or (codes and not given)):
            return given, [0.0] * windows
        first = network.first_step(encoded).cpu().unflatten(0, (windows, streams))
        first = (first + log_odds.log_softmax(-1)[..., None]).logsumexp(1)
        if codes and not given:
            likeliest = first[:, list(codes.values())].argmax(-1).repeat_interleave(streams)
            given = [list(codes)[place] for place in likeliest.tolist()]
        return given, first[:, network.no_speech].exp().tolist()

    def _words(
        self, tokens: list[int], seconds: np.ndarray, log_probabilities: np.ndarray, trust: np.ndarray
    ) -> list[Word]:
        words = list[Word]()
        for text, places in split_words(self.network.read, tokens):
            said = [at for at in places if not is_silent(self.network.read(tokens[at : at + 1]))] or list(places)
            end, usual = seconds[said[-1] + 1], _LETTER_SECONDS * len(text.encode())
            start = max(
                np.clip(seconds[said[0]], end - usual - _SLACK_SECONDS, end - usual / 2), words[-1].end if words else 0
            )
            confidence = round(math.exp(log_probabilities[said].sum()), 4)
            words.append(Word(text, float(start), float(end), confidence, as_trust(trust[said].sum(0).tolist())))
        return words

    def join(self, found: Sequence[Found], segments: Segments) -> Recognition:
        def restored(word: Word) -> Word:
            samples = segments.restore_word([word.start * self.sample_rate, word.end * self.sample_rate])
            start, end = (round(sample / self.sample_rate, 4) for sample in samples)
            return replace(word, start=start, end=end)

        cut = self.merge([(window.start / self.sample_rate, result) for window, result in found])
        return replace(cut, words=tuple(map(restored, cut.words))).unless_below(self.reject)

    def merge(self, parts: Sequence[tuple[float, Recognition]]) -> Recognition:
        if len(parts) == 1 and not parts[0][0]:
            return parts[0][1]
        words = tuple(word for start, part in parts for word in part.later(start).words)
        whole = _recognition(words, sum(part.score for _, part in parts)) if words else NO_SPEECH
        return replace(whole, rejected=not words and any(part.rejected for _, part in parts))


def _recognition(words: Sequence[Word], score: float) -> Recognition:
    return Recognition(
        tuple(words), score, confidence=round(sum(word.confidence for word in words) / max(1, len(words)), 4)
    )
