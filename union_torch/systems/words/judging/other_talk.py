"""Telling the words that were meant from the talk around them and behind them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch.systems.words.judging.confidence import Fit, Span, misfits

_SPEECH_MISFIT = 0.12  # A frame that silence fits worse than this holds speech.
_LEAST_TALK, _PAUSE = 0.45, 0.15  # Seconds. Less speech is a word that was left out, and less silence parts nothing.
_EDGE, _SYLLABLE, _FOREGROUND_DB = 0.25, 0.25, 9.0
# Talk is in the background if it is so many dB below the words. The less of it there is, the lower it must be.
_BEHIND_SECONDS, _BEHIND_DB = (0.2, 0.8), (15.0, 6.0)
TALK_DOUBT = 1.5  # In log-odds. Among other talk there are more places for a phrase to fit by chance.
_MASKING_DB, _MASKING_DOUBT = (
    (10.0, 25.0),
    (-1.2, 0.0),
)  # Talk that is just behind the right words makes them fit worse.
_LOUD_DB = 3.0  # A frame this near the level of the words is never background.
_CROWD_DB, _STANDS_OUT_DB, _SURE = 7.0, 7.0, 0.5
_CROWD_SECONDS = 0.7  # Of sound around the loud words.
_ON_EACH_SIDE, _IN_ALL = 0.3, 1.5  # The seconds of speech there that make a crowd. Less is a voice that trails off.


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
        self._silence, self._leads, self._best = silence[0].numpy(), leads[0].numpy(), self.scores[0].amax(1).numpy()
        hops = sound[:, : len(scores) * hop].unflatten(1, (-1, hop))
        self._powers = hops.float().var(-1).mean(0).numpy(force=True).astype(float) + 1e-20
        self.frame_seconds, self.speech = hop / rate, self._silence > _SPEECH_MISFIT

    @property
    def lead(self) -> float:
        """The nats that a misfit of 1 stands for, on average."""
        return float(self._leads.mean())

    def fit(self, states: np.ndarray, classes: np.ndarray, first: int = 0) -> Fit:
        """That of a path from the frame ``first`` to the end."""
        behind, leads = (
            self._best[first:] - self.scores[0, first:].numpy()[np.arange(len(classes)), classes],
            self._leads[first:],
        )
        return Fit(states, np.nan_to_num(behind / leads, nan=1.0).clip(max=2), leads, self._silence[first:])

    def with_background_alone(self) -> Tensor:
        """The scores, but any speech fits only as silence does wherever the sound is near its loudest."""
        powers = np.convolve(self._powers, np.ones(round(_SYLLABLE / self.frame_seconds)), "full")
        powers = powers[(len(powers) - len(self._powers)) // 2 :][: len(self._powers)]
        loud, scores = powers * 10 ** (_FOREGROUND_DB / 10) > powers.max(), self.scores.clone()
        loud |= not self._has_crowd(*np.flatnonzero(loud)[[0, -1]])
        scores[0, :, -1].numpy()[loud] = (self._best - self._leads * self._silence)[loud]
        return scores

    def around(self, fit: Fit, spans: Sequence[Span], explained: Sequence[Span] = ()) -> Around:
        """All else should be silence, but for background, for talk beyond a pause, and for what is ``explained``."""
        inside, known = self.covered(spans), self.covered(explained)
        counted, others = np.where(inside, fit.misfits, self._silence), self.speech & ~inside & ~known
        level, seconds = self._level(inside), others.sum() * self.frame_seconds
        frames, pause, talk = np.arange(len(counted)), _PAUSE / self.frame_seconds, False
        distances = spans[0][1] - frames, frames + 1 - spans[-1][2]
        below = level - self._level(others) if others[np.maximum(*distances) > pause].any() else 0
        background = bool(below >= np.interp(math.inf if self.among_talk else seconds, _BEHIND_SECONDS, _BEHIND_DB))
        if background:
            counted[~inside & (self._powers < 10 ** ((level - _LOUD_DB) / 10))] = 0
        for distance in distances:
            is_long = others[distance > 0].sum() * self.frame_seconds >= _LEAST_TALK
            is_long |= background and self.among_talk
            counted[(distance > pause) & (is_long | known)] = 0
            talk |= bool(is_long)
        doubt = float(np.interp(below, _MASKING_DB, _MASKING_DOUBT)) if background else TALK_DOUBT
        return Around(fit._replace(misfits=counted), doubt * talk, background)

    def crowd(self, spans: Sequence[Span], confidences: Sequence[float]) -> list[bool]:
        """Which words are a crowd's: far below the sure ones, and no louder than the talk before and after the rest."""
        levels = np.array([self._level(slice(first, after)) for _, first, after in spans])
        sure = np.array(confidences) >= min(_SURE, max(confidences))
        quiet = levels < levels[sure].max() - _CROWD_DB
        loud = [span for span, is_quiet in zip(spans, quiet, strict=True) if not is_quiet]
        outside = ~self.covered([(0, loud[0][1], loud[-1][2])])
        if outside.sum() * self.frame_seconds < _CROWD_SECONDS or not self._has_crowd(loud[0][1], loud[-1][2]):
            return [False] * len(spans)
        return (quiet & (levels < 10 * math.log10(np.median(self._powers[outside])) + _STANDS_OUT_DB)).tolist()

    def _has_crowd(self, first: int, after: int) -> bool:
        """Whether other talk goes on around those frames."""
        sides = [own.sum() * self.frame_seconds for own in (self.speech[:first], self.speech[after:])]
        return self.among_talk or min(sides) >= _ON_EACH_SIDE or sum(sides) >= _IN_ALL

    def edges(self, first: int, after: int) -> tuple[float, float]:
        """How much speech there is just before some frames, and just after them, from 0 to 1."""
        size = round(_EDGE / self.frame_seconds)
        sides = self.speech[max(0, first - size) : first], self.speech[after : after + size]
        before, behind = (min(1.0, 2 * own.sum() / size) for own in sides)
        return before, behind

    def _level(self, frames: np.ndarray | slice) -> float:
        return 10 * math.log10(self._powers[frames].mean())

    def covered(self, spans: Sequence[Span]) -> np.ndarray:
        """Which frames lie in them."""
        covered = np.zeros(len(self._powers), bool)
        for _, first, after in spans:
            covered[first:after] = True
        return covered
