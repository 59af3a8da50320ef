"""Making the tables of the compensations that need one."""

import copy
import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from union_torch import registry
from union_torch._torch_state import standard_torch
from union_torch.data import Noise
from union_torch.systems.methods.trained_compensators import TrainedCompensator
from union_torch.systems.pipeline.frame_engine import FrameSystem
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.recordings import Manifest, Recording, check_recordings, read_rows, read_sound

S = TypeVar("S", bound=FrameSystem)
_MOST_FRAMES = 200_000


def trained_kind(compensation: str) -> type[TrainedCompensator] | None:
    kind: Any = registry.compensators[compensation].factory
    return kind if isinstance(kind, type) and issubclass(kind, TrainedCompensator) else None


@standard_torch(grad=False)
def learn(
    system: S,
    compensation: str,
    data: Manifest,
    *,
    noises: Sequence[str] = (),
    snrs_db: Sequence[float] = (20, 15, 10, 5),
    seed: int = 0,
) -> S:
    """Return a copy of a system that has the table which ``splice`` or ``sparse`` needs.

    Args:
        system: A recogniser or an identifier.
        compensation: Its name.
        data: A manifest of clean recordings, or its rows. They need no labels.
        noises: Specs of the noises that ``splice`` is to take out.
        snrs_db: Their levels.
        seed: For the noise.
    """
    system, problems = copy.deepcopy(system), list[str]()
    sources = [Noise.parse(spec, system.sample_rate) for spec in noises]
    check_table(compensation, sources)
    recordings = check_recordings(SignalChain(system), read_rows(data, None, problems), problems)
    learn_table(system, compensation, recordings, sources, snrs_db, seed)
    return system


def check_table(compensation: str, noises: Sequence[object]) -> None:
    if (kind := trained_kind(compensation)) is None:
        raise ValueError(f"the compensation {compensation} has nothing to learn")
    if kind.needs_noise and not noises:
        raise ValueError(f"{compensation} learns from noisy copies of the speech; name one or more noises")


@torch.no_grad()
def learn_table(
    system: FrameSystem,
    compensation: str,
    recordings: Sequence[Recording],
    noises: Sequence[Noise],
    snrs_db: Sequence[float],
    seed: int,
) -> None:
    """From an even sample of the recordings. One copy in five gets no noise, so that clean speech is left alone."""
    kind, chain, front_end = trained_kind(compensation), SignalChain(system), system.front_end
    assert kind is not None
    registry.compensators[compensation].check(system.provides)

    def spectrum(channels: np.ndarray) -> Tensor:
        log_mel, lengths = front_end.log_mel(torch.tensor(chain(channels), device=system.device))
        return front_end.normalize(log_mel, front_end.level(log_mel, lengths))

    frames, clean, noisy = sum(one.samples for one in recordings) / front_end.hop_length, [], []
    for turn, recording in enumerate(recordings[:: max(1, math.ceil(frames / _MOST_FRAMES))]):
        speech, rng = read_sound(chain, recording), np.random.default_rng([seed, turn])
        clean.append(spectrum(speech))
        if kind.needs_noise:
            noise = noises[int(rng.integers(len(noises)))].draw_channels(speech, rng.choice(snrs_db), turn, rng)
            noisy.append(spectrum(speech + noise) if rng.random() < 0.8 else clean[-1])
    system.learned.keep(registry.compensators.name_of(kind), kind.learn(system.info(), clean, noisy))
