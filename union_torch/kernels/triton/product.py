"""Order 0 in float32, and its gradient for the table, which is all of EM. Both are matrix products.

The square is expanded around the mean of the 16 Gaussians of a tile, which are of one class, so large means do not
cancel. No size is a constant, so each kernel is compiled once for all models.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from union_torch.kernels.triton import tiles
from union_torch.kernels.triton.gaussians import frames_of, mix
from union_torch.kernels.triton.launch import launch
from union_torch.kernels.triton.recursion import NEVER, ratio

_ROWS, _DIMS = tl.constexpr(16), tl.constexpr(16)
_PROGRAMS, _MAX_PARTS = 1024, 64  # A sum with too few programs to fill a GPU is cut into parts, toward so many.
_SIZES = ["frames", "classes", "gaussians", "size", "streams"]


def forward(features: Tensor, table: Tensor, streams: int, union: Tensor) -> None:
    (batch, frames, size), (classes, gaussians), settings = features.shape, table.shape[1:3], _constants(features)
    programs = batch * triton.cdiv(frames, settings["BLOCK"]) * classes
    launch(_product, programs, features, table, union, frames, classes, gaussians, size, streams, **settings)


def backward(grad: Tensor, union: Tensor, features: Tensor, table: Tensor, streams: int, grad_table: Tensor) -> None:
    (batch, frames, size), (classes, gaussians), settings = features.shape, table.shape[1:3], _constants(features)
    programs = batch * classes * triton.cdiv(gaussians, _ROWS.value) * triton.cdiv(size, _DIMS.value)
    parts = max(1, min(_PROGRAMS // programs, frames // settings["BLOCK"], _MAX_PARTS))
    sums, sizes = table.new_empty(*table.shape[:3], parts, 2 * size + 1), (frames, classes, gaussians, size, streams)
    launch(_product_statistics, programs * parts, features, table, union, grad, sums, *sizes, parts, **settings)
    sums = sums.sum(3)
    grad_table[..., : 2 * size], grad_table[..., 2 * size :] = sums[..., :-1], sums[..., -1:]


def _constants(features: Tensor) -> dict[str, Any]:
    """Three products in TF32 have the precision of one in float32."""
    block = tiles.size("product", features.device)
    return {"BLOCK": block, "warps": max(4, block // 8), "PRECISION": "ieee" if torch.version.hip else "tf32x3"}


@triton.jit
def _rows(table, model, first, gaussians, size, streams):
    """A tile's rows, which of them have any weight, and the sum of each one's normalisers and log-weight."""
    g = first + tl.arange(0, _ROWS)
    rows = table + (model * gaussians + g) * (2 * size + streams + 1)
    constant = tl.load(rows + 2 * size + streams, g < gaussians, NEVER)
    live = constant != NEVER
    for n in range(streams):
        constant += tl.load(rows + 2 * size + n, live, 0.0)
    return rows, live, constant


@triton.jit
def _columns(rows, live, d, size):
    """The centre ``(dims,)``, and the means around it and the factors, each ``(dims, rows)``."""
    mask = (d < size)[:, None] & live[None, :]
    means = tl.load(rows[None, :] + d[:, None], mask, 0.0)
    centre = tl.sum(means, 1) / tl.maximum(tl.sum(live.to(tl.float32)), 1.0)
    return centre, means - centre[:, None], tl.load(rows[None, :] + size + d[:, None], mask, 0.0)


@triton.jit
def _centred(features, frame, d, size, centre):
    return tl.load(features + frame[:, None] * size + d[None, :], (d < size)[None, :], 0.0) - centre[None, :]


@triton.jit
def _scores(features, frame, rows, live, constant, size, BLOCK: tl.constexpr, PRECISION: tl.constexpr):
    scores = tl.zeros((BLOCK, _ROWS), tl.float32)
    for low in range(0, size, _DIMS):
        d = low + tl.arange(0, _DIMS)
        centre, means, factors = _columns(rows, live, d, size)
        values = _centred(features, frame, d, size, centre)
        scores = tl.dot(values * values, factors, scores, input_precision=PRECISION)
        scores = tl.dot(values, -2 * factors * means, scores, input_precision=PRECISION)
        constant += tl.sum(factors * means * means, 0)
    return tl.where(live[None, :], scores + constant[None, :], NEVER)


@triton.jit(do_not_specialize=_SIZES)
def _product(
    features, table, union, frames, classes, gaussians, size, streams, BLOCK: tl.constexpr, PRECISION: tl.constexpr
):
    program = tl.program_id(0).to(tl.int64)
    item, frame, present = frames_of(program // classes, frames, BLOCK)
    k, total = program % classes, tl.zeros((BLOCK,), tl.float32)
    peak, checksum = total + NEVER, total
    for first in range(0, gaussians, _ROWS):
        rows, live, constant = _rows(table, item * classes + k, first, gaussians, size, streams)
        if tl.max(live.to(tl.int32)) > 0:
            scores = _scores(features, frame, rows, live, constant, size, BLOCK, PRECISION)
            top = tl.max(scores, 1)
            peak, old, new = mix(peak, top)
            total, checksum = total * old + tl.sum(ratio(scores - top[:, None]), 1) * new, checksum + tl.sum(scores, 1)
    tl.store(union + frame * classes + k, tl.where(checksum == checksum, peak + tl.log(total), checksum), present)


@triton.jit(do_not_specialize=[*_SIZES, "parts"])
def _product_statistics(
    features, table, union, grad, sums, frames, classes, gaussians, size, streams, parts,
    BLOCK: tl.constexpr, PRECISION: tl.constexpr,
):  # fmt: skip
    """A program has a tile of Gaussians and of dimensions, and every ``parts``-th block of frames."""
    program, across, down = tl.program_id(0).to(tl.int64), tl.cdiv(size, _DIMS), tl.cdiv(gaussians, _ROWS)
    part, low = program % parts, program // parts % across * _DIMS
    first, model = program // parts // across % down * _ROWS, program // parts // across // down
    rows, live, constant = _rows(table, model, first, gaussians, size, streams)
    d, g, blocks = low + tl.arange(0, _DIMS), first + tl.arange(0, _ROWS), tl.cdiv(frames, BLOCK)
    centre, means, factors = _columns(rows, live, d, size)
    counts, linear, square = tl.zeros_like(constant), tl.zeros_like(means), tl.zeros_like(means)
    for block in range(part, blocks, parts):
        _, frame, present = frames_of(model // classes * blocks + block, frames, BLOCK)
        result = frame * classes + model % classes
        weights = tl.load(grad + result, present, 0.0)
        if tl.sum(tl.abs(weights)) != 0:  # Under an HMM, most classes have no gradient in most frames.
            scores = _scores(features, frame, rows, live, constant, size, BLOCK, PRECISION)
            shares = weights[:, None] * ratio(scores - tl.load(union + result)[:, None])
            values = tl.trans(_centred(features, frame, d, size, centre))
            linear = tl.dot(values, shares, linear, input_precision=PRECISION)
            square = tl.dot(values * values, shares, square, input_precision=PRECISION)
            counts += tl.sum(shares, 0)
    deviations = linear - means * counts[None, :]
    sums += ((model * gaussians + g) * parts + part) * (2 * size + 1)
    mask = (d < size)[:, None] & (g < gaussians)[None, :]
    tl.store(sums[None, :] + d[:, None], -2 * factors * deviations, mask)
    tl.store(sums[None, :] + size + d[:, None], square - means * (linear + deviations), mask)
    tl.store(sums + 2 * size, counts, (g < gaussians) & (low == 0))
