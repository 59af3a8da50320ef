"""Listening for the opposite of a word, though no phrase has it.

Noticing that "unlock" does not quite fit is hard. Choosing between it and "lock" is easy.
"""

import math
from functools import lru_cache

import torch
from torch import Tensor

from union_torch import decoding
from union_torch._torch_state import standard_torch
from union_torch.decoding import CompiledGrammar
from union_torch.decoding.graphs import AnyLexicon, can_say
from union_torch.decoding.jsgf import ANY_SPEECH
from union_torch.decoding.talk import among_talk
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.words.judging.other_talk import with_any_speech
from union_torch.systems.words.stitching import WordString

_GROUPS = (
    "on off, up down, in out, yes no, left right, open close, open shut, start stop, go stop, play pause, "
    "raise lower, high low, higher lower, more less, increase decrease, maximum minimum, next previous, first last, "
    "forward backward, forwards backwards, louder quieter, brighter darker, warmer colder, warmer cooler, hot cold, "
    "heat cool, faster slower, upstairs downstairs, inside outside, today tomorrow, add remove, show hide, allow deny, "
    "accept reject, enable disable, arm disarm, connect disconnect, engage disengage, activate deactivate, "
    "lock unlock, locked unlocked, mute unmute, load unload, plug unplug, block unblock, install uninstall, "
    "second minute hour, seconds minutes hours, thirteen thirty, fourteen forty, fifteen fifty, sixteen sixty, "
    "seventeen seventy, eighteen eighty, nineteen ninety"
)
_OPPOSITES = dict[str, list[str]]()
for _group in map(str.split, _GROUPS.split(",")):
    for _word in _group:
        _OPPOSITES.setdefault(_word, []).extend(other for other in _group if other != _word)
_MOST_WORDS = 15  # A longer string is no command.
_REACH_SECONDS = 0.3  # Before and after a string, for a longer word to take.
_SLOPE, _EVEN = 5.0, 0.15  # The log-odds for each misfit that an opposite saves, and the saving that makes them 0.


class Opposites:
    """Compares each word of a string with those of its opposites that the grammar does not allow there.

    Args:
        grammar: The one that was searched.
        lexicon: The one that it was compiled with.
        info: Of the model.
        talk: The misfit of any speech.
    """

    def __init__(self, grammar: CompiledGrammar, lexicon: AnyLexicon, info: ModelInfo, talk: float) -> None:
        self._grammar, self._lexicon, self._front_end, self._talk = grammar, lexicon, info.front_end, talk
        self._pauses = torch.tensor(sorted({*lexicon.silence}), dtype=torch.long, device="cpu")
        self._rivals, self._search = lru_cache(4096)(self._rivals_in), lru_cache(512)(self._search_for)

    def judge(self, string: WordString, scores: Tensor) -> WordString:
        """With the odds of each opposite added to those against its word and the text. ``scores`` are of its frames."""
        if not (against := {at: _odds(saved) for at, saved in self.savings(string, scores).items()}):
            return string
        words = [
            word._replace(confidence=_doubted(word.confidence, against.get(at, 0)))
            for at, word in enumerate(string.words)
        ]
        return string._replace(words=words, confidence=_doubted(string.confidence, sum(against.values())))

    def savings(self, string: WordString, scores: Tensor) -> dict[int, float]:
        """By the place of a word, the misfit that its best opposite would save, between the same neighbours."""
        words, savings = tuple(word.word for word in string.words), dict[int, float]()
        hop, reach = self._front_end.hop_length, _REACH_SECONDS * self._front_end.sample_rate
        for at, rivals in self._rivals(words).items() if len(words) <= _MOST_WORDS else ():
            near = [own for own in range(max(0, at - 1), min(at + 2, len(words))) if words[own] != ANY_SPEECH]
            first, after = (string.words[near[0]].start - reach) / hop, (string.words[near[-1]].end + reach) / hop
            frames = scores[None, max(0, round(first)) : round(after)].float().cpu()
            frames, _, leads = with_any_speech(frames, self._pauses, self._talk)
            strings = (tuple(word if own == at else words[own] for own in near) for word in (words[at], *rivals))
            said, *others = (float(self._search(own, scores.shape[1])(frames).scores) for own in strings)
            if said > -math.inf:
                savings[at] = (max(others) - said) / float(leads.mean())
        return savings

    def _rivals_in(self, words: tuple[str, ...]) -> dict[int, list[str]]:
        found = dict[int, list[str]]()
        for at, word in enumerate(words):
            for other in _OPPOSITES.get(word, ()):
                if can_say(self._lexicon, other) and not self._grammar.allows([*words[:at], other, *words[at + 1 :]]):
                    found.setdefault(at, []).append(other)
        return found

    @standard_torch(grad=False)
    def _search_for(self, words: tuple[str, ...], talk: int) -> decoding.BeamSearch:
        return decoding.BeamSearch(among_talk(decoding.transcript(self._lexicon, words), talk))


def _odds(saved: float) -> float:
    return math.exp(min(50, _SLOPE * (saved - _EVEN)))


def _doubted(confidence: float, against: float) -> float:
    return round(confidence / (1 + confidence * against), 6)
