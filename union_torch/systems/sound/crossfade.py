"""Treating sound of any length a few seconds at a time."""

from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

_WINDOW_SECONDS, _FADE_SECONDS = 8.0, 0.5


def in_windows(blocks: Iterable[Tensor], sample_rate: int, treat: Callable[[Tensor], Tensor]) -> Iterator[Tensor]:
    """Apply ``treat`` to overlapping windows of the blocks ``(..., samples)``, and fade from each into the next.

    The last window takes in what is left, so none is short. The result does not depend on how the blocks are cut.
    """
    size, fade = round(_WINDOW_SECONDS * sample_rate), round(_FADE_SECONDS * sample_rate)
    waiting, tail = None, None

    def faded(window: Tensor) -> Tensor:
        result = treat(window)
        if tail is None:
            return result
        rise = torch.linspace(0, 1, fade, dtype=result.dtype, device=result.device)
        return torch.cat([tail.lerp(result[..., :fade], rise), result[..., fade:]], -1)

    for block in blocks:
        waiting = block if waiting is None else torch.cat([waiting, block], -1)
        while waiting.shape[-1] > size + size // 2:
            done, tail = faded(waiting[..., :size]).split([size - fade, fade], -1)
            waiting = waiting[..., size - fade :]
            yield done
    if waiting is not None:
        yield faded(waiting)
