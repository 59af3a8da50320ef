"""Gathering the windows of recordings into padded batches of like length."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch

# Frames times classes in a batch, by device type: on a CPU it should stay near the cache, and a GPU must be filled.
_BATCH_SCORES = {"cpu": 1 << 18}
_LARGE_BATCH_SCORES = 1 << 23
_VALUES_A_SCORE = 96  # The floats that scoring may hold for each. So a GPU's batch takes up to about 3 GiB.
T = TypeVar("T")
R = TypeVar("R")


def batch_frames(device: torch.device, classes: int) -> int:
    return _BATCH_SCORES.get(device.type, _LARGE_BATCH_SCORES) // max(classes, 64)


def frames_like(values: int, classes: int) -> int:
    """How many frames take as much memory as so many floats."""
    return values // (_VALUES_A_SCORE * max(classes, 64))


def halving(function: Callable[[Sequence[T]], R], items: Sequence[T]) -> Iterator[tuple[Sequence[T], R]]:
    """Apply a function to some items. If the device runs out of memory, do so for each half of them."""
    try:
        result = function(items)
    except torch.OutOfMemoryError:
        if len(items) == 1:
            raise
    else:
        yield items, result
        return
    # Only outside the handler has the traceback let go of the batch's tensors.
    warnings.warn("a batch did not fit in memory, and was halved; lower batch_seconds", RuntimeWarning, stacklevel=2)
    yield from halving(function, items[: len(items) // 2])
    yield from halving(function, items[len(items) // 2 :])
