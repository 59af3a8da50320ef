"""The Muon optimiser, which makes each update to a matrix nearly orthogonal.

``torch.optim.Muon`` always works in bfloat16, which is many times slower on a CPU without it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from union_torch import _distributed

_MOMENTUM = 0.9
_QUINTIC, _ITERATIONS = (3.4445, -4.775, 2.0315), 5


class Muon(torch.optim.AdamW):
    """Muon for some ``matrices``, with updates of the size that AdamW's have, and AdamW for the ``others``."""

    def __init__(self, matrices: Iterable[Tensor], others: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        groups: list[dict[str, Any]] = [{"params": others, "weight_decay": 0.0}, {"params": matrices}]
        super().__init__(groups, lr, (0.9, 0.98), weight_decay=weight_decay)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure and closure()
        group, by_shape = self.param_groups[1], defaultdict(list)
        for matrix in (matrix for matrix in group["params"] if matrix.grad is not None):
            if not self.state[matrix]:  # AdamW looks for a step in any state that it loads.
                self.state[matrix] = {"step": torch.zeros(()), "momentum": torch.zeros_like(matrix)}
            momentum = self.state[matrix]["momentum"]
            update = matrix.grad.lerp(momentum.lerp_(matrix.grad, 1 - _MOMENTUM), _MOMENTUM)
            wide = (matrix, update) if matrix.shape[0] <= matrix.shape[1] else (matrix.T, update.T)
            by_shape[wide[0].shape].append(wide)
            matrix.grad = None  # So that AdamW leaves it alone.
        for shape, pairs in by_shape.items():
            # Every process has the same gradients, so each need only do a share.
            updates, own = (
                torch.stack([update for _, update in pairs]),
                slice(_distributed.rank(), None, _distributed.ranks()),
            )
            done = torch.zeros_like(updates)
            done[own] = orthogonalize(updates[own])
            for (matrix, _), update in zip(pairs, _distributed.add_up(done), strict=True):
                matrix.mul_(1 - group["lr"] * group["weight_decay"]).sub_(
                    update, alpha=0.2 * group["lr"] * shape[1] ** 0.5
                )
        super().step()
        return loss


def orthogonalize(matrices: Tensor) -> Tensor:
    """Bring the singular values of wide ``(batch, rows, columns)`` near 1, by Newton-Schulz iteration."""
    matrices = matrices / (matrices.norm(dim=(1, 2), keepdim=True) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = matrices @ matrices.mT
        polynomial = torch.baddbmm(gram, gram, gram, beta=_QUINTIC[1], alpha=_QUINTIC[2])
        matrices = torch.baddbmm(matrices, polynomial, matrices, beta=_QUINTIC[0])
    return matrices
