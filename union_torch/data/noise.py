"""Noise to test with: generated or recorded, and scaled to a signal-to-noise ratio."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from union_torch._names import unknown
from union_torch.data.audio import find_audio, read_audio

# Takes a number of samples and a random generator.
Source = Callable[[int, np.random.Generator], np.ndarray]
# The first and last of the five subbands that each of the papers' eight cases corrupts.
_SUBBAND_CASES = ((2, 2), (3, 3), (4, 4), (2, 3), (3, 4), (4, 5), (2, 4), (3, 5))


@dataclass(frozen=True)
class Noise:
    """One or more sources of noise, which take turns from one utterance to the next."""

    name: str
    sources: Sequence[Source]

    @classmethod
    def parse(cls, spec: str, sample_rate: int) -> "Noise":
        """Make the noise that a spec such as ``band``, ``band:2-3`` or the path of a file or folder names."""
        kind, _, argument = spec.partition(":")
        if kind in _GENERATORS:
            return cls(spec, _GENERATORS[kind](argument, sample_rate))
        path = Path(spec)
        if not path.exists():
            if path.suffix or len(path.parts) > 1:
                raise FileNotFoundError(f"the noise {spec} does not exist")
            raise unknown("noise", spec, [*_GENERATORS, "or a file or folder"])
        files = find_audio(path) if path.is_dir() else [path]
        if not files:
            raise ValueError(f"the noise folder {spec} holds no audio files")
        return cls(spec, [_recorded(file, sample_rate) for file in files])

    def draw(self, speech: np.ndarray, snr_db: float, turn: int, rng: np.random.Generator) -> np.ndarray:
        """The noise to add to ``speech``, from the source whose turn it is. The SNR is over the whole utterance."""
        noise = self.sources[turn % len(self.sources)](len(speech), rng)
        gain = speech.std(dtype=np.float64) / max(noise.std(dtype=np.float64), 1e-30) * 10 ** (-snr_db / 20)
        return (noise * gain).astype(np.float32)


def band_noise(low_hz: float, high_hz: float, sample_rate: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """Gaussian noise with no power outside a band."""
    size = 1 << max(samples - 1, sample_rate).bit_length()
    frequencies = np.fft.rfftfreq(size, 1 / sample_rate)
    spectrum = np.fft.rfft(rng.standard_normal(size)) * ((low_hz <= frequencies) & (frequencies <= high_hz))
    return np.fft.irfft(spectrum)[:samples]


def _subbands(argument: str, sample_rate: int) -> list[Source]:
    """Noise from the centre of the first to that of the last mel filter, of the papers' 30, in some subbands."""
    cases: Sequence[tuple[int, int]] = _SUBBAND_CASES
    if argument:
        match = re.fullmatch(r"([1-5])(?:-([1-5]))?", argument)
        if not match or match[1] > (match[2] or match[1]):
            raise ValueError(f"band:{argument} must name subbands from 1 to 5, as in band:2 or band:2-4")
        cases = [(int(match[1]), int(match[2] or match[1]))]
    centres = 700 * (np.geomspace(1, 1 + min(4000, sample_rate / 2) / 700, 32)[1:-1] - 1)
    return [partial(band_noise, centres[6 * first - 6], centres[6 * last - 1], sample_rate) for first, last in cases]


def _ringtone(sample_rate: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """A random melody of beeps within an octave, each with a weak second harmonic."""
    note = round(rng.uniform(0.1, 0.25) * sample_rate)
    semitones = rng.choice([0, 2, 4, 5, 7, 9, 11, 12], samples // note + 1)
    pitch = np.repeat(rng.uniform(500, 1500) * 2 ** (semitones / 12), note)[:samples]
    position = np.arange(samples) % note
    envelope = np.minimum(1, np.minimum(position, note - position) / (0.01 * sample_rate))
    phase = 2 * np.pi * np.cumsum(pitch) / sample_rate
    return envelope * (np.sin(phase) + 0.1 * np.sin(2 * phase) * (4 * pitch < sample_rate))


def _plain(name: str, source: Callable[..., np.ndarray]) -> Callable[[str, int], list[Source]]:
    def make(argument: str, sample_rate: int) -> list[Source]:
        if argument:
            raise ValueError(f"the noise {name} takes no argument, but was given {argument!r}")
        return [partial(source, sample_rate)]

    return make


def _recorded(path: Path, sample_rate: int) -> Source:
    recording, _ = read_audio(path, sample_rate)
    if not len(recording) or not np.ptp(recording):
        raise ValueError(f"the noise {path} is silent")

    def looped(samples: int, rng: np.random.Generator) -> np.ndarray:
        noise = recording.take(rng.integers(len(recording)) + np.arange(samples), mode="wrap")
        if np.ptp(noise):
            return noise
        # The draw fell in a silent stretch, which no gain could bring to the SNR.
        return recording.take(np.abs(recording).argmax() - samples // 2 + np.arange(samples), mode="wrap")

    return looped


_GENERATORS = {
    "band": _subbands,
    "ringtone": _plain("ringtone", _ringtone),
    "white": _plain("white", lambda _, samples, rng: rng.standard_normal(samples)),
}
