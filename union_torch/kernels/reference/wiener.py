"""The decision-directed Wiener gain, a frame at a time."""

import torch
from torch import Tensor


def wiener_gains(ratios: Tensor, memory: float, floor: float) -> Tensor:
    gains, previous = [], (ratios[:, 0] - 1).clamp_min(0)
    for ratio in ratios.unbind(1):
        prior = memory * previous + (1 - memory) * (ratio - 1).clamp_min(0)
        gains.append((prior / (1 + prior)).square().clamp_min(floor))
        previous = gains[-1] * ratio
    return torch.stack(gains, 1)
