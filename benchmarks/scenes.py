"""What several microphones hear of one sentence: mixed with no delays, or in a room."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pretrained import RATE
from scipy.signal import fftconvolve

from union_torch.data import Noise, read_channels

MOVE_SECONDS = 1.7


def everyday_sounds(data: Path) -> Noise:
    """The first six recordings of each kind of event were open to tuning, so this takes later ones."""
    kinds = sorted((data / "sounds/events").iterdir())
    events = [sorted(kind.iterdir())[index] for index in (7, 10, 13) for kind in kinds]
    events += [data / f"sounds/ambience/{name}.opus" for name in ("birds", "fireplace", "summer-night")]
    return Noise("sounds", [Noise.parse(str(path), RATE).sources[0] for path in events])


def measured_rooms(data: Path) -> list[list[np.ndarray]]:
    """For each of five rooms, its impulse responses."""
    rooms = defaultdict(list)
    for path in sorted((data / "rooms").glob("*/*.flac")):
        rooms[path.parent, path.stem.partition("_")[0]] += list(read_channels(path, RATE)[0])
    return list(rooms.values())


def _fitted(other: np.ndarray, like: np.ndarray) -> np.ndarray:
    return np.resize(other, len(like))


def mixed(speech: np.ndarray, others: Sequence[np.ndarray], noise: Noise, turn: int) -> dict[str, np.ndarray]:
    """Each scene as ``(microphones, samples)``. A good microphone has its own hiss, 30 dB down, and comes first."""
    rng = np.random.default_rng(turn)
    good = speech + rng.normal(0, speech.std() / 10**1.5, (4, len(speech)))
    loud = good + np.stack([noise.draw(speech, -5, turn + index, rng) for index in range(4)])
    talkers = [good[index] + _fitted(other, speech) for index, other in enumerate(others[:3], 1)]
    dead = [np.zeros_like(speech), rng.normal(0, 1e-4, len(speech)), 0.01 * np.sin(np.arange(len(speech)) * 0.0196)]
    spared = np.arange(len(speech)) // round(MOVE_SECONDS * RATE) % 4 == np.arange(4)[:, None]
    scenes = {
        "all good": good,
        "3 in loud noise": [good[0], *loud[1:]],
        "3 with a second talker": [good[0], *talkers],
        "3 dead": [good[0], *dead],
        "moving": np.where(spared, good, loud),
        "1 liar, 3 good": [*good[:3], _fitted(others[0], speech)],
        "3, all in noise": [speech + noise.draw(speech, 2, turn + index, rng) for index in range(3)],
    }
    return {name: np.asarray(channels, np.float32) for name, channels in scenes.items()}


def in_rooms(speech: np.ndarray, others: Sequence[np.ndarray], noise: Noise, turn: int) -> dict[str, np.ndarray]:
    """Four microphones in a room with a T60 of 0.3 to 0.5 s, and a noise that is as loud as the talker at its source.

    They are scattered, with one near the talker and another near the noise, or in a line of 23 cm with the noise
    10 dB lower.
    """
    import pyroomacoustics as pra

    rng = np.random.default_rng(turn)
    size = rng.uniform([5, 4, 2.6], [9, 7, 3.2])
    talker, source, *anywhere = rng.uniform([1.1, 1.1, 1], [*size[:2] - 1.1, 1.7], (5, 3))
    angles = rng.uniform(0, 2 * np.pi, 3)
    near = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    line = anywhere[2] + np.outer([-0.113, 0.036, 0.076, 0.113], near[2])
    places = np.stack([talker + 0.7 * near[0], source + 0.5 * near[1], *anywhere[:2], *line])
    absorption, order = pra.inverse_sabine(rng.uniform(0.3, 0.5), size)
    room = pra.ShoeBox(size, RATE, materials=pra.Material(absorption), max_order=min(order, 30))
    room.add_source(talker, signal=speech)
    room.add_source(source, signal=noise.draw(speech, 0, turn, rng))
    room.add_microphone_array(places.T)
    voice, din = room.simulate(return_premix=True)[..., : len(speech) + RATE // 10]
    # Separate devices start up to 0.2 s apart.
    late = [
        np.roll(channel, rng.integers(RATE // 5))
        for channel in np.pad((voice + din)[:4], ((0, 0), (0, RATE // 5)), "wrap")
    ]
    scenes = {
        "scattered": (voice + din)[:4],
        "the same, not in step": late,
        "in a line": (voice + din / 3)[4:],
    }
    return {name: np.asarray(channels, np.float32) for name, channels in scenes.items()}


def scattered(speech: np.ndarray, responses: Sequence[np.ndarray], noise: Noise, turn: int) -> np.ndarray:
    """Four devices, each behind one of a room's responses, that start up to 0.2 s apart.

    Two noises reach each by other responses, and lie 0 to 10 dB below the speech there.
    """
    rng, size = np.random.default_rng(turn), len(speech) + 2 * RATE // 5
    sources = [noise.draw(np.resize(speech, size + 2 * RATE), 0, 2 * turn + index, rng) for index in range(2)]
    devices = []
    for place in rng.choice(len(responses), 4, replace=False):
        voice = fftconvolve(np.pad(speech, (rng.integers(RATE // 5), size)), responses[place])[:size]
        din = sum(fftconvolve(own, responses[rng.integers(len(responses))])[2 * RATE :][:size] for own in sources)
        devices.append(voice / voice.std() + din / din.std() * 10 ** (-rng.uniform(0, 10) / 20))
    return np.float32(speech.std()) * np.asarray(devices, np.float32)
