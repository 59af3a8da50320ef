"""What a stream's earlier and later frames say of it."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch.functional._checks import can_branch_on
from union_torch.functional.monitoring import RunningMeans
from union_torch.nn._layout import Layout

_LOUDNESS_FRAMES = 15


class Timeline:
    """One call's view of some sequences. Its methods take and give ``(any, batch * frames)``.

    Args:
        batch: How many sequences there are.
        frames: How many frames each has.
        window: About how many frames to either side count.
        causal: Whether only the earlier frames do.
        past: The ``tails`` of the last chunk, which must have made the same calls in the same order.
        detach: Whether the tails are cut off from the graph.

    Attributes:
        tails: If it is causal, the last frames of each quantity so far, as ``(batch, frames, any)``.
    """

    def __init__(
        self, batch: int, frames: int, window: int, causal: bool, past: Sequence[Tensor] = (), detach: bool = True
    ) -> None:
        self.reach = reach_of(window)
        self.tails: list[Tensor] = []
        self._shape = batch, frames
        self._causal = causal
        self._past = iter(past)
        self._detach = detach

    def steps(self, values: Tensor) -> Tensor:
        """Each frame less the one before, which is NaN for the first."""
        values = self._sequences(values)
        joined = self._after_the_past(values, 1, torch.nan)
        return (joined[..., 1:] - joined[..., :-1]).flatten(1)

    def loudness(self, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The mean size of the steps around each frame, and the share of them that are known."""
        known = steps.isfinite()
        sizes = torch.cat([torch.where(known, steps, 0).abs(), known.to(steps.dtype)])
        sizes = self._sequences(sizes)
        before = _LOUDNESS_FRAMES - 1
        sizes = self._after_the_past(sizes, before, 0) if self._causal else pad(sizes, (before // 2, before // 2))
        sums = RunningMeans(_LOUDNESS_FRAMES, False).total(sizes.permute(1, 2, 0)).permute(2, 0, 1)
        totals, counts = sums[..., before // 2 : -(before // 2)].flatten(1).chunk(2)
        return totals / counts.clamp_min(1e-3), counts / (_LOUDNESS_FRAMES + 1) * 2

    def runs(self, steps: Tensor, layout: Layout) -> Tensor:
        """For a frame in which a stream repeats its last reading, how many times in a row it does. Otherwise 0.

        A frame that repeats in every stream was given twice, and counts for nothing.
        """
        repeated = layout.all(steps == 0)
        others_moved = (steps.abs() > 0).any(0)
        counts = torch.where(repeated, others_moved.to(steps.dtype), -self.reach)
        return repeated * (counts + self._around(counts, 0, 0, self.reach))

    def log_odds(self, gains: Tensor, switch: float) -> Tensor:
        """What the other frames say for a stream being clean, in a chain of two states that pays to ``switch``."""
        odds = self._around(gains.clamp(-2 * switch, 2 * switch), switch / 2, -switch, switch)
        return odds + switch / 2 if self._causal else odds

    def totals(self, values: Tensor) -> Tensor:
        """The plain sum over the frames that count."""
        values = self._sequences(values)
        after = 0 if self._causal else self.reach
        sums = pad(self._after_the_past(values, self.reach, 0), (1, after)).cumsum(-1)
        span = self.reach + after + 1
        return (sums[..., span:] - sums[..., :-span]).flatten(1)

    def _around(self, values: Tensor, start: float, low: float, high: float) -> Tensor:
        """The bounded sum of the frames before each, plus that of the frames after it unless it is causal."""
        values = self._sequences(values)
        if self._causal:
            sums = _bounded_sums(self._after_the_past(values, self.reach, 0), start, low, high, self.reach)
            return sums[..., self.reach :].flatten(1)
        forwards, backwards = _bounded_sums(torch.stack([values, values.flip(-1)]), start, low, high, self.reach)
        return (forwards + backwards.flip(-1)).flatten(1)

    def _sequences(self, values: Tensor) -> Tensor:
        return values.reshape(values.shape[0], *self._shape)

    def _after_the_past(self, values: Tensor, frames: int, nothing: float) -> Tensor:
        past = next(self._past, None)
        if past is not None and past.shape != (values.shape[1], frames, values.shape[0]):
            raise ValueError("the state is of another batch size, or of other streams or another window")
        if past is None:
            joined = pad(values, (frames, 0), value=nothing)
        else:
            joined = torch.cat([past.permute(2, 0, 1), values], -1)
        if self._causal:
            tail = joined[..., -frames:].permute(1, 2, 0)
            self.tails.append((tail.detach() if self._detach else tail).clone())
        return joined


def reach_of(window: int) -> int:
    """The power of two that is nearest to a window."""
    return 1 << (3 * window // 2).bit_length() - 1


def _bounded_sums(values: Tensor, start: float, low: float, high: float, reach: int) -> Tensor:
    """For each frame, ``total = clamp(total + value, low, high)`` from ``start``, over the ``reach`` frames before it.

    Such steps compose into one of the same kind, so the stretch that each frame has seen doubles in each round.
    """
    shift = pad(values, (1, 0))[..., :-1]
    lowest = torch.full_like(shift, low)
    highest = torch.full_like(shift, high)
    for doubling in range(reach.bit_length() - 1):
        step = 1 << doubling
        if can_branch_on(values) and step >= values.shape[-1]:
            break
        # Before the first frame there is no bound, and nothing to add.
        bounds = (
            pad(bound, (step, 0), value=none)[..., :-step] + shift for bound, none in ((lowest, -1e9), (highest, 1e9))
        )
        lowest, highest = [bound.clamp(lowest, highest) for bound in bounds]
        shift = shift + pad(shift, (step, 0))[..., :-step]
    return (start + shift).clamp(lowest, highest)
