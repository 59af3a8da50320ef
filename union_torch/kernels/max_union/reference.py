"""The union over channels under the max model: a value is either clean, or hides a quieter clean one."""

import torch
from torch import Tensor

# In scales from the mean. It bounds what one channel can cost, and keeps a product of eight within float32.
REACH = 8.0
_CHUNK_ELEMENTS = 1 << 20


def log_max_density(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor) -> Tensor:
    below = ((values - means) * slopes).clamp(-REACH, REACH).sigmoid()  # A logistic's distribution function.
    return (slopes * below * (1 - below)).lerp(below, covered).log()


def max_union(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor) -> Tensor:
    step = max(1, _CHUNK_ELEMENTS // means.numel())
    chunks = zip(values[:, None].split(step), covered[:, None].split(step), strict=True)
    return torch.cat([log_max_density(part, prior, means, slopes).sum(-1) for part, prior in chunks])
