"""A task's recordings as a line of four microphones hears them, in rooms that ``pyroomacoustics`` simulates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pyroomacoustics as pra
from scipy.signal import fftconvolve
from tasks import Task

ROOMS = 10


@cache
def responses(number: int, t60: float, metres: float, rate: int) -> np.ndarray:
    """``(2, 4, taps)``: from a talker, and from another source as far away, 60 to 180 degrees around."""
    rng = np.random.default_rng(number)
    size, angle = rng.uniform([5.2, 5.2, 2.5], [8, 6.5, 3.2]), rng.uniform(0, 2 * np.pi)
    centre = rng.uniform([2.5, 2.5, 0.9], [*size[:2] - 2.5, 1.2])
    angles = angle + np.array([0, rng.uniform(1, 3) * np.pi / 3, rng.uniform(0, np.pi)])
    towards = np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1)
    absorption, order = pra.inverse_sabine(t60, size)
    room = pra.ShoeBox(size, rate, materials=pra.Material(absorption), max_order=order)
    for direction in towards[:2]:
        room.add_source(centre + metres * direction + [0, 0, 0.3])
    room.add_microphone_array((centre + np.outer([-0.113, 0.036, 0.076, 0.113], towards[2])).T)
    room.compute_rir()
    taps = min(len(own) for microphone in room.rir for own in microphone)
    return np.array([[microphone[source][:taps] for microphone in room.rir] for source in range(2)])


def in_room(task: Task, t60: float, metres: float, rivals: list[np.ndarray] | None = None) -> Task:
    """Each rival sound is as loud as the speech at the microphones, which also have a hiss 40 dB down."""
    sounds = []
    for turn, speech in enumerate(task.sounds):
        own, other = responses(turn % ROOMS, t60, metres, task.rate)
        size = len(speech) + task.rate // 5
        heard = fftconvolve(speech[None], own)[:, :size]
        extra = np.random.default_rng(turn).normal(0, heard.std() / 100, heard.shape)
        if rivals is not None:
            rival = fftconvolve(np.resize(rivals[turn], size + other.shape[1] - 1)[None], other, "valid", 1)
            extra += rival * heard.std() / rival.std()
        sounds.append((heard + extra).astype(np.float32))
    return replace(task, sounds=sounds)


def microphones(task: Task, count: int) -> Task:
    return replace(task, sounds=[sound[:count] for sound in task.sounds])
