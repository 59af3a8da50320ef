"""Noise to test with: generated or recorded, and scaled to a signal-to-noise ratio."""

import hashlib
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from union_torch._names import look_up, unknown
from union_torch.data.audio import mix_channels, read_audio
from union_torch.data.folders import find_audio

# Takes a number of samples and a random generator.
Source = Callable[[int, np.random.Generator], np.ndarray]
# The first and last of the five subbands that each of the papers' eight cases corrupts.
_SUBBAND_CASES = ((2, 2), (3, 3), (4, 4), (2, 3), (3, 4), (4, 5), (2, 4), (3, 5))
_POSITIONS = {"start": 0.0, "quarter": 0.25, "middle": 0.5, "three-quarters": 0.75, "end": 1.0}


@dataclass(frozen=True)
class Noise:
    """One or more sources of noise, which take turns from one utterance to the next.

    Attributes:
        name: The spec.
        sources: The sources.
        share: How much of each utterance the noise covers.
        positions: Where its centre may lie, from 0 to 1. One is drawn for each utterance.
        other: A second noise that is added on top, at the same SNR.
    """

    name: str
    sources: Sequence[Source]
    share: float = 1.0
    positions: Sequence[float] = (0.5,)
    other: "Noise | None" = None

    @classmethod
    def parse(cls, spec: str, sample_rate: int) -> "Noise":
        """Make the noise that a spec such as ``band``, ``band:2-3`` or the path of a file or folder names.

        ``docs/how-to/evaluation.md`` lists them all.
        """
        first, plus, second = spec.rpartition("+")
        if plus and not Path(spec).exists() and not Path(spec.split(":", 2)[-1]).exists():
            return replace(cls.parse(second, sample_rate), name=spec, other=cls.parse(first, sample_rate))
        kind, _, argument = spec.partition(":")
        if kind == "burst":
            extent, _, source = argument.partition(":")
            return cls(spec, cls.parse(source or "white", sample_rate).sources, *_burst_extent(extent))
        if kind in _GENERATORS:
            return cls(spec, _GENERATORS[kind](argument, sample_rate))
        path = Path(spec)
        if not path.exists():
            if path.suffix or len(path.parts) > 1:
                raise FileNotFoundError(f"the noise {spec} does not exist")
            raise unknown("noise", spec, [*_GENERATORS, "burst", "or a file or folder"])
        files = find_audio(path) if path.is_dir() else [path]
        if not files:
            raise ValueError(f"the noise folder {spec} holds no audio files")
        return cls(spec, [_Recorded(file, sample_rate) for file in files])

    def draw(self, speech: np.ndarray, snr_db: float, turn: int, rng: np.random.Generator) -> np.ndarray:
        """The noise to add to ``speech``, from the source whose turn it is. The SNR is over what it covers."""
        size = min(len(speech), max(2, round(self.share * len(speech))))
        noise = self.sources[turn % len(self.sources)](size, rng)
        start = int(np.clip(rng.choice(self.positions) * len(speech) - size / 2, 0, len(speech) - size))
        level = speech[start : start + size].std(dtype=np.float64) * 10 ** (-snr_db / 20)
        noise = np.pad(noise * level / max(noise.std(dtype=np.float64), 1e-30), (start, len(speech) - size - start))
        return noise.astype(np.float32) + (0 if self.other is None else self.other.draw(speech, snr_db, turn, rng))

    def draw_channels(self, channels: np.ndarray, snr_db: float, turn: int, rng: np.random.Generator) -> np.ndarray:
        """As ``draw``, with a draw of its own for each of ``(channels, samples)``, at the level of their mix."""
        speech = mix_channels(channels)
        return np.stack([self.draw(speech, snr_db, turn, rng) for _ in channels])

    @cached_property
    def fingerprint(self) -> str:
        """Differs between noises that sound different, even if a file changed under the same name."""
        sources = [getattr(source, "digest", "") for source in self.sources]
        return repr((self.name, sources, self.other and self.other.fingerprint))

    def each(self) -> list["Noise"]:
        """A noise for each source."""
        if len(self.sources) == 1:
            return [self]
        return [replace(self, name=f"{self.name}#{n}", sources=[source]) for n, source in enumerate(self.sources, 1)]


def _burst_extent(text: str) -> tuple[float, Sequence[float]]:
    share, _, position = text.partition("@")
    with suppress(ValueError):
        number = float(share[:-1]) / 100 if share.endswith("%") else float(share)
        if 0 < number <= 1:
            return number, [look_up("position", position, _POSITIONS)] if position else list(_POSITIONS.values())
    raise ValueError(
        f"burst:{text} must give a share up to 1, and may give one of {', '.join(_POSITIONS)}, "
        "as in burst:0.1:white or burst:0.2@middle:slam.wav"
    )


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


def _narrow(argument: str, sample_rate: int) -> list[Source]:
    """Noise 100 Hz wide around a centre, or around each of the papers' four in turn."""
    centres = [argument] if argument else [hz for hz in ("900", "1800", "2700", "3500") if int(hz) < sample_rate / 2]
    return [_hopping([centre], sample_rate) for centre in centres or ["900"]]


def _moving(argument: str, sample_rate: int) -> list[Source]:
    return [_hopping((argument or "900/1800/2700").split("/"), sample_rate)]


def _hopping(centres: Sequence[str], sample_rate: int) -> Source:
    """Noise 100 Hz wide that spends an equal time at each centre."""
    if not all(centre.isdecimal() and int(centre) < sample_rate / 2 for centre in centres):
        raise ValueError(f"a centre must be a whole number of Hz below {sample_rate / 2:g}, not {'/'.join(centres)}")

    def source(samples: int, rng: np.random.Generator) -> np.ndarray:
        bands = [band_noise(int(centre) - 50, int(centre) + 50, sample_rate, samples, rng) for centre in centres]
        return np.stack(bands)[np.arange(samples) * len(bands) // samples, np.arange(samples)]

    return source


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


class _Recorded:
    """A file, looped from a random start."""

    def __init__(self, path: Path, sample_rate: int) -> None:
        self.recording, _ = read_audio(path, sample_rate)
        if not len(self.recording) or not np.ptp(self.recording):
            raise ValueError(f"the noise {path} is silent")
        self.digest = hashlib.sha256(self.recording.data).hexdigest()

    def __call__(self, samples: int, rng: np.random.Generator) -> np.ndarray:
        recording = self.recording
        noise = recording.take(rng.integers(len(recording)) + np.arange(samples), mode="wrap")
        if np.ptp(noise):
            return noise
        # The draw fell in a silent stretch, which no gain could bring to the SNR.
        return recording.take(np.abs(recording).argmax() - samples // 2 + np.arange(samples), mode="wrap")


_GENERATORS = {
    "band": _subbands,
    "narrow": _narrow,
    "moving": _moving,
    "ringtone": _plain("ringtone", _ringtone),
    "white": _plain("white", lambda _, samples, rng: rng.standard_normal(samples)),
}
