"""Finding the speech in a recording."""

import math
from collections.abc import Sequence
from functools import cache, reduce

import numpy as np
import torch

from union_torch._torch_state import standard_torch
from union_torch.config import Config, DetectionConfig
from union_torch.nn.speech_network import AHEAD, BEHIND, STRIDE, SpeechNetwork
from union_torch.systems.sound import built_in, low_band
from union_torch.systems.sound.inputs import Audio, with_own_rate
from union_torch.systems.sound.segments import SpeechOdds, bridged, runs
from union_torch.systems.sound.windows import Window, as_lengths, group_by_length, pad_windows

_LEAST_CUT_SECONDS = 0.25
_FAINT, _FAINT_SECONDS = 0.4, 0.13  # A share of the edge threshold, and how far such a word reaches from its peak.
_NEAR_SECONDS = 1.0
_COLD_STEPS, _COLD_DOUBT = 5, 0.15  # With so little behind it, the network can take a word for a pause.
_WINDOW_STEPS, _BATCH_STEPS = 500, 1000


class SpeechDetector:
    """Finds speech in sound of any rate and level. It listens below 4 kHz, and judges every 64 ms.

    Args:
        device: Where to run.
        settings: Those of a config's ``detection`` section, such as ``threshold``.
    """

    def __init__(self, device: torch.device | str = "cpu", **settings: float) -> None:
        self.device = torch.device(device)
        self.settings = Config.from_dict({"detection": settings}).detection if settings else DetectionConfig()

    @classmethod
    def from_settings(cls, settings: DetectionConfig, device: torch.device) -> "SpeechDetector":
        """With settings that have been checked."""
        detector = cls(device)
        detector.settings = settings
        return detector

    def detect(self, audio: Audio, sample_rate: int | None = None) -> list[tuple[float, float]]:
        """The second at which each stretch of speech starts and ends. ``sample_rate`` is that of bare samples."""
        channels, rate = with_own_rate(audio, sample_rate)
        (log_odds,) = self.log_odds([channels], rate)
        samples = (self.stretches(log_odds, rate) * self.step(rate)).clip(max=channels.shape[1])
        return [(round(start / rate, 3), round(end / rate, 3)) for start, end in samples.tolist()]

    def probabilities(self, audio: Audio, sample_rate: int | None = None) -> np.ndarray:
        """The probability of speech in each 64 ms."""
        channels, rate = with_own_rate(audio, sample_rate)
        return 0.5 + 0.5 * np.tanh(self.log_odds([channels], rate)[0] / 2)

    @staticmethod
    def step(rate: int) -> int:
        """The samples that one judgement is of."""
        return STRIDE * low_band.hop_length(rate)

    def steps_in(self, seconds: float, rate: int) -> int:
        return round(seconds * rate / self.step(rate))

    def candidates(self, log_odds: np.ndarray, rate: int) -> np.ndarray:
        """The first step of each stretch that may be speech, and the one after its last, ``(stretches, 2)``."""
        settings = self.settings
        return bridged(runs(log_odds > _logit(settings.edge_threshold)), self.steps_in(settings.pause, rate))

    def stretches(self, log_odds: np.ndarray, rate: int, *, lenient: bool = False) -> np.ndarray:
        """Those of the candidates that reach the threshold. If none does, the best one is ``lenient``'s answer.

        With no candidates at all, that is where a short, quiet word would most likely be. Its answer also has each
        candidate that is more likely speech than not, and is near one that reaches the threshold.
        """
        found = self.candidates(log_odds, rate)
        if (
            lenient
            and not len(found)
            and log_odds.max(initial=-math.inf) > _logit(_FAINT * self.settings.edge_threshold)
        ):
            peak, reach = int(log_odds.argmax()), self.steps_in(_FAINT_SECONDS, rate)
            return np.array([[max(0, peak - reach), min(len(log_odds), peak + 1 + reach)]])
        peaks = np.array([log_odds[first:after].max() for first, after in found.tolist()])
        sure = peaks > _logit(self.settings.threshold)
        if not lenient or sure.all():
            return found[sure]
        near = found[1:, 0] - found[:-1, 1] < self.steps_in(_NEAR_SECONDS, rate)
        beside = np.append(False, sure[:-1] & near) | np.append(sure[1:] & near, False)
        return found[sure | (peaks == peaks.max()) | (beside & (peaks > 0))]

    def timed(self, log_odds: np.ndarray, rate: int, first_sample: float = 0) -> SpeechOdds:
        return SpeechOdds(np.arange(0.5, len(log_odds)) * self.step(rate) + first_sample, log_odds)

    def with_margins(self, stretches: np.ndarray, rate: int) -> np.ndarray:
        """Their samples, with some before and after. Those may reach past the recording's ends."""
        before, after = round(self.settings.before * rate), round(self.settings.after * rate)
        return stretches * self.step(rate) + [-before, after]

    def to_hear(self, log_odds: np.ndarray, rate: int, *, lenient: bool = False) -> np.ndarray:
        """The spans of samples that a model is given. A pause of which little would be cut is left whole."""
        spans, least = (
            self.with_margins(self.stretches(log_odds, rate, lenient=lenient), rate),
            _LEAST_CUT_SECONDS * rate,
        )
        end = (len(log_odds) + 1) * self.step(rate)
        return bridged(np.where(spans < least, 0, np.where(spans > end - least, end, spans)), least)

    @standard_torch(grad=False)
    def log_odds(self, recordings: Sequence[np.ndarray], rate: int) -> list[np.ndarray]:
        """For each step of each ``(channels, samples)``, on the channel that is surest of speech."""
        found = iter(self._log_odds([channel for channels in recordings for channel in channels], rate))
        return [reduce(np.maximum, [next(found) for _ in channels]) for channels in recordings]

    def _log_odds(self, waveforms: Sequence[np.ndarray], rate: int) -> list[np.ndarray]:
        """A long waveform goes in windows, which changes nothing."""
        step, hop = self.step(rate), self.step(rate) // STRIDE
        jobs = [
            (owner, Window(max(0, at - BEHIND * step), min(len(waveform), end + AHEAD * step + hop), at, end))
            for owner, waveform in enumerate(waveforms)
            for at in range(0, len(waveform) - 2 * hop + 1, _WINDOW_STEPS * step)
            for end in [at + _WINDOW_STEPS * step]
        ]
        found = [np.zeros(max(0, math.ceil((len(own) // hop - 1) / STRIDE)), np.float32) for own in waveforms]
        for group in group_by_length([window.samples for _, window in jobs], _BATCH_STEPS * step):
            chosen = [jobs[index] for index in group]
            frames = as_lengths([max(0, window.samples // hop - 1) for _, window in chosen], self.device)
            with torch.inference_mode():
                padded = pad_windows([window.of(waveforms[owner]) for owner, window in chosen], self.device)
                rows = _network(self.device)(low_band.low_log_mel(padded, rate), frames).numpy(force=True)
            for (owner, window), row in zip(chosen, rows, strict=True):
                core = found[owner][window.core_start // step : window.core_stop // step]
                core[:] = row[(window.core_start - window.start) // step :][: len(core)]
        return found


class LiveOdds:
    """The log-odds of speech in a window that slides along a stream. Each frame's spectrum is found once."""

    def __init__(self, device: torch.device, rate: int) -> None:
        self._device, self._rate, self._hop = device, rate, low_band.hop_length(rate)
        self._start, self._channels, self._log_mel = 0, np.zeros((0, 0), np.float32), torch.empty(0)

    @standard_torch(grad=False)
    def __call__(self, channels: np.ndarray, start: int, first: int) -> np.ndarray:
        """``channels`` begin at the sample ``start``. Their steps before ``first`` are only history."""
        frames = channels.shape[1] // self._hop - 1
        if frames <= first * STRIDE:
            return np.zeros(0, np.float32)
        with torch.inference_mode():
            self._slide(channels[:, : (frames + 1) * self._hop], start)
            found = _network(self._device)(self._log_mel, as_lengths([frames] * len(channels), self._device), first)
        return found.numpy(force=True).max(0)

    def _slide(self, channels: np.ndarray, start: int) -> None:
        """The same samples may come back changed, as when a microphone dies and is left out of the mix."""
        before = self._channels[:, start - self._start :]
        same = before.shape[1] < channels.shape[1] and np.array_equal(before, channels[:, : before.shape[1]])
        kept = max(0, before.shape[1] // self._hop - 1) if same else 0
        new = low_band.low_log_mel(torch.from_numpy(channels[:, kept * self._hop :]).to(self._device), self._rate)
        self._log_mel = torch.cat([self._log_mel[:, -kept:], new], 1) if kept else new
        self._start, self._channels = start, channels


def warmed(log_odds: np.ndarray) -> np.ndarray:
    """Those of a whole recording. If it may start on a word, its first few steps are as sure as the later ones."""
    if log_odds[:_COLD_STEPS].min(initial=math.inf) < _logit(_COLD_DOUBT):
        return log_odds
    return np.concatenate([np.maximum.accumulate(log_odds[:_COLD_STEPS][::-1])[::-1], log_odds[_COLD_STEPS:]])


@cache
def _network(device: torch.device) -> SpeechNetwork:
    return built_in.trained(SpeechNetwork, "speech-detector", device)


def _logit(probability: float) -> float:
    return math.log(probability / (1 - probability))
