"""``wiener_gains``, one sequence to a task."""

from typing import Any

from torch import Tensor

from union_torch.kernels.cpu import threads
from union_torch.kernels.cpu.compiler import compiled


def forward(ratios: Tensor, memory: float, floor: float, gains: Tensor) -> None:
    items = zip(ratios.detach().numpy(), gains.numpy(), strict=True)
    threads.run(compiled(_forward, ratios.dtype), [(*item, float(memory), float(floor)) for item in items])


def _forward(ratios: Any, gains: Any, memory: float, floor: float) -> None:
    for frame in range(len(ratios)):
        for channel in range(ratios.shape[1]):
            excess = max(ratios[frame, channel] - 1, 0)
            previous = gains[frame - 1, channel] * ratios[frame - 1, channel] if frame else excess
            prior = memory * previous + (1 - memory) * excess
            gains[frame, channel] = max((prior / (1 + prior)) ** 2, floor)
