"""Gathering the windows of recordings into padded batches of like length."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from union_torch.systems.segments import Window

# Frames times classes in a batch, by device type: on a CPU it should stay near the cache, and a GPU must be filled.
_BATCH_SCORES = {"cpu": 1 << 18}
_LARGE_BATCH_SCORES = 1 << 23


def batch_frames(device: torch.device, classes: int) -> int:
    return _BATCH_SCORES.get(device.type, _LARGE_BATCH_SCORES) // max(classes, 64)


def pad_windows(sounds: Sequence[np.ndarray], chosen: Sequence[tuple[int, Window]], device: torch.device) -> Tensor:
    """One row ``(..., samples)`` for each window of the sound that its number names."""
    parts = [sounds[owner][..., window.start : window.stop] for owner, window in chosen]
    rows = np.zeros((len(parts), *parts[0].shape[:-1], max(part.shape[-1] for part in parts)), parts[0].dtype)
    for row, part in zip(rows, parts, strict=True):
        row[..., : part.shape[-1]] = part
    return torch.from_numpy(rows).to(device)


def group_by_length(lengths: Sequence[int], budget: int) -> list[list[int]]:
    """Group positions, from the shortest item up, so that no group of several exceeds the budget once padded."""
    groups: list[list[int]] = []
    for index in sorted(range(len(lengths)), key=lengths.__getitem__):
        if not groups or (len(groups[-1]) + 1) * lengths[index] > budget:
            groups.append([])
        groups[-1].append(index)
    return groups
