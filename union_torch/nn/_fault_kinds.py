"""The ways in which sensors fail. Each takes ``Readings``, and gives them as if every stream had failed so."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import real_rows
from union_torch.nn._layout import Layout


class Readings(NamedTuple):
    """A batch to spoil.

    Attributes:
        values: ``(batch, any, frames, D)``. Rows that are not sequences have one frame.
        known: Which of them are finite and not padding. The others are the mean.
        mean: Each feature's in the batch, ``(D,)``.
        deviation: The same.
        frames: How many each sequence has, ``(batch, any, 1, 1)``.
        layout: That of the streams.
    """

    values: Tensor
    known: Tensor
    mean: Tensor
    deviation: Tensor
    frames: Tensor
    layout: Layout

    @classmethod
    def of(cls, features: Tensor, streams: Sequence[int] | None, lengths: Tensor | None = None) -> Self:
        """From ``(batch, ..., D)``."""
        dtype = compute_dtype(features=features)
        if features.dim() < 2:
            raise ValueError(f"features must be (batch, ..., D), not {tuple(features.shape)}")
        real = real_rows(features, lengths)[..., None]
        rows = features.shape[1:-1] or (1,)
        shape = features.shape[0], math.prod(rows[:-1]), rows[-1]
        known = (real & features.isfinite()).reshape(*shape, features.shape[-1])
        values = torch.where(known, features.reshape(known.shape), 0).to(dtype)
        count = known.sum((0, 1, 2)).clamp_min(1)
        mean = values.sum((0, 1, 2)) / count
        variance = (((values - mean) * known).square() / count).sum((0, 1, 2))
        deviation = variance.clamp_min(torch.finfo(dtype).tiny).sqrt()
        frames = real.reshape(*shape, 1).sum(-2, keepdim=True)
        layout = Layout(streams or [features.shape[-1]])
        return cls(torch.where(known, values, mean), known, mean, deviation, frames, layout)

    def draw(self, low: float = 0.0, high: float = 1.0) -> Tensor:
        """An even draw for each stream of each item, repeated for its features: ``(batch, 1, 1, D)``."""
        return self.spread(low + (high - low) * self.for_streams())

    def for_streams(self) -> Tensor:
        shape = len(self.values), len(self.layout.streams)
        return torch.rand(shape, dtype=self.values.dtype, device=self.values.device)

    def spread(self, streams: Tensor) -> Tensor:
        """``(batch, streams) -> (batch, 1, 1, D)``."""
        return self.layout.spread(streams.T).T[:, None, None]

    def times(self) -> Tensor:
        """Each frame's number, ``(frames, 1)``."""
        return torch.arange(self.values.shape[-2], device=self.values.device)[:, None]

    def choose(self, counts: Tensor | int) -> Tensor:
        """That many streams of each item, at random, ``(batch, streams)``."""
        return self.for_streams().argsort(1) < counts


def dead(readings: Readings) -> Tensor:
    """It reads zero."""
    return torch.zeros_like(readings.values)


def stuck(readings: Readings) -> Tensor:
    """It holds one reading, from the start or from some frame on. A row's is any level near the usual ones."""
    values = readings.values
    if values.shape[-2] <= 1:
        return readings.mean + 1.5 * readings.deviation * torch.randn_like(values)
    onset = (readings.draw(-0.7, 0.7).relu() * readings.frames).long()
    return torch.where(readings.times() > onset, values.gather(-2, onset), values)


def stale(readings: Readings) -> Tensor:
    """It reads what it did at another time: in another item, and half a sequence away."""
    values = readings.values
    items = torch.arange(len(values), device=values.device)[:, None, None, None]
    others = (items + 1 + (readings.draw() * (len(values) - 1)).long()) % max(1, len(values))
    times = (readings.times() + readings.frames // 2) % readings.frames.clamp_min(1)
    return values.gather(-2, times.expand_as(values)).gather(0, others.expand_as(values))


def noisy(readings: Readings) -> Tensor:
    """It gains white noise of a half to three deviations."""
    return readings.values + readings.deviation * readings.draw(0.5, 3) * torch.randn_like(readings.values)


def gain(readings: Readings) -> Tensor:
    """It reads 1.4 to 6 times too much, or too little."""
    return readings.values * (readings.draw(math.log(1.4), math.log(6)) * readings.draw(-1, 1).sign()).exp()


def flipped(readings: Readings) -> Tensor:
    """Its wires are crossed."""
    return -readings.values


def drift(readings: Readings) -> Tensor:
    """Its offset grows to one to four deviations, from anything up to that."""
    left = readings.draw() * (1 - (readings.times() + 1) / readings.frames.clamp_min(1))
    return readings.values + readings.deviation * readings.draw(1, 4) * readings.draw(-1, 1).sign() * (1 - left)


def hum(readings: Readings) -> Tensor:
    """It gains a tone of one to three deviations, with a period of 2.5 to 40 frames."""
    periods = readings.draw(math.log(2.5), math.log(40)).exp()
    tone = (2 * math.pi * (readings.times() / periods + readings.draw())).sin()
    return readings.values + readings.deviation * readings.draw(1, 3) * tone


def bursts(readings: Readings) -> Tensor:
    """It gains noise of two to six deviations, in up to four stretches, for a tenth to a half of the time."""
    period = readings.frames.clamp_min(1) / readings.draw(1, 5).floor()
    during = (readings.times() + readings.draw() * period) % period < (readings.draw(0.1, 0.5) * period).clamp_min(1)
    return readings.values + during * readings.deviation * readings.draw(2, 6) * torch.randn_like(readings.values)


def swapped(readings: Readings) -> Tensor:
    """It is plugged in where a neighbour of its size should be. With no such neighbour it is stale."""
    parts = zip(*(readings.layout.split(values.mT) for values in (readings.values, stale(readings))), strict=True)
    return readings.layout.join([part.roll(-1, -3) if part.shape[-3] > 1 else other for part, other in parts]).mT


KINDS: dict[str, Callable[[Readings], Tensor]] = {
    kind.__name__: kind for kind in (dead, stuck, stale, noisy, gain, flipped, drift, hum, bursts, swapped)
}


def check_kinds(kinds: Sequence[str] | str | None) -> list[str]:
    kinds = list(KINDS) if kinds is None else [kinds] if isinstance(kinds, str) else list(kinds)
    if not kinds or any(kind not in KINDS for kind in kinds):
        raise ValueError(f"the kinds of fault must be among {', '.join(KINDS)}, not {kinds}")
    return kinds


def spoil(readings: Readings, failed: Tensor, kinds: Sequence[str]) -> Tensor:
    """The values, after each stream that ``failed (batch, streams)`` has had one of these kinds of fault."""
    values = readings.values
    chosen = torch.where(failed, (readings.for_streams() * len(kinds)).long(), -1)
    for number, kind in enumerate(kinds):
        hit = readings.spread(chosen == number)
        if kind == "swapped":  # The neighbour gets the other cable.
            pairs = zip(readings.layout.split(hit.mT), readings.layout.split(readings.values.mT), strict=True)
            moved = [(taken.roll(1, -3), part.roll(1, -3)) for taken, part in pairs]
            taken, given = (readings.layout.join(parts).mT for parts in zip(*moved, strict=True))
            values = torch.where(taken & ~readings.spread(failed), given, values)
        values = torch.where(hit, KINDS[kind](readings), values)
    return values
