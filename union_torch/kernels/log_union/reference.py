"""The union sum by the log-domain recursion for elementary symmetric polynomials."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.kernels.logspace import logsumexp


def log_union(scores: Tensor, max_order: int) -> Tensor:
    # Entry j sums over the ways to drop j of the streams so far. The next stream is either kept or dropped.
    union = pad(torch.zeros_like(scores[..., :1]), (0, max_order), value=-torch.inf)
    for score in scores.split(1, dim=-1):
        dropped = pad(union[..., :-1], (1, 0), value=-torch.inf)
        union = logsumexp(torch.stack([union + score, dropped]), 0)
    return union
