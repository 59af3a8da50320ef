"""How the enhancer learns, from a recording, the prior chance that noise covers each of its cells."""

import math
from typing import Any

import torch
from torch import Tensor

LOWEST, STEP, BINS = -12.0, 0.5, 45  # The grid of levels, in nats, on which the noise's density is kept.
PRIOR_FRAMES = 10
LEAST_DENSITY = 2e-3
LEAST_SHARE = 0.02
NEIGHBOUR = 3


def _shifted(values: Tensor, step: int) -> Tensor:
    """The frame ``step`` after each one, reflected at the ends so that no frame is its own neighbour."""
    last = values.shape[1] - 1
    places = (torch.arange(last + 1, device=values.device) + step).abs()
    return values.index_select(1, (last - (last - places).abs()).clamp_min(0))


def grid_weights(bandwidth: float, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """For noise at each level of the grid, its density at each other level and its chance of exceeding that."""
    grid = torch.arange(BINS, dtype=dtype, device=device) * STEP / bandwidth
    smoothing = (-(grid[:, None] - grid).square() / 2).exp() / (math.sqrt(2 * math.pi) * bandwidth)
    return smoothing, torch.special.ndtr(grid - grid[:, None])


class NoiseOdds:
    """``tuning`` holds the constants of a config's ``filter`` section."""

    def __init__(self, log_mel: Tensor, heard: Tensor, tuning: Any) -> None:
        self._log_mel = log_mel
        self._heard = heard
        self._tuning = tuning
        position = ((log_mel - LOWEST) / STEP).clamp(0, BINS - 1.001)
        self._below = position.long()
        self._above = self._below + 1
        self._fraction = position - self._below
        self._smoothing, self._exceeding = grid_weights(tuning.bandwidth, log_mel.dtype, log_mel.device)
        self._alike = [(-(log_mel - _shifted(log_mel, step)).square() / 2).exp() for step in (-NEIGHBOUR, NEIGHBOUR)]

    def update(self, covered: Tensor) -> Tensor:
        tuning = self._tuning
        covered = covered * self._heard
        histogram = self._histogram(covered)
        # The odds that the noise is at this level, against its being anywhere below.
        hazard = (self._smoothing @ histogram + LEAST_DENSITY) / (1 + LEAST_SHARE - self._exceeding @ histogram)
        by_level = (
            tuning.level_weight * hazard.log()
            + tuning.channel_weight * (histogram.sum(1, keepdim=True) + LEAST_SHARE).log()
        )
        lasting = sum(
            _shifted(covered, step) * alike for step, alike in zip((-NEIGHBOUR, NEIGHBOUR), self._alike, strict=True)
        )
        bias = tuning.bias - tuning.caution / (covered.shape[1] + PRIOR_FRAMES) * 100
        return self._chance(self._read(by_level) + tuning.lasting_weight * lasting + bias)

    def _chance(self, log_odds: Tensor) -> Tensor:
        return torch.where(self._heard, log_odds.clamp_min(-20).sigmoid(), 1)

    def _histogram(self, weights: Tensor) -> Tensor:
        empty = weights.new_zeros(len(weights), BINS, weights.shape[2])
        upper = weights * self._fraction
        counts = empty.scatter_add(1, self._below, weights - upper).scatter_add(1, self._above, upper)
        return counts / (weights.shape[1] + PRIOR_FRAMES)

    def _read(self, table: Tensor) -> Tensor:
        return table.gather(1, self._below).lerp(table.gather(1, self._above), self._fraction)
