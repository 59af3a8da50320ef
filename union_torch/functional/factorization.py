"""Explaining non-negative data as sums of a dictionary's columns."""

import torch
from torch import Tensor

_TINY = 1e-12


def nmf(values: Tensor, bases: Tensor, activations: Tensor, iterations: int, fixed: int = 0) -> tuple[Tensor, Tensor]:
    """Improve ``bases @ activations`` as an account of ``values``, under the Kullback-Leibler divergence.

    Args:
        values: Magnitudes, ``(..., bins, frames)``. A frame of zeros gets no activation, so padding changes nothing.
        bases: The start, ``(..., bins, components)``.
        activations: The start, ``(..., components, frames)``.
        iterations: Of the multiplicative updates.
        fixed: How many of the bases, from the first, stay as they are.
    """
    bases = bases.expand(*values.shape[:-1], -1)
    for _ in range(iterations):
        activations = (
            activations * (bases.mT @ (values / (bases @ activations + _TINY))) / (bases.sum(-2)[..., None] + _TINY)
        )
        if fixed < bases.shape[-1]:
            free = activations[..., fixed:, :].mT
            change = (values / (bases @ activations + _TINY)) @ free / (free.sum(-2, keepdim=True) + _TINY)
            bases = torch.cat([bases[..., :fixed], bases[..., fixed:] * change], -1)
    return bases, activations


def sparse_codes(values: Tensor, mask: Tensor, exemplars: Tensor, penalty: float, iterations: int) -> Tensor:
    """Weights of 0 or more for half the squared error over the reliable values, plus ``penalty`` times their sum.

    Args:
        values: Not negative, ``(..., size)``.
        mask: 1 for a reliable value and 0 for another, shaped like them.
        exemplars: Not negative, ``(count, size)``.
        penalty: Makes the weights sparse.
        iterations: Of multiplicative updates, each of which lowers the cost.
    """
    fits = (values * mask) @ exemplars.T
    codes = torch.ones_like(fits)
    for _ in range(iterations):
        codes = codes * fits / (((codes @ exemplars) * mask) @ exemplars.T + (penalty + _TINY))
        codes = codes.where(codes > _TINY, 0)  # Denormal numbers are slow.
    return codes


def k_means(values: Tensor, count: int, iterations: int = 10) -> Tensor:
    """The cluster of each of ``values (items, size)``. It starts from evenly spaced items, so it needs no seed."""
    centres = values[torch.linspace(0, len(values) - 1, min(count, len(values)), device=values.device).long()]
    for _ in range(iterations):
        members = torch.cat([torch.cdist(part, centres).argmin(1) for part in values.split(1 << 14)])
        sizes = values.new_zeros(len(centres), 1).index_add_(0, members, values.new_ones(len(values), 1))
        centres = torch.where(sizes > 0, torch.zeros_like(centres).index_add_(0, members, values) / sizes, centres)
    return members
