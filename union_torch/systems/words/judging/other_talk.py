"""Telling the words that were meant from the talk around them and behind them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch.systems.words.judging.confidence import Fit, Span, misfits

_SPEECH_MISFIT = 0.12  # A frame that silence fits worse than this holds speech.
_SYLLABLE_SECONDS = 0.25

# Talk beside the words.
_PAUSE_SECONDS = 0.15  # Less silence parts nothing, so a word that a phrase lacks counts against it.
_LEAST_TALK_SECONDS = 0.45  # Less speech beyond a pause is such a word too.
TALK_DOUBT = 1.5  # In log-odds. Among other talk there are more places for a phrase to fit by chance.

# Talk behind the words. Each pair of pairs is a line from one quantity to another.
_BACKGROUND_DB_BY_SECONDS = (0.2, 0.8), (15.0, 6.0)  # The less of it there is, the lower it must be.
_DOUBT_BY_DB = (10.0, 25.0), (-1.2, 0.0)  # Talk that is just behind the right words makes them fit worse.
_LOUD_DB = 3.0  # A frame this near the level of the words is never background.

# A crowd around a string of any length.
_CROWD_SECONDS = 1.5  # Of speech before and after the loud words. Less is a voice that trails off.
_CROWD_DB = 7.0  # Its words are so far below the loudest.
_STANDS_OUT_DB = 7.0  # And at most so far above the sound around them.
_FOREGROUND_DB = 9.0  # Within so much of the loudest syllable, no sound is a crowd's.


def with_any_speech(scores: Tensor, pauses: Tensor, misfit: float) -> tuple[Tensor, Tensor, Tensor]:
    """Frame scores with one more class, which is silence or has that misfit, whichever is better.

    Also returns the misfits of silence, whose classes are ``pauses``, and the leads.
    """
    classes = pauses if len(pauses) else pauses.new_zeros(1)
    shares, leads = misfits(scores, classes[:, None].expand(len(scores), -1, scores.shape[1]).contiguous())
    silence = shares.amin(1) if len(pauses) else torch.ones_like(leads)
    anything = scores.amax(-1) - leads * silence.clamp_max(misfit)
    return torch.cat([scores, anything[..., None]], -1), silence, leads


def gain_at_ends(fit: Fit, misfit: float) -> float:
    """The most that any speech, of that misfit, would save by taking over the start or the end of a path."""
    saved = (fit.misfits - np.minimum(fit.silence, misfit)).cumsum()
    return float(max(saved.max(), saved[-1] - saved.min()))


def speech_around(fit: Fit, spans: Sequence[Span]) -> int:
    """The frames of speech before the first word and after the last."""
    speech = fit.silence > _SPEECH_MISFIT
    return int(np.count_nonzero(speech[: spans[0][1]]) + np.count_nonzero(speech[spans[-1][2] :]))


class Around(NamedTuple):
    """The misfits that count against some words, the doubt that other talk adds, and whether it is behind them."""

    fit: Fit
    doubt: float
    background: bool


class Scene:
    """What is known of each frame of a window, whatever words it holds.

    Args:
        scores: ``(frames, classes)``.
        sound: The window's ``(microphones, samples)``, from the middle of its first frame on.
        hop: The samples from one frame to the next.
        rate: That of the samples.
        pauses: The classes of silence.
        misfit: That of the model of any speech.

    Attributes:
        scores: With the class of any speech last, on the CPU, ``(1, frames, classes + 1)``.
        speech: Which frames hold any.
        among_talk: Set it if other talk was heard before the window. Less of it is then enough to be background.
    """

    among_talk = False

    def __init__(self, scores: Tensor, sound: Tensor, hop: int, rate: int, pauses: Tensor, misfit: float) -> None:
        self.scores, silence, leads = with_any_speech(scores[None].float().cpu(), pauses, misfit)
        self._silence = silence[0].numpy()
        self._leads = leads[0].numpy()
        self._best = self.scores[0].amax(1).numpy()
        hops = sound[:, : len(scores) * hop].unflatten(1, (-1, hop))
        self._powers = hops.float().var(-1).mean(0).numpy(force=True).astype(float) + 1e-20
        self.frame_seconds = hop / rate
        self.speech = self._silence > _SPEECH_MISFIT

    @property
    def lead(self) -> float:
        """The nats that a misfit of 1 stands for, on average."""
        return float(self._leads.mean())

    def fit(self, states: np.ndarray, classes: np.ndarray, first: int = 0) -> Fit:
        """That of a path from the frame ``first`` to the end."""
        behind = self._best[first:] - self.scores[0, first:].numpy()[np.arange(len(classes)), classes]
        leads = self._leads[first:]
        return Fit(states, np.nan_to_num(behind / leads, nan=1.0).clip(max=2), leads, self._silence[first:])

    def with_background_alone(self) -> Tensor:
        """The scores, but any speech fits only as silence does wherever the sound is near its loudest."""
        frames = len(self._powers)
        syllables = np.convolve(self._powers, np.ones(self._frames(_SYLLABLE_SECONDS)), "full")
        syllables = syllables[(len(syllables) - frames) // 2 :][:frames]
        loud = syllables * 10 ** (_FOREGROUND_DB / 10) > syllables.max()
        loud |= not self._has_crowd(*np.flatnonzero(loud)[[0, -1]])
        scores = self.scores.clone()
        scores[0, :, -1].numpy()[loud] = (self._best - self._leads * self._silence)[loud]
        return scores

    def around(self, fit: Fit, spans: Sequence[Span], explained: Sequence[Span] = ()) -> Around:
        """All else should be silence, but for background, for talk beyond a pause, and for what is ``explained``."""
        inside = self.covered(spans)
        known = self.covered(explained)
        other_speech = self.speech & ~inside & ~known
        frames = np.arange(len(inside))
        distances = spans[0][1] - frames, frames + 1 - spans[-1][2]  # Before the words, and after them.
        pause = _PAUSE_SECONDS / self.frame_seconds

        level = self._level(inside)
        goes_on = other_speech[np.maximum(*distances) > pause].any()
        db_below = level - self._level(other_speech) if goes_on else 0
        seconds = math.inf if self.among_talk else other_speech.sum() * self.frame_seconds
        is_background = bool(db_below >= np.interp(seconds, *_BACKGROUND_DB_BY_SECONDS))

        counted = np.where(inside, fit.misfits, self._silence)
        if is_background:
            counted[~inside & (self._powers < 10 ** ((level - _LOUD_DB) / 10))] = 0
        has_talk = False
        for distance in distances:
            is_talk = bool(other_speech[distance > 0].sum() * self.frame_seconds >= _LEAST_TALK_SECONDS)
            is_talk |= is_background and self.among_talk
            counted[(distance > pause) & (is_talk | known)] = 0
            has_talk |= is_talk
        doubt = float(np.interp(db_below, *_DOUBT_BY_DB)) if is_background else TALK_DOUBT
        return Around(fit._replace(misfits=counted), doubt * has_talk, is_background)

    def crowd(self, spans: Sequence[Span]) -> list[bool]:
        """Which words are a crowd's: far below the loudest, and no louder than the talk before and after the rest."""
        levels = np.array([self._level(slice(first, after)) for _, first, after in spans])
        quiet = levels < levels.max() - _CROWD_DB
        loud = np.flatnonzero(~quiet)
        first, after = spans[loud[0]][1], spans[loud[-1]][2]
        outside = np.r_[self._powers[:first], self._powers[after:]]
        if not len(outside) or not self._has_crowd(first, after):
            return [False] * len(spans)
        return (quiet & (levels < 10 * math.log10(np.median(outside)) + _STANDS_OUT_DB)).tolist()

    def _has_crowd(self, first: int, after: int) -> bool:
        """Whether other talk goes on around those frames."""
        speech_frames = self.speech[:first].sum() + self.speech[after:].sum()
        return self.among_talk or speech_frames * self.frame_seconds >= _CROWD_SECONDS

    def edges(self, first: int, after: int) -> tuple[float, float]:
        """How much speech there is just before some frames, and just after them, from 0 to 1."""
        size = self._frames(_SYLLABLE_SECONDS)
        sides = self.speech[max(0, first - size) : first], self.speech[after : after + size]
        before, behind = (min(1.0, 2 * side.sum() / size) for side in sides)
        return before, behind

    def _frames(self, seconds: float) -> int:
        return round(seconds / self.frame_seconds)

    def _level(self, frames: np.ndarray | slice) -> float:
        return 10 * math.log10(self._powers[frames].mean())

    def covered(self, spans: Sequence[Span]) -> np.ndarray:
        """Which frames lie in them."""
        covered = np.zeros(len(self._powers), bool)
        for _, first, after in spans:
            covered[first:after] = True
        return covered
