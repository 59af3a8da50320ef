"""Random sounds of every plain kind, made from sines and white noise, for a network to learn to ignore."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator


def random_sound(samples: int, rate: int, rng: Generator) -> np.ndarray:
    """Hiss or rumble, a tune, a wail or hum, or knocks, with a power of 1."""
    kinds: list[Callable[[np.ndarray, int, Generator], np.ndarray]] = [_wash, _tune, _wail, _knocks]
    sound = kinds[rng.choice(4, p=[0.33, 0.3, 0.15, 0.22])](np.arange(samples, dtype=np.float32) / rate, rate, rng)
    return (sound / (sound.std() + 1e-9)).astype(np.float32)


def random_cry(samples: int, rate: int, rng: Generator) -> np.ndarray:
    """Barks or wails: bursts of a rough voice that is pitched above speech, through one fixed throat."""
    times, pace = np.arange(samples, dtype=np.float32) / rate, _log_uniform(rng, 1, 10)
    gate = np.clip(rng.uniform(2, 8) * (_curve(samples, times[-1] * pace, rng) + rng.uniform(-0.8, 0.6)), 0, 1)
    octaves = rng.uniform(0.03, 0.25) * _curve(samples, times[-1] * pace, rng) + 0.02 * _curve(
        samples, times[-1] * 30, rng
    )
    hz, ratios = _log_uniform(rng, 380, 1000) * 2 ** (octaves + rng.uniform(0, 0.3) * (gate - 1)), np.arange(1.0, 13)
    voice = _tone(hz, (ratios, ratios ** -rng.uniform(0, 1)), rate) + _log_uniform(rng, 0.02, 2) * rng.standard_normal(
        samples
    )
    sound = _coloured(gate * voice, rate, rng)
    return (sound / (sound.std() + 1e-9)).astype(np.float32)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _curve(size: int, knots: float, rng: Generator) -> np.ndarray:
    """Straight lines between normal draws."""
    heights = rng.standard_normal(int(knots) + 2)
    return np.interp(np.linspace(0, len(heights) - 1, size), np.arange(len(heights)), heights).astype(np.float32)


def _coloured(sound: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """Through a filter with a random tilt and random bumps, which at times passes only one band."""
    octaves = np.log2(np.fft.rfftfreq(len(sound), 1 / rate) / 100 + 1)
    bumps = np.interp(octaves, np.linspace(0, octaves[-1], 64), _curve(64, _log_uniform(rng, 2, 30), rng))
    decibels = rng.uniform(-9, 2) * octaves + rng.uniform(1, 8) * bumps
    if rng.random() < 0.25:
        decibels -= 60 * (abs(octaves - rng.uniform(1.5, 5.5)) > _log_uniform(rng, 0.05, 1))
    return np.fft.irfft(np.fft.rfft(sound) * 10 ** (decibels / 20), len(sound))


def _wash(times: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    sound = np.zeros_like(times)
    for _ in range(rng.integers(1, 4)):
        layer = _coloured(rng.standard_normal(len(times)), rate, rng)
        swell = rng.choice([0, 0.3, 0.8]) * _curve(len(times), times[-1] * _log_uniform(rng, 0.3, 20), rng)
        sound += layer / layer.std() * np.exp(swell + rng.normal(0, 0.7))
    return sound


def _timbre(rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The ratios and sizes of some partials: harmonics, or those of a bell."""
    count = round(_log_uniform(rng, 1, 10))
    ratios = np.arange(count) * rng.choice([1, 2]) + 1.0
    if rng.random() < 0.35:
        ratios = np.cumprod([1, *rng.uniform(1.05, 2, count - 1)])
    return ratios, ratios ** -rng.uniform(0, 2.5) * np.exp(rng.normal(0, 0.8, count))


def _tone(hz: np.ndarray, timbre: tuple[np.ndarray, np.ndarray], rate: int) -> np.ndarray:
    phase, sound = (2 * np.pi / rate * hz.cumsum(dtype=float)).astype(np.float32), np.zeros(len(hz), np.float32)
    for ratio, size in zip(*timbre, strict=True):
        sound += float(size) * np.sin(float(ratio) * phase) * (ratio * hz < rate / 2)
    return sound


def _tune(times: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """Beeps, or struck notes that ring on into the next. Some warble, as a telephone does."""
    timbre, base, beat = _timbre(rng), _log_uniform(rng, 220, 3000), _log_uniform(rng, 0.07, 0.7)
    scale, struck = rng.integers(-7, 13, rng.integers(1, 8)), rng.random() < 0.55
    lasting = _log_uniform(rng, 0.05, 0.7) if struck else beat * rng.uniform(0.4, 1.1)
    own = times[: int(rate * lasting * (5 if struck else 1))]
    envelope = np.exp(-own / lasting) if struck else np.minimum(1, (own[-1] - own) / 0.005)
    envelope *= np.minimum(1, own / _log_uniform(rng, 0.001, 0.03))
    warble = np.sign(np.sin(2 * np.pi * _log_uniform(rng, 6, 40) * own)) * rng.choice([0, 0, 0, rng.uniform(0.5, 3)])
    notes = [envelope * _tone(base * 2 ** ((step + warble) / 12), timbre, rate) for step in scale]
    sound, start = np.zeros(len(times) + len(own), np.float32), 0
    while start < len(times):
        sound[start : start + len(own)] += notes[rng.integers(len(notes))] * np.exp(rng.normal(0, 0.3))
        start += int(rate * beat * rng.choice([0, 1, 2, 4], p=[0.1, 0.65, 0.2, 0.05]))
    return sound[: len(times)]


def _wail(times: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """A siren, a whistle or a hum, which may come and go."""
    speed, size = _log_uniform(rng, 0.2, 8), len(times)
    course = np.sin(2 * np.pi * speed * times) if rng.random() < 0.5 else _curve(size, times[-1] * speed, rng)
    hz = _log_uniform(rng, 300, 3500) * 2 ** (_log_uniform(rng, 0.005, 0.6) * course)
    if rng.random() < 0.2:
        hz = np.full(size, _log_uniform(rng, 50, 300))
    gate = np.clip(10 * _curve(size, times[-1] * _log_uniform(rng, 1, 8), rng) + rng.choice([0, 5, 100]), 0, 1)
    breath = _wash(times, rate, rng)
    return gate * (_tone(hz, _timbre(rng), rate) + breath / breath.std() * _log_uniform(rng, 0.001, 0.2))


def _knocks(times: np.ndarray, rate: int, rng: Generator) -> np.ndarray:
    """A few things that thud or clink, each struck at random times."""
    spectrum = np.zeros(len(times) // 2 + 1, complex)
    for _ in range(rng.integers(1, 5)):
        ring = _coloured(rng.standard_normal(len(times)), rate, rng)
        ring *= np.exp(-times / _log_uniform(rng, 0.002, 0.15)) / ring.std()
        for _ in range(rng.choice([0, 3, 8])):
            partial = np.sin(2 * np.pi * _log_uniform(rng, 500, rate / 2) * times)
            ring += partial * np.exp(-times / _log_uniform(rng, 0.01, 0.2)) * rng.random()
        strikes, count = np.zeros(len(times)), 1 + rng.poisson(times[-1] * _log_uniform(rng, 0.3, 10))
        strikes[rng.integers(len(times), size=count)] = np.exp(rng.normal(0, 1, count))
        spectrum += np.fft.rfft(strikes) * np.fft.rfft(ring / ring.std())
    return np.fft.irfft(spectrum, len(times))
