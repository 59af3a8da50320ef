"""Cutting long sound into windows, and gathering windows into padded batches of like length."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch._devices import send
from union_torch.config import ConstantsConfig

_MOST_COPIED = 1 << 21  # Samples.


class Window(NamedTuple):
    """Samples ``start:stop`` are heard, and what is found there is trusted for ``core_start:core_stop``."""

    start: int
    stop: int
    core_start: int
    core_stop: int

    @property
    def samples(self) -> int:
        """Its length."""
        return self.stop - self.start

    def of(self, sound: np.ndarray) -> np.ndarray:
        """Its part of ``(..., samples)``."""
        return sound[..., self.start : self.stop]


def windows(samples: int, sample_rate: int, constants: ConstantsConfig, *, overlap: bool) -> list[Window]:
    """Short windows bound the memory, and let the level and the noise be estimated anew as they change."""
    margin = round(constants.window_margin * sample_rate) if overlap else 0
    core = constants.window_seconds * sample_rate - 2 * margin
    count = 1 if samples <= constants.whole_seconds * sample_rate else max(1, round(samples / core))
    cores = [(samples * index // count, samples * (index + 1) // count) for index in range(count)]
    return [Window(max(0, start - margin), min(samples, stop + margin), start, stop) for start, stop in cores]


def pad_windows(parts: Sequence[np.ndarray], device: torch.device) -> Tensor:
    """One row for each part, which is ``(..., samples)``."""
    if len(parts) == 1 and parts[0].size > _MOST_COPIED and is_plain_array(parts[0]):
        return send(torch.from_numpy(parts[0][None]), device)
    rows = np.zeros((len(parts), *parts[0].shape[:-1], max(part.shape[-1] for part in parts)), parts[0].dtype)
    for row, part in zip(rows, parts, strict=True):
        row[..., : part.shape[-1]] = part
    return send(torch.from_numpy(rows), device)


def is_plain_array(sound: np.ndarray) -> bool:
    """Whether a tensor can share its memory."""
    return sound.flags.writeable and min(sound.strides) >= 0


def as_lengths(numbers: Sequence[int], device: torch.device) -> Tensor:
    return send(torch.from_numpy(np.array(numbers, np.int64)), device)  # Several times as fast as torch.tensor.


def group_by_length(lengths: Sequence[int], budget: float, overhead: int = 0) -> list[list[int]]:
    """Group positions, from the shortest item up, so that no group of several exceeds the budget once padded.

    ``overhead`` is what each item costs beyond its length.
    """
    groups: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not groups or (len(groups[-1]) + 1) * (lengths[index] + overhead) > budget:
            groups.append([])
        groups[-1].append(index)
    return groups
