"""What a user might try in place of StreamRepair. Each is fitted to clean rows ``(rows, D)``, and maps rows to rows."""

from collections.abc import Callable
from itertools import product

import torch
from torch import Tensor

from union_torch import evaluation

Repair = Callable[[Tensor], Tensor]


def faults_of(rows: Tensor) -> dict[str, Repair]:
    deviation = rows.std(0)
    return {
        "dead": torch.zeros_like,
        "noisy": lambda x: x + 2 * deviation * torch.randn_like(x),
        "gain": lambda x: 0.6 * x,
        "bias": lambda x: x + deviation,
        "stale": lambda x: x.roll(len(x) // 3, 0),
    }


def moments(rows: Tensor) -> tuple[Tensor, Tensor]:
    deviation, mean = torch.std_mean(rows, 0)
    return mean, torch.where(deviation > 0, deviation, 1)


def range_check(rows: Tensor, size: int) -> Repair:
    """The mean replaces a stream that has a feature outside the middle 99.8%."""
    low, high = rows.quantile(torch.tensor([0.001, 0.999]), 0)

    def repair(x: Tensor) -> Tensor:
        outside = ((x < low) | (x > high)).unflatten(1, (-1, size)).any(-1)
        return torch.where(outside.repeat_interleave(size, 1), rows.mean(0), x)

    return repair


def regressed(standard: Tensor, dropped: Tensor, precision: Tensor) -> Tensor:
    """Fill in what is dropped by least squares."""
    dropped = dropped.double()
    known = standard.double() * (1 - dropped)
    matrices = precision * dropped[:, None] * dropped[..., None] + (1 - dropped).diag_embed()
    return (known - torch.linalg.solve(matrices, known @ precision * dropped)).float()


def told_regression(rows: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    mean, deviation = moments(rows)
    precision = (((rows - mean) / deviation).T.double().cov() + 1e-4 * torch.eye(len(mean))).inverse()
    return lambda x, bad: torch.where(bad, mean + deviation * regressed((x - mean) / deviation, bad, precision), x)


def gated_pca(rows: Tensor, size: int) -> Repair:
    """While the residual is over its gate, rebuild the stream that adds most to it. Its settings are tuned."""
    mean, deviation = moments(rows)
    clean = (rows - mean) / deviation
    spreads, axes = torch.linalg.eigh(clean.T.double().cov())

    def make(share: float, quantile: float) -> Repair:
        left = axes[:, : max(1, int((spreads.cumsum(0) < (1 - share) * spreads.sum()).sum()))]
        outside = left @ left.T
        gate = (clean.double() @ left).square().sum(1).quantile(quantile)
        precision = outside + 1e-3 * torch.eye(len(mean))

        def repair(x: Tensor) -> Tensor:
            standard = filled = (x - mean) / deviation
            dropped = torch.zeros_like(x, dtype=torch.bool)
            for _ in range(len(mean) // size // 2):
                residuals = filled.double() @ outside
                blame = (residuals.square() / precision.diag() * ~dropped).unflatten(1, (-1, size)).sum(-1)
                worst = (blame == blame.amax(1, keepdim=True)) & (residuals.square().sum(1, keepdim=True) > gate)
                dropped = dropped | worst.repeat_interleave(size, 1)
                filled = regressed(standard, dropped, precision)
            return torch.where(dropped, mean + deviation * filled, x)

        return repair

    tried = {str(setting): make(*setting) for setting in product((0.8, 0.9, 0.95, 0.99, 0.999), (0.95, 0.995))}
    few = rows[:: len(rows) // 300]
    report = evaluation.under_faults(tried, few, streams=[size] * (len(mean) // size), faults=faults_of(rows))
    return tried[min(tried, key=lambda name: report.scores[name]["mean"] + report.scores[name]["clean"])]


def autoencoder(rows: Tensor, size: int, spoilt: Tensor) -> Repair:
    """It is trained on the very faults of the test, which ``spoilt (faults, rows, D)`` holds."""
    mean, deviation = moments(rows)
    width = 256
    layers = [torch.nn.Linear(len(mean), width), torch.nn.GELU(), torch.nn.Linear(width, width), torch.nn.GELU()]
    network = torch.nn.Sequential(*layers, torch.nn.Linear(width, len(mean)))
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 3e-3, total_steps=4000)

    def standard(x: Tensor) -> Tensor:
        given = ((x - mean) / deviation).clamp(-8, 8)
        return given + network(given)

    for batch in torch.randint(len(rows), (4000, 128)):
        failed = (torch.rand(128, len(mean) // size) < torch.rand(128, 1) * 0.4).repeat_interleave(size, 1)
        given = torch.where(failed, spoilt[torch.randint(len(spoilt), batch.shape), batch], rows[batch])
        optimizer.zero_grad()
        (standard(given) - (rows[batch] - mean) / deviation).abs().mean().backward()
        optimizer.step()
        schedule.step()
    return lambda x: mean + deviation * standard(x).detach()


def deviating_cells(rows: Tensor) -> Repair:
    """robpy's DDC. It refuses a feature whose values are mostly one, so such features pass as they are."""
    import pandas as pd
    from robpy.outliers import DDC

    mean, deviation = moments(rows)
    few = rows[:: 1 + len(rows) // 3000]
    used = (few - few.median(0).values).abs().median(0).values > 0

    def table(x: Tensor) -> "pd.DataFrame":
        return pd.DataFrame(((x - mean) / deviation)[:, used].double().numpy())

    model = DDC().fit(table(few))

    def repair(x: Tensor) -> Tensor:
        result = x.clone()
        result[:, used] = mean[used] + deviation[used] * torch.tensor(model.impute(table(x)).to_numpy()).float()
        return result

    return repair
