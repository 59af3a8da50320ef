"""What ``StreamRepair.fit`` does with its sample."""

import math
import warnings
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from union_torch.nn._fault_kinds import KINDS, Readings, spoil
from union_torch.nn.repair.sizing import MixtureFit
from union_torch.nn.repair.subsets import Costs
from union_torch.nn.repair.timeline import Timeline

if TYPE_CHECKING:
    from union_torch.nn.repair.layer import StreamRepair

# The costs that are tried, from bold to wary, as drop, stale and each.
_FOR_ROWS = (
    *((2, 2, 0.5), (2, 3, 1.5), (4, 4, 2), (4, 4, 3.5), (6, 4, 5)),
    *((8, 4, 8), (8, 4, 12), (12, 4, 20), (16, 4, 48), (16, 4, 128)),
)
_FOR_SEQUENCES = tuple((0, 2, each) for each in (2, 3, 4, 6, 9, 16, 32))
_TRIED_FRAMES = 1500, 4000
_MARGIN = 6.0  # Nats. A clean event that passes by less than this is learnt as one.


def learn(repair: "StreamRepair", pieces: Tensor, trim: float, seed: int) -> None:
    """Fit a new layer on the CPU to ``pieces (pieces, frames, D)``, in which NaN is missing."""
    pieces = _trimmed(pieces, trim)
    pieces = pieces[pieces.isfinite().flatten(1).any(1)]
    # Whole stretches are held out, since neighbouring rows are alike, and so are those of one person or one day.
    held = torch.arange(len(pieces)) * min(25, len(pieces)) // len(pieces) % 5 == 4
    features = _learn_habits(repair, pieces)
    mixture = MixtureFit(repair.mixture, features, held, repair.gaussians, np.random.default_rng(seed))
    if mixture.error_left > 0.95:
        warnings.warn(
            "StreamRepair can repair next to nothing here, since the streams say too little of each other: a missing "
            "one is filled no better than by its usual level. If each row is a window of a raw signal, give the "
            "windows as (batch, channels, time) with dim=1.",
            stacklevel=3,
        )
    best, chosen = _choose_costs(repair, pieces[held])
    mixture.take_all()

    repair.costs.copy_(torch.tensor(best._replace(drop=best.drop - _MARGIN * (pieces.shape[1] == 1))))
    with mixture.without_islands():
        suspects = mixture.unlikely()
        changes = _changes(repair, pieces, suspects)
    repair.costs.copy_(torch.tensor(chosen))
    mixture.add_events(changes)
    mixture.add_classes(lambda among: _changes(repair, pieces, among).any(-1), suspects)


def _trimmed(pieces: Tensor, trim: float) -> Tensor:
    squares = (pieces - pieces.double().nanmean((0, 1))).square()
    extremes = (squares / squares.nanmean((0, 1))).nan_to_num(0).amax(-1, keepdim=True)
    return pieces.masked_fill(extremes > extremes[pieces.isfinite().any(-1)].quantile(1 - trim), math.nan)


def _timeline(repair: "StreamRepair", pieces: Tensor) -> Timeline | None:
    count, frames, _ = pieces.shape
    return Timeline(count, frames, repair.window or 1, repair.causal) if frames > 1 else None


def _learn_habits(repair: "StreamRepair", pieces: Tensor) -> Tensor:
    """It gives the features that the mixture is of, in which those of sequences include their loudness."""
    values = pieces.flatten(0, 1).T
    repair.habits.learn_rows(values)
    timeline = _timeline(repair, pieces)
    if timeline is None:
        return pieces
    steps = timeline.steps(values)
    repair.habits.learn_steps(steps, len(pieces), timeline.reach)
    features, _ = repair.habits.with_loudness(values, steps, timeline)
    return features.masked_fill(values.isnan().repeat_interleave(2, 0), math.nan).T.unflatten(0, pieces.shape[:2])


def _restored(repair: "StreamRepair", pieces: Tensor) -> Tensor:
    present = torch.ones(len(repair.streams), 1, dtype=torch.bool)
    restored, _ = repair.restore(pieces.flatten(0, 1).T.contiguous(), present, _timeline(repair, pieces))
    return restored.T.reshape(pieces.shape)


def _errors(repair: "StreamRepair", given: Tensor, truth: Tensor) -> Tensor:
    """How far each repaired value is from the truth. It is NaN throughout a stream that has a gap."""
    whole = repair.layout.spread(repair.layout.all(truth.isfinite().mT)).mT
    return torch.where(whole, (_restored(repair, given) - truth).abs(), math.nan)


def _changes(repair: "StreamRepair", pieces: Tensor, suspects: Tensor) -> Tensor:
    changes = torch.zeros_like(pieces)
    changes[suspects] = _errors(repair, pieces[suspects], pieces[suspects]).nan_to_num(0)
    return changes


def _choose_costs(repair: "StreamRepair", clean: Tensor) -> tuple[Costs, Costs]:
    """Those with the least error on made-up faults and harm to clean pieces, and those to use."""
    is_timed = clean.shape[1] > 1
    wanted = math.ceil(_TRIED_FRAMES[is_timed] / clean.shape[1])
    clean = clean[:: math.ceil(len(clean) / wanted)]
    truth = clean.repeat(max(1, wanted // (2 * len(clean))), 1, 1)
    readings = Readings.of(truth, repair.streams)
    counts = torch.where(torch.rand(len(truth), 1) < 0.5, 1, max(1, len(repair.streams) // 3))
    spoilt = torch.where(readings.known, spoil(readings, readings.choose(counts), list(KINDS)), math.nan)[:, 0]
    scale = readings.deviation.maximum(repair.mixture.scale[:: 1 + is_timed, 0])
    # The smaller a signal's steps, the less each frame adds to the last.
    sharpness = float((repair.habits.usual_step[:, 0] / scale).median().clamp(0.03, 0.25)) if is_timed else 1.0

    def loss(costs: Costs) -> float:
        repair.costs.copy_(torch.tensor(costs))
        errors = (_errors(repair, torch.cat([clean, spoilt]), torch.cat([clean, truth])) / scale).clamp_max(5)
        harm, left = errors.split([len(clean), len(truth)])
        touched = (harm > 0).any(-1).sum() / harm.isfinite().any(-1).sum()
        # To erase a real extreme is worse than many small changes.
        return float(left.nanmean() * (1 + 2 * touched) + (harm * (2 * harm).clamp_min(1)).nanmean())

    tried = [Costs(drop, stale, each, sharpness) for drop, stale, each in (_FOR_SEQUENCES if is_timed else _FOR_ROWS)]
    losses = torch.tensor([loss(costs) for costs in tried]).nan_to_num(0)
    least = losses.min()
    gain = (((spoilt - truth).abs() / scale).clamp_max(5).nanmean().nan_to_num(0) - least).relu()
    # Real faults are often slighter than the made-up ones, which speaks for the boldest costs that do nearly as well.
    near = losses <= least + torch.minimum(0.08 * least, 0.04 * gain)
    return tried[int(losses.argmin())], tried[int(near.nonzero()[0])]
