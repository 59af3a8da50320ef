"""A decoder that has lost the sound may say one thing over and over."""

from collections.abc import Sequence

import torch
from torch import Tensor

_LEAST_TURNS, _LEAST_TOKENS = 3, 32  # A person may repeat a word, but seldom for this long.


def without_loop(tokens: Sequence[int]) -> Sequence[int]:
    """If the tokens end in a loop, only its first turn is kept."""
    for period in range(1, len(tokens) // _LEAST_TURNS + 1):
        start = len(tokens) - period
        while start and tokens[start - 1] == tokens[start - 1 + period]:
            start -= 1
        if len(tokens) - start >= max(_LEAST_TOKENS, _LEAST_TURNS * period):
            return tokens[: start + period]
    return tokens


def stop_loops(input_ids: Tensor, scores: Tensor | None = None, **_: object) -> Tensor:
    """A stopping criterion for ``generate``."""
    looping = [len(without_loop(row)) < len(row) for row in input_ids.tolist()]
    return torch.tensor(looping, device=input_ids.device)
