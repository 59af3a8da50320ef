"""Power spectra and their mel channels, with frames along the vector."""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from union_torch.kernels.cpu.elementary import log
from union_torch.kernels.cpu.matrices import allocate_columns, read_columns, spans_of, write_columns
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    fma,
    loop,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Integers, launch

_LONGEST = 2048  # A vector of longer frames would leave the cache.
TINY = 1e-20


def power_spectrum(waveforms: Tensor, window: Tensor, hop_length: int, size: int | None = None) -> Tensor:
    length, samples = window.numel(), waveforms.shape[-1] if waveforms.dim() else 0
    size = size or 1 << (length - 1).bit_length()
    require(size.bit_count() == 1 and 4 <= length <= min(size, samples) and size <= _LONGEST and hop_length > 0)
    frames = (samples - length) // hop_length + 1
    power, items = waveforms.new_empty(*waveforms.shape[:-1], frames, size // 2 + 1), waveforms.numel() // samples
    sizes = samples, frames, hop_length, length, size // 2, size.bit_length() - 2
    launch(_power, waveforms, window, *_fft_tables(size), power, *sizes, over=items, work=power.numel() // 2)
    return power


@lru_cache(16)
def _fft_tables(size: int) -> tuple[Tensor, Tensor]:
    """The cosine and sine of each root of unity in half a turn, and where each pair of samples is first put."""
    angles = torch.arange(size // 2 + 1, dtype=torch.float64, device="cpu") * (-2 * math.pi / size)
    places = [int(f"{at:0{size.bit_length() - 2}b}"[::-1], 2) for at in range(size // 2)]
    return torch.stack([angles.cos(), angles.sin()], 1).float(), torch.tensor(places, device="cpu")


def _power(
    waveforms: Array, window: Array, roots: Array, places: Integers, power: Array,
    samples: Index, frames: Index, hop: Index, length: Index, half: Index, stages: Index, start: Index, stop: Index,
) -> None:  # fmt: skip
    """Even and odd samples are the parts of complex numbers, which halves the transform."""
    values, pairs, total = allocate_columns(2 * half), Buffer.allocate(2 * half), Buffer.allocate(1)

    def turned(real: Vector, imaginary: Vector, root: Index) -> tuple[Vector, Vector]:
        cosine, sine = roots[2 * root], roots[2 * root + 1]
        return fma(real, cosine, -(imaginary * sine)), fma(real, sine, imaginary * cosine)

    def transform() -> None:
        for stage in loop(0, stages):
            distance = 1 << stage
            for offset in loop(0, distance):
                root = offset * (1 << (stages - stage))
                for low in loop(2 * offset, 2 * half, 4 * distance):
                    high = low + 2 * distance
                    for part, change in enumerate(turned(pairs[high], pairs[high + 1], root)):
                        pairs[low + part], pairs[high + part] = pairs[low + part] + change, pairs[low + part] - change

    for item in loop(start, stop):
        for first, rows in vectors(0, frames):
            read_columns(values, waveforms + (item * samples + first * hop), hop, rows, length)
            total[0] = 0.0
            for at in loop(0, length):
                total[0] += values[at]
            mean = total[0] / Vector.of(length)
            for at in loop(0, length):
                pairs[2 * places[at // 2] + (at - at // 2 * 2)] = (values[at] - mean) * window[at]
            for at in loop(length, 2 * half):
                pairs[2 * places[at // 2] + (at - at // 2 * 2)] = 0.0
            transform()
            for k in loop(0, half + 1):
                own, mirror = (pairs + 2 * Index.choose(at < half, at, 0) for at in (k, half - k))
                real, imaginary = turned(own[1] + mirror[1], mirror[0] - own[0], k)
                real, imaginary = real + (own[0] + mirror[0]), imaginary + (own[1] - mirror[1])
                values[k] = 0.25 * fma(real, real, imaginary * imaginary)
            write_columns(values, power + (item * frames + first) * (half + 1), half + 1, rows, half + 1)


def log_filtered(power: Tensor, filters: Tensor) -> Tensor:
    bins, channels = filters.shape
    require(power.dim() and power.shape[-1] >= bins)
    found, rows = power.new_empty(*power.shape[:-1], channels), power.numel() // power.shape[-1]
    launch(_log_filtered, power, filters, found, power.shape[-1], bins, channels, over=rows)
    return found


def _log_filtered(
    power: Array, filters: Array, found: Array, stride: Index, bins: Index, channels: Index, *span: Index
) -> None:
    given, logs, bank = allocate_columns(bins), allocate_columns(channels), FilterBank(filters, bins, channels)
    for first, rows in vectors(*span):
        read_columns(given, power + first * stride, stride, rows, bins)
        for channel, energy in bank.apply(given):
            logs[channel] = where(energy < math.inf, log(energy + TINY), energy)
        write_columns(logs, found + first * channels, channels, rows, channels)


class FilterBank:
    """Each filter is applied to its own few bins alone."""

    def __init__(self, filters: Array, bins: Index, channels: Index) -> None:
        self._filters, self._channels, self._total = filters, channels, Buffer.allocate(1)
        self.widths, self._lows, self._highs = spans_of(filters, bins, channels)

    def weights(self, channel: Index) -> Iterator[tuple[Index, Vector]]:
        for at in loop(self._lows[channel].to_index(), self._highs[channel].to_index()):
            yield at, self._filters[at * self._channels + channel]

    def apply(self, values: Buffer) -> Iterator[tuple[Index, Vector]]:
        for channel in loop(0, self._channels):
            self._total[0] = 0.0
            for at, weight in self.weights(channel):
                self._total[0] = fma(values[at], weight, self._total[0])
            yield channel, self._total[0]
