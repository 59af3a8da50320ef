"""Small steps around the union: the default compensation, the adaptive scorer, and the confidence."""

import math
from typing import Any

import torch
from torch import Tensor

from union_torch.kernels.cpu.elementary import exp, log
from union_torch.kernels.cpu.matrices import (
    allocate_columns,
    load,
    read_columns,
    row_mean,
    store,
    write_columns,
)
from union_torch.kernels.cpu.vector import (
    Array,
    Buffer,
    Index,
    Vector,
    across_lanes,
    fma,
    loop,
    maximum,
    minimum,
    vectors,
    where,
)
from union_torch.kernels.shortcuts import require
from union_torch.kernels.shortcuts.launch import Flags, Integers, launch


def reliability(shares: Tensor, lengths: Tensor | None, prior_frames: int, least: float) -> Tensor:
    require(shares.dim() == 3 and isinstance(lengths, Tensor) and lengths.shape == shares.shape[:1])
    batch, frames, streams = shares.shape
    found = shares.new_empty(batch, 1, streams)
    launch(_reliability, shares, lengths, found, float(prior_frames), least, frames, streams, over=batch)
    return found


def _reliability(
    shares: Array,
    lengths: Integers,
    found: Array,
    prior: Vector,
    least: Vector,
    frames: Index,
    streams: Index,
    *items: Index,
) -> None:
    sums = Buffer.allocate(2)
    for item in loop(*items):
        for first, count in vectors(0, streams):
            sums[0], sums[1] = prior / 2.0, prior
            for row in loop(item * frames, item * frames + lengths[item].at_most(frames)):
                share = load(shares + (row * streams + first), count)
                sums[0], sums[1] = (
                    sums[0] + where(share.is_nan(), 0.0, share),
                    sums[1] + where(share.is_nan(), 0.0, 1.0),
                )
            store(found + (item * streams + first), count, -_logit(sums[0] / sums[1], least))


def _logit(share: Vector, least: Vector) -> Vector:
    share = minimum(maximum(share, least), 1.0 - least)
    return log(share / (1.0 - share))


def with_filler(scores: Tensor, silence_states: int, share: float) -> Tensor:
    require(scores.dim() and 0 < silence_states <= scores.shape[-1] and share)
    found, classes = scores.clone(memory_format=torch.contiguous_format), scores.shape[-1]
    launch(_with_filler, found, float(share), silence_states, classes, over=found.numel() // classes)
    return found


def _with_filler(scores: Array, share: Vector, silent: Index, classes: Index, *rows: Index) -> None:
    best = Buffer.allocate(1)
    for row in loop(*rows):
        own, best[0] = scores + row * classes, -math.inf
        for first, count in vectors(0, classes):
            best[0] = maximum(load(own + first, count, -math.inf), best[0])
        filler = fma(1.0 - share, row_mean(own, classes), share * across_lanes(best[0], maximum))
        for k in loop(classes - silent, classes):
            own.put(k, maximum(own[k], filler))


def masked(
    log_mel: Tensor,
    steady: Tensor,
    log_odds: Tensor,
    heard: Tensor,
    stream_channels: Tensor,
    constants: Any,
    least: float,
) -> tuple[Tensor, Tensor]:
    require(log_mel.dim() == 3 and log_odds.shape == log_mel.shape)
    (batch, frames, channels), streams = log_mel.shape, stream_channels.shape[0]
    require(
        (steady.shape, heard.shape, stream_channels.shape) == ((batch, 1, channels), (channels,), (streams, channels))
    )
    quieter, trust = log_mel.new_empty(log_mel.shape), log_mel.new_empty(batch, frames, streams)
    settings = map(float, (constants.mask_margin, constants.mask_strength, constants.mask_trust, least))
    launch(
        _masked,
        log_mel,
        steady,
        log_odds,
        heard,
        stream_channels,
        quieter,
        trust,
        *settings,
        frames,
        channels,
        streams,
        over=batch,
    )
    return quieter, trust


def _masked(
    log_mel: Array, steady: Array, log_odds: Array, heard: Flags, shares: Array, quieter: Array, trust: Array,
    margin: Vector, strength: Vector, weight: Vector, least: Vector, frames: Index, channels: Index, streams: Index,
    *items: Index,
) -> None:  # fmt: skip
    """The frames lie along the vector."""
    levels, odds, sums = allocate_columns(channels), allocate_columns(channels), allocate_columns(streams)
    for item in loop(*items):
        for first, rows in vectors(item * frames, (item + 1) * frames):
            read_columns(levels, log_mel + first * channels, channels, rows, channels)
            read_columns(odds, log_odds + first * channels, channels, rows, channels)
            sums.fill(streams, 0.0)
            for channel in loop(0, channels):
                known = exp(minimum(steady[item * channels + channel] - levels[channel], 20.0))
                noise = where(heard.is_set(channel), 1.0 / (1.0 + exp(minimum(odds[channel], 80.0))), known)
                explained = maximum(1.0 - maximum(fma(-margin, known, noise), 0.0), least)
                levels[channel] = fma(strength, log(explained), levels[channel])
                for n in loop(0, streams):
                    sums[n] = fma(explained, shares[n * channels + channel], sums[n])
            for n in loop(0, streams):
                sums[n] = weight * _logit(sums[n], least)
            write_columns(levels, quieter + first * channels, channels, rows, channels)
            write_columns(sums, trust + first * streams, streams, rows, streams)


def misfits(scores: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    require(scores.dim() == 3 and classes.dim() == 3 and classes.shape[::2] == scores.shape[:2])
    found, leads = scores.new_empty(classes.shape), scores.new_empty(scores.shape[:2])
    launch(_misfits, scores, classes, found, leads, *classes.shape[1:], scores.shape[2], over=leads.numel())
    return found, leads


def _misfits(
    scores: Array, classes: Integers, found: Array, leads: Array, paths: Index, frames: Index, size: Index, *span: Index
) -> None:
    best, total, possible = (Buffer.allocate(1) for _ in range(3))
    for row in loop(*span):
        best[0], total[0], possible[0] = -math.inf, 0.0, 0.0
        for first, count in vectors(0, size):
            values = load(scores + (row * size + first), count, -math.inf)
            best[0], finite = maximum(values, best[0]), values > -math.inf
            total[0], possible[0] = total[0] + where(finite, values, 0.0), possible[0] + where(finite, 1.0, 0.0)
        peak = across_lanes(best[0], maximum)
        lead = peak - across_lanes(total[0], Vector.__add__) / across_lanes(possible[0], Vector.__add__)
        lead = where(lead.is_nan(), 1e-6, maximum(Vector.of(1e-6), lead))
        store(leads + row, 1, lead)
        for path in loop(0, paths):
            place = row + (row // frames * (paths - 1) + path) * frames
            share = (peak - scores[row * size + classes[place].at_most(size - 1).at_least(0)]) / lead
            store(found + place, 1, where(share.is_nan(), 1.0, minimum(share, 2.0)))
