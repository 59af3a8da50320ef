"""The plain limits that the clean data kept to. The rows are the last axis throughout."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from union_torch.nn._layout import Layout
from union_torch.nn.repair.buffers import FittedBuffers
from union_torch.nn.repair.timeline import Timeline, reach_of

_QUIETEST = 0.003  # Of the usual step. It is added before the log.


class Habits(FittedBuffers):
    """What needs no model to be a fault.

    Attributes:
        bounds: Ten deviations to each side of each feature's mean, ``(2, D, 1)``.
        flat_under: The range of its features under which a stream is dead, or the size of its only one,
            ``(streams, 1)``. It is a hundredth of the least in the clean data.
        least_variety: The fewest different values that each stream had, ``(streams, 1)``. With half of that it is dead.
        frozen_over: How many times in a row a stream may repeat its reading, ``(streams, 1)``.
        usual_step: The mean size of each feature's step from frame to frame, ``(D, 1)``.
    """

    bounds: Tensor
    flat_under: Tensor
    least_variety: Tensor
    frozen_over: Tensor
    usual_step: Tensor

    def __init__(self, streams: Sequence[int]) -> None:
        super().__init__()
        self.layout = Layout(streams)
        self.register_buffer("bounds", torch.zeros(2, sum(streams), 1))
        self.register_buffer("flat_under", torch.zeros(len(streams), 1))
        self.register_buffer("least_variety", torch.ones(len(streams), 1))
        self.register_buffer("frozen_over", torch.full((len(streams), 1), math.inf))
        self.register_buffer("usual_step", torch.ones(sum(streams), 1))

    def is_dead(self, values: Tensor) -> Tensor:
        """``(D, rows) -> (streams, rows)``. A dead sensor's axes give equal values, whatever is computed from them."""
        ranges, variety = self._unevenness(values.detach())
        return (ranges < self.flat_under) | (2 * variety <= self.least_variety)

    def is_frozen(self, steps: Tensor, timeline: Timeline) -> Tensor:
        return timeline.runs(steps.detach(), self.layout) > self.frozen_over

    def with_loudness(self, values: Tensor, steps: Tensor, timeline: Timeline) -> tuple[Tensor, Tensor]:
        """Each feature and then the log of the size of its steps, ``(2 D, rows)``; and how many of those are known."""
        levels, known = timeline.loudness(steps)
        levels = torch.where(known > 0, levels / self.usual_step, 1).clamp_max(1e30)
        return torch.stack([values, (levels + _QUIETEST).log()], 1).flatten(0, 1), known

    def clip(self, values: Tensor) -> Tensor:
        return values.maximum(self.bounds[0]).minimum(self.bounds[1])

    def learn_rows(self, values: Tensor) -> None:
        """From clean ``(D, rows)``, in which NaN is missing."""
        mean = values.double().nanmean(1, keepdim=True)
        deviation = (values - mean).square().nanmean(1, keepdim=True).sqrt()
        whole = self.layout.all(values.isfinite())
        ranges, variety = (
            found.masked_fill(~whole, math.inf).amin(1, keepdim=True).nan_to_num(posinf=0)
            for found in self._unevenness(values)
        )
        # Rows in no order show only whether a stream's readings ever coincide. Whole rows do where windows overlap.
        rows = np.unique(values.T.nan_to_num(math.inf).numpy(), axis=0)
        parts = np.split(rows, np.cumsum(self.layout.streams)[:-1], 1)
        parts = [part[np.isfinite(part).all(1)] for part in parts]
        coincide = torch.tensor([[len(np.unique(part, axis=0)) <= 0.98 * len(part)] for part in parts])
        self.assign(
            bounds=torch.stack([mean - 10 * deviation, mean + 10 * deviation]),
            flat_under=ranges / 100,
            least_variety=variety,
            frozen_over=torch.where(coincide, math.inf, 0),
        )

    def learn_steps(self, steps: Tensor, pieces: int, window: int) -> None:
        """From the steps in some clean pieces of one length. A stream may repeat for twice as long as any did."""
        frames = steps.shape[1] // pieces
        allowed = 2 * Timeline(pieces, frames, 2 * frames, True).runs(steps, self.layout).amax(1, keepdim=True)
        usual = steps.abs().nanmean(1, keepdim=True)
        self.assign(
            usual_step=torch.where(usual > 0, usual, 1),
            frozen_over=torch.where(allowed < min(frames, reach_of(window)), allowed, math.inf),
        )

    def _unevenness(self, values: Tensor) -> tuple[Tensor, Tensor]:
        ranges = []
        variety = []
        for part in self.layout.split(values):
            if part.shape[1] == 1:
                ranges.append(part[:, 0].abs())
                variety.append(torch.ones_like(ranges[-1]))
            else:
                part = part.sort(1).values
                ranges.append(part[:, -1] - part[:, 0])
                variety.append(1 + (part[:, 1:] != part[:, :-1]).to(values.dtype).sum(1))
        return torch.cat(ranges), torch.cat(variety)
