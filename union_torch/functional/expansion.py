"""Diagonal Gaussians with the square expanded, so that scoring many of them is a few matrix products."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor


class Terms(NamedTuple):
    """Rows ``(..., rows, D)`` less a centre, and their squares. ``present`` is 1, or 0 for a missing value."""

    squares: Tensor
    values: Tensor
    present: Tensor | None

    @classmethod
    def of(cls, rows: Tensor, centre: Tensor, *, missing: bool) -> Self:
        """They take the type of the centre. With ``missing``, NaN and infinity are no values."""
        values = rows.to(centre.dtype) - centre
        if not missing:
            return cls(values.square(), values, None)
        present = values.detach().abs() < math.inf
        values = torch.where(present, values, 0)
        return cls(values.square(), values, present.to(values.dtype))

    def part(self, columns: slice) -> "Terms":
        present = None if self.present is None else self.present[..., columns]
        return Terms(self.squares[..., columns], self.values[..., columns], present)


def polynomial(means: Tensor, log_variances: Tensor, centre: Tensor) -> Tensor:
    """The factors of the three ``Terms`` in each dimension's log-density: ``(..., D) -> (3, ..., D)``, in float64."""
    means = means.double() - centre
    log_variances = log_variances.double()
    precisions = (-log_variances).exp()
    constants = -0.5 * (means.square() * precisions + log_variances + math.log(2 * math.pi))
    return torch.stack([-0.5 * precisions, means * precisions, constants])


def evaluate(factors: Tensor, terms: Terms, offsets: Tensor | float = 0.0) -> Tensor:
    """Log-densities ``(batch, gaussians, rows)``, plus ``offsets (batch, gaussians, 1)``.

    The ``factors`` are ``(3, batch, gaussians, D)``. With the rows last, a CPU sums over Gaussians fast.
    """
    constants = factors[2].sum(-1, keepdim=True) if terms.present is None else factors[2] @ terms.present.mT
    scores = torch.baddbmm(constants + offsets, factors[0], terms.squares.mT)
    return scores.baddbmm_(factors[1], terms.values.mT)


def central_mean(means: Tensor, log_weights: Tensor) -> Tensor:
    """A centre ``(D,)`` for mixtures ``(classes, gaussians, D)``, which no small and far Gaussian can move."""
    heaviest = log_weights[..., :1].argmax(1, keepdim=True)
    return means.detach().take_along_dim(heaviest, 1)[:, 0].sort(0).values[len(means) // 2]


def slices(sizes: list[int]) -> list[slice]:
    """The columns of consecutive parts."""
    columns = []
    start = 0
    for size in sizes:
        columns.append(slice(start, start + size))
        start += size
    return columns
