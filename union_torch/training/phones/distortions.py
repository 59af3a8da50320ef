"""Other voices, rooms, noises and microphones, made at random from clean log mel spectra."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from union_torch import _distributed
from union_torch._devices import send
from union_torch.nn import FeatureExtractor
from union_torch.training.phones.generated_noise import random_cry, random_sound
from union_torch.training.phones.recorded_noise import variations

_NATS_PER_DB = math.log(10) / 10
_SOUND_SECONDS = 4.096
# What is added, to what share of the rows, and between which SNRs in dB.
_NOISES = (("sound", 0.7, -6, 22), ("sound", 0.25, 0, 22), ("sound", 0.4, 15, 45), ("babble", 0.15, 3, 22))
_TALKER = ("talker", 0.2, 7, 25)
_FAULTY, _QUIET_DB = (
    0.12,
    35,
)  # The share of the rows that have a band go wrong, and how far a mere pause may be lowered.


class Distortions(nn.Module):
    """Maps spectra ``(rows, frames, channels)`` to distorted ones, with other draws for each row.

    Args:
        front_end: The one that made the spectra.
        sounds: How many sounds to generate. Each is then heard at many pitches, levels and colours.
        seed: For those sounds. The rest follows torch's generator.

    Attributes:
        hard: Set it for the spectra of a hard tape. They are in rooms already. A row may get a talker behind it.
        harder: Set it for a trained network. A band may then go wrong, and wordless rows get far louder noise.
    """

    hz: Tensor
    widths: Tensor

    @torch.no_grad()
    def __init__(self, front_end: FeatureExtractor, sounds: int, seed: int) -> None:
        super().__init__()
        self.hard = self.harder = False
        rate, device = front_end.sample_rate, front_end.filters.device
        generators = (np.random.default_rng([seed, number]) for number in _distributed.shard(range(sounds)))
        waveforms = (torch.tensor(random_sound(round(_SOUND_SECONDS * rate), rate, rng)) for rng in generators)
        spectra = _distributed.unshard([front_end.log_mel(one.to(device))[0].half().cpu() for one in waveforms])
        self.sounds = torch.stack(spectra)  # No buffer, or DDP would send it to every process at every step.
        self.register_buffer("hz", front_end.channel_hz, persistent=False)
        self.register_buffer("widths", front_end.filters.sum(0), persistent=False)
        self._frame_seconds = front_end.hop_length / rate

    @torch.no_grad()
    def add_sounds(self, front_end: FeatureExtractor, recordings: Iterable[np.ndarray], seed: int) -> None:
        """Draw from a variation of each recording too, and from an eighth as many generated cries."""
        rate, rng = front_end.sample_rate, np.random.default_rng(seed)
        samples, device = round(_SOUND_SECONDS * rate), front_end.filters.device

        def spectrum(sound: np.ndarray) -> Tensor:
            return front_end.log_mel(torch.tensor(sound, device=device))[0].clamp_min(-14).half().cpu()

        spectra = list(map(spectrum, variations(recordings, samples, rate, rng)))
        spectra += [spectrum(random_cry(samples, rate, rng)) for _ in range(len(spectra) // 8)]
        self.sounds = torch.stack([*self.sounds.cpu(), *spectra])

    def forward(self, log_mel: Tensor, wordless: Tensor | None = None) -> Tensor:
        self.sounds = send(self.sounds, log_mel.device)
        speech = self._in_room(self._warp(log_mel, 0.07).exp(), 0 if self.hard else 0.35)
        level, noise = loudness(speech), torch.zeros_like(speech)
        for name, share, low_db, high_db in (*_NOISES, _TALKER) if self.hard else _NOISES:
            if len(rows := _some_rows(speech, share)):
                talkers = 6 if name == "babble" else 1
                power = self._sound(speech[rows]) if name == "sound" else self._babble(speech, rows, talkers)
                if self.harder and wordless is not None and name == "sound":
                    power = (
                        power * (wordless[rows, None, None] * self._uniform(power, 0, _QUIET_DB) * _NATS_PER_DB).exp()
                    )
                noise[rows] += power * level[rows] * (-self._uniform(power, low_db, high_db) * _NATS_PER_DB).exp()
        if self.harder and len(rows := _some_rows(speech, _FAULTY)):
            speech = speech.index_copy(0, rows, self._with_a_bad_band(speech[rows]))
        return self._through_channel(self._add(speech, noise, level))

    def _with_a_bad_band(self, power: Tensor) -> Tensor:
        """A run of channels gets a sound, or its own frames in another order, beside its speech or instead of it."""
        band, frames = self._band(power, 0.04, 0.15), power.shape[1]
        sound = (self._sound(power) + 1e-20).log()
        sound = ((sound - sound.mean(1, keepdim=True)) * self._uniform(power, 0.5, 2)).clamp(-20, 20).exp()
        order = torch.rand(frames, device=power.device)[torch.arange(frames, device=power.device) // 2].argsort()
        wrong = torch.where(self._chance(power, 0.4), power[:, order], sound) * band
        gain = (power * band).mean((1, 2), keepdim=True) / (wrong.mean((1, 2), keepdim=True) + 1e-20)
        return (
            power * ~(band & self._chance(power, 0.6))
            + wrong * gain * (self._uniform(power, -6, 15) * _NATS_PER_DB).exp()
        )

    def _band(self, like: Tensor, least: float, most: float) -> Tensor:
        """True in a run of channels, which reaches to each side by between those shares of them all."""
        place = torch.linspace(0, 1, len(self.hz), device=self.hz.device) - self._uniform(like, 0, 1)
        return place.abs() < self._uniform(like, least, most)

    def _add(self, speech: Tensor, noise: Tensor, level: Tensor) -> Tensor:
        """The log of their sum. They meet at some phase, which averages out in a wide filter."""
        phases = (torch.randn_like(speech) * (0.5 / self.widths.clamp_min(1)).sqrt()).clamp(-0.97, 0.97)
        return (speech + noise + 2 * phases * (speech * noise).sqrt() + 1e-12 * level).log()

    def _uniform(self, like: Tensor, low: float, high: float) -> Tensor:
        return low + (high - low) * torch.rand(len(like), 1, 1, device=like.device)

    def _chance(self, like: Tensor, share: float) -> Tensor:
        return self._uniform(like, 0, 1) < share

    def _curve(self, like: Tensor, knots: int) -> Tensor:
        """Straight lines between normal draws, across the channels."""
        heights = torch.randn(len(like), 1, knots, device=like.device)
        return interpolate(heights, len(self.hz), mode="linear", align_corners=True)

    def _warp(self, log_mel: Tensor, spread: float) -> Tensor:
        """Scale the frequencies, as a longer or shorter vocal tract does."""
        wanted = self.hz * (spread * (torch.randn_like(log_mel[:, :1, :1]) + self._curve(log_mel, 3) / 3)).exp()
        below = (torch.searchsorted(self.hz, wanted) - 1).clamp(0, len(self.hz) - 2)
        share = ((wanted - self.hz[below]) / (self.hz[below + 1] - self.hz[below])).clamp(0, 1)
        low, high = (log_mel.gather(-1, (below + step).expand_as(log_mel)) for step in (0, 1))
        return low.lerp(high, share)

    def _in_room(self, power: Tensor, share: float) -> Tensor:
        """Give some rows a tail that falls by 60 dB in up to 0.9 s, and is up to 3 dB louder than the direct sound."""
        if not len(rows := _some_rows(power, share)):
            return power
        direct, frames = power[rows], torch.arange(power.shape[1], device=power.device)
        fall = 60 * _NATS_PER_DB * self._frame_seconds / self._uniform(direct, 0.15, 0.9)[:, 0]
        tails = (-fall * frames).clamp_min(-30).exp() * (frames > 0)
        tails = (tails / (tails.sum(1, keepdim=True) + 1e-9))[:, (frames[:, None] - frames).clamp_min(0)]
        log_gains = (
            self._uniform(direct, -15, 3) * _NATS_PER_DB + (self._curve(direct, 4) + torch.randn_like(direct)) / 2
        )
        return power.index_copy(0, rows, direct + log_gains.exp() * (tails @ direct))

    def _sound(self, like: Tensor) -> Tensor:
        """Stretches of the generated sounds, with a loudness of 1. One from a lull is left quieter."""
        (rows, frames, _), device = like.shape, like.device
        chosen, first = (torch.randint(size, (rows, 1), device=device) for size in self.sounds.shape[:2])
        sound = self.sounds[chosen, (first + torch.arange(frames, device=device)) % self.sounds.shape[1]].float()
        sound = self._warp(sound, 0.15) + self._curve(like, 6) - 20 * self._chance(like, 0.25) * (self.hz > 4000)
        power, whole = self._in_room(sound.exp(), 0.3), self.sounds[chosen[:, 0], ::8].float().exp()
        return power / (loudness(power) + loudness(whole) / 10)

    def _babble(self, speech: Tensor, rows: Tensor, talkers: int = 6) -> Tensor:
        """Other rows, talking at once."""
        voices = [speech[(rows + turn) % len(speech)].roll(17 * turn, 1) for turn in range(1, talkers + 1)]
        crowd = torch.stack([voice / loudness(voice) * self._uniform(voice, 0.1, 1) for voice in voices]).sum(0)
        crowd = self._in_room(crowd, 0.8 if talkers > 1 else 0.3)
        return crowd / loudness(crowd)

    def _through_channel(self, log_mel: Tensor) -> Tensor:
        """An uneven response, a cut bass, a telephone's upper limit, and a dip in one band."""
        decibels = 4 * self._curve(log_mel, 3) + 2.5 * self._curve(log_mel, 9)
        bass = (self._uniform(log_mel, 80, 450) / self.hz).log2().clamp_min(0)
        decibels = decibels - self._chance(log_mel, 0.35) * self._uniform(log_mel, 6, 30) * bass
        limit = torch.where(
            self._chance(log_mel, 0.8), self._uniform(log_mel, 3400, 4000), self._uniform(log_mel, 4000, 7500)
        )
        decibels = decibels - self._chance(log_mel, 0.33) * ((self.hz - limit) / 4).clamp(0, 100)
        dip = self._chance(log_mel, 0.15) * self._band(log_mel, 0.01, 0.1)
        return log_mel + (decibels - dip * self._uniform(log_mel, 10, 40)) * _NATS_PER_DB


def _some_rows(like: Tensor, share: float) -> Tensor:
    """They are drawn on the CPU, so that a GPU is not waited for."""
    rows = (torch.rand(len(like), device="cpu") < share).nonzero()[:, 0]
    return send(rows, like.device)


def loudness(power: Tensor) -> Tensor:
    """From the mean magnitude. At one SNR by this measure, a tone, which does less harm, is louder than a hiss."""
    return power.sqrt().mean((1, 2), keepdim=True).square()
