"""The union over channels under the max model: a value is either clean, or hides a quieter clean one."""

import torch
from torch import Tensor

# In scales from the mean. It bounds what one channel can cost, and keeps a product of eight within float32.
REACH = 8.0
_CHUNK_ELEMENTS = 1 << 20


def max_union(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor) -> Tensor:
    step, scores = max(1, _CHUNK_ELEMENTS // means.numel()), []
    for part, prior in zip(values.split(step), covered.split(step), strict=True):
        below = ((part[:, None] - means) * slopes).clamp(-REACH, REACH).sigmoid()  # A logistic's distribution function.
        density = slopes * below * (1 - below)
        scores.append(density.lerp(below, prior[:, None]).log().sum(-1))
    return torch.cat(scores)
