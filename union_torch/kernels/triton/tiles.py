"""Tile sizes, which ``union-torch doctor --report`` tunes on a device. They are remembered in the user's cache."""

import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
import triton

from union_torch._files import replacing

# The rows, frames or states that a program takes at a time. The first of each is used until a device is tuned.
CHOICES = {"union": (128, 256), "gmm": (128, 256), "product": (64, 32, 128), "hmm": (256, 128, 512)}


def size(kind: str, device: torch.device) -> int:
    return _chosen(device)[kind]


def tune(kind: str, seconds: Callable[[], float], device: torch.device, deadline: float) -> dict[int, float]:
    """Time a job with each size, keep the fastest, and return the times.

    No further size is begun after ``deadline``, which is a value of ``time.monotonic``.
    """
    chosen, times = _chosen(device), dict[int, float]()
    before = chosen[kind]
    try:
        for choice in dict.fromkeys([before, *CHOICES[kind]]):
            if times and time.monotonic() > deadline:
                break
            chosen[kind] = choice
            times[choice] = seconds()
    finally:
        chosen[kind] = min(times, key=times.__getitem__, default=before)
    with replacing(_file()) as temporary:
        temporary.write_text(json.dumps(_stored() | {_key(device): chosen}, indent=1))
    return times


@cache
def _chosen(device: torch.device) -> dict[str, int]:
    stored = _stored().get(_key(device))
    stored = stored if isinstance(stored, dict) else {}
    return {kind: int(stored[kind]) if stored.get(kind) in sizes else sizes[0] for kind, sizes in CHOICES.items()}


def _key(device: torch.device) -> str:
    return f"{torch.cuda.get_device_name(device) if device.type == 'cuda' else device.type}, {triton.__version__}"


def _file() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "union-torch", "tiles.json")


def _stored() -> dict:
    with suppress(OSError, ValueError, TypeError, RuntimeError):  # It is only a cache.
        return dict(json.loads(_file().read_text()))
    return {}
