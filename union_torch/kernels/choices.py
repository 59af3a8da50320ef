"""What is fastest on a GPU, which ``union-torch doctor --report`` measures. It is remembered in the user's cache."""

import json
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from union_torch._files import describe
from union_torch._writing import replacing

# The first of each is used until a device is tuned. A tile is the rows, frames or states that a program takes.
TILES = {"union": (128, 256), "hmm": (256, 128, 512)}
OPERATORS = ("log_union", "marginal_union", "gmm_union", "gmm_marginal", "max_union", "monitor")
# The largest batch that the CPU searches. A GPU gives each sequence one multiprocessor, which scans every arc.
SEARCH = "search on the CPU up to"
CHOICES: dict[str, tuple[Any, ...]] = (
    TILES | dict.fromkeys(OPERATORS, ("triton", "reference")) | {SEARCH: (4, 0, 1, 16, 64)}
)


def of(kind: str, device: torch.device) -> Any:
    return _chosen(device)[kind]


def tune(kind: str, seconds: Callable[[], float], device: torch.device, deadline: float) -> dict[Any, float]:
    """Time a job with each choice, keep the fastest, and return the times.

    No further choice is begun after ``deadline``, which is a value of ``time.monotonic``.
    """
    chosen, times = _chosen(device), dict[Any, float]()
    before = chosen[kind]
    try:
        for choice in dict.fromkeys([before, *CHOICES[kind]]):
            if times and time.monotonic() > deadline:
                break
            chosen[kind] = choice
            times[choice] = seconds()
    finally:
        chosen[kind] = min(times, key=times.__getitem__, default=before)
    try:
        with replacing(_file()) as temporary:
            temporary.write_text(json.dumps(_stored() | {_key(device): chosen}, indent=1))
    except OSError as error:
        warnings.warn(f"what is fastest cannot be remembered: {describe(error)}", stacklevel=2)
    return times


@cache
def _chosen(device: torch.device) -> dict[str, Any]:
    stored = _stored().get(_key(device))
    stored = stored if isinstance(stored, dict) else {}
    return {kind: next((one for one in own if one == stored.get(kind)), own[0]) for kind, own in CHOICES.items()}


def _key(device: torch.device) -> str:
    versions = (own.version for own in metadata.distributions(name="triton"))
    return f"{torch.cuda.get_device_name(device) if device.type == 'cuda' else device.type}, {next(versions, '')}"


def _file() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "union-torch", "tiles.json")


def _stored() -> dict:
    with suppress(OSError, ValueError, TypeError, RuntimeError):  # It is only a cache.
        return dict(json.loads(_file().read_text()))
    return {}
