"""Random echoes, from a microphone at the lips to one across a hard room."""

import numpy as np
from numpy.random import Generator

_SECONDS = 0.768
_KNOTS_HZ = (0, 250, 1000, 4000, 8000)  # The time that a tail takes to die is drawn at each.


def random_room(rate: int, rng: Generator) -> np.ndarray:
    """An impulse response with an energy of 1, whose direct sound is its first sample.

    Its echoes are few at first, and thicken as they do in a room. They fall by 60 dB in 0.15 to 1.3 s, sooner in the
    treble, and are in all from 8 dB weaker than the direct sound to 13 dB stronger.
    """
    times = np.arange(round(_SECONDS * rate)) / rate
    density = np.minimum(1, (times / rng.uniform(0.02, 0.12)) ** 2 + rng.uniform(20, 300) / rate)
    echoes = rng.standard_normal(len(times)) * (rng.random(len(times)) < density) / np.sqrt(density)
    echoes *= times > rng.uniform(0.0005, 0.008)

    hz, spectrum = np.fft.rfftfreq(len(times), 1 / rate), np.fft.rfft(echoes)
    lasting = np.exp(rng.uniform(np.log(0.15), np.log(1.3)) + rng.normal([0.1, 0.1, 0, -0.2, -0.5], 0.15))
    tail = np.zeros(len(times))
    for knot, seconds in zip(np.eye(len(_KNOTS_HZ)), lasting, strict=True):
        band = np.fft.irfft(spectrum * np.interp(hz, _KNOTS_HZ, knot), len(times))
        tail += band * 10 ** (rng.normal(0, 0.1) - 3 * times / seconds)
    response = tail / np.linalg.norm(tail) * 10 ** (rng.uniform(-8, 13) / 20)
    response[0] += 1
    return (response / np.linalg.norm(response)).astype(np.float32)
