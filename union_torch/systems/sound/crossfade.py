"""Treating sound of any length a few seconds at a time."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice

import torch
from torch import Tensor

from union_torch.systems.cores import side_by_side

_WINDOW_SECONDS, _FADE_SECONDS = 8.0, 0.5


def in_windows(
    blocks: Iterable[Tensor], sample_rate: int, treat: Callable[[Tensor], Tensor], *, concurrent: bool = False
) -> Iterator[Tensor]:
    """Apply ``treat`` to overlapping windows of the blocks ``(..., samples)``, and fade from each into the next.

    The last window takes in what is left, so none is short. The result does not depend on how the blocks are cut.
    If it is ``concurrent``, a window is treated on each of a CPU's threads at once.
    """
    size, fade = round(_WINDOW_SECONDS * sample_rate), round(_FADE_SECONDS * sample_rate)
    windows, tail = _windows(blocks, size, fade), None
    while group := list(islice(windows, 4 * torch.get_num_threads() if concurrent else 1)):
        sounds, lasts = zip(*group, strict=True)
        for result, last in zip(side_by_side(treat, sounds, sounds[0].device), lasts, strict=True):
            if tail is not None:
                rise = torch.linspace(0, 1, fade, dtype=result.dtype, device=result.device)
                result = torch.cat([tail.lerp(result[..., :fade], rise), result[..., fade:]], -1)
            tail = result[..., -fade:]
            yield result if last else result[..., :-fade]


def is_one_window(sound: Tensor, sample_rate: int) -> bool:
    return sound.shape[-1] <= 1.5 * _WINDOW_SECONDS * sample_rate or not sound.numel()


def _windows(blocks: Iterable[Tensor], size: int, overlap: int) -> Iterator[tuple[Tensor, bool]]:
    """Each window, and whether it is the last."""
    waiting = None
    for block in blocks:
        waiting = block if waiting is None else torch.cat([waiting, block], -1)
        while waiting.shape[-1] > size + size // 2:
            yield waiting[..., :size], False
            waiting = waiting[..., size - overlap :]
    if waiting is not None:
        yield waiting, True
