"""The best path through CTC's graph, whose regular arcs let the CPU do without a list of them."""

from typing import Any

import torch
from torch import Tensor
from torch.library import register_fake

from union_torch.kernels.backends import contiguous, implementation, operator


@operator
def ctc_path(log_probs: Tensor, lengths: Tensor, targets: Tensor, counts: Tensor, blank: int) -> Tensor:
    """Each frame's state, on the CPU back end: ``2 i + 1`` for token i, the even ones for blanks, and -1 for none."""
    states = _no_path(log_probs)
    if states.numel():
        # The kernel indexes memory with these, and under torch.compile nothing has checked them.
        limits = (lengths, log_probs.shape[1]), (targets, log_probs.shape[2] - 1), (counts, targets.shape[1])
        inputs = contiguous(log_probs, *(values.clamp(0, highest) for values, highest in limits))
        implementation("ctc_path", "cpu").forward(*inputs, states, blank)
    return states


def _no_path(log_probs: Tensor, *_: Any) -> Tensor:
    return log_probs.new_full(log_probs.shape[:2], -1, dtype=torch.long)


register_fake(ctc_path, _no_path)
