"""Sums in the log domain whose gradients stay finite when every term is ``-inf``."""

import torch
from torch import Tensor


def finite_or_zero(values: Tensor) -> Tensor:
    """A constant to subtract before exponentiating."""
    return values.detach().nan_to_num(0.0, 0.0, 0.0)


def safe_log(values: Tensor) -> Tensor:
    """``log``, with a gradient of zero instead of NaN at zero."""
    zero = values == 0
    return values.masked_fill(zero, 1).log().masked_fill(zero, -torch.inf)


def logsumexp(values: Tensor, dim: int) -> Tensor:
    shift = finite_or_zero(values.amax(dim, keepdim=True))
    return safe_log((values - shift).exp().sum(dim)) + shift.squeeze(dim)
