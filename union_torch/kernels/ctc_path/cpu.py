"""Forced alignment. Blanks and tokens are kept apart, so that the compiler vectorises each."""

from typing import Any

import numpy as np
from torch import Tensor

from union_torch.kernels.cpu_common import threads
from union_torch.kernels.cpu_common.compiler import compiled


def forward(log_probs: Tensor, lengths: Tensor, targets: Tensor, counts: Tensor, states: Tensor, blank: int) -> None:
    arrays = [tensor.detach().numpy() for tensor in (log_probs, lengths, targets, counts, states)]
    spans = threads.split(len(states), states.numel() * targets.shape[1] // 4)
    threads.run(compiled(_forward, log_probs.dtype), [(*arrays, blank, *span) for span in spans])


def _forward(
    log_probs: Any, lengths: Any, targets: Any, counts: Any, states: Any, blank: int, start: int, stop: int
) -> None:
    size, dtype = targets.shape[1] + 1, log_probs.dtype
    steps = np.empty((log_probs.shape[1], 2, size), np.int8)  # How many states back each blank and token came from.
    for item in range(start, stop):
        count, own = counts[item], targets[item].view(np.uint64)
        # Token i is at i + 1, behind one that is impossible. Before the first frame, a path is in the first blank.
        blanks, tokens, arrived = np.full(size, -np.inf, dtype), np.full(size, -np.inf, dtype), np.empty(size, dtype)
        blanks[0], skips = 0, np.zeros(size, dtype)
        for i in range(1, count):
            skips[i] = -np.inf if own[i] == own[i - 1] else 0
        for frame in range(lengths[item]):
            row, to_blank, to_token = log_probs[item, frame], steps[frame, 0], steps[frame, 1]
            for i in range(count):
                stay, step, skip = tokens[i + 1], blanks[i], tokens[i] + skips[i]
                best = step if step > stay else stay
                arrived[i], to_token[i] = skip if skip > best else best, 2 if skip > best else step > stay
            pause = row[blank]
            for i in range(count + 1):
                stay, step = blanks[i], tokens[i]
                blanks[i], to_blank[i] = (step if step > stay else stay) + pause, step > stay
            for i in range(count):
                tokens[i + 1] = arrived[i] + row[own[i]]
        ends_in_blank = blanks[count] > tokens[count]
        if np.isfinite(blanks[count] if ends_in_blank else tokens[count]):
            state = 2 * count - 1 + ends_in_blank
            for frame in range(lengths[item] - 1, -1, -1):
                states[item, frame] = state
                state -= steps[frame, state % 2, state // 2]
