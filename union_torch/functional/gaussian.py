"""Diagonal Gaussian mixtures over streams of features."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from union_torch.functional._checks import check_order, check_rows, compute_dtype
from union_torch.functional.union import UnionScores, count_present, marginal_results, mark_absent
from union_torch.kernels import backends
from union_torch.kernels import gmm_corruption as corruption
from union_torch.kernels import gmm_marginal as marginal
from union_torch.kernels import gmm_union as kernel
from union_torch.kernels.gmm_union import reference


def gmm_union(
    features: Tensor,
    means: Tensor,
    log_variances: Tensor,
    log_weights: Tensor,
    streams: Sequence[int],
    max_order: int,
    *,
    stream_offsets: Tensor | None = None,
    stream_weights: Tensor | None = None,
    backend: str | None = None,
) -> Tensor:
    """Take the union of the streams inside each Gaussian, then mix the Gaussians of each class.

    Order 0 is the ordinary mixture log-likelihood. The compiled back ends never store a score for each Gaussian.
    To give each item of a batch its own model, give any of the parameters that leading dimension.

    Args:
        features: ``(..., D)``.
        means: ``(classes, gaussians, D)``, or ``(batch, classes, gaussians, D)`` with features ``(batch, ..., D)``.
        log_variances: Shaped like the means.
        log_weights: ``(classes, gaussians)`` or ``(batch, classes, gaussians)``. A Gaussian at ``-inf`` is skipped.
        streams: The sizes of the consecutive streams, which add up to D.
        max_order: The most streams to drop, below their number.
        stream_offsets: Subtracted from each stream's log-likelihood first. Broadcasts to ``(..., streams)``.
        stream_weights: Multiply each stream's log-likelihood before that, ``(streams,)`` or ``(batch, streams)``.
            None may be negative.
        backend: ``"reference"``, ``"cpu"`` or ``"triton"``. The fastest for the device if omitted.

    Returns:
        Log-likelihoods, ``(..., classes, max_order + 1)``.
    """
    streams = [operator.index(size) for size in streams]
    frames, means, rest, offsets = _arrange(
        features, means, log_variances, log_weights, streams, stream_offsets, stream_weights
    )
    max_order = check_order(max_order, len(streams))
    backend = backends.choose(backend, features)
    arguments = frames, kernel.make_table(means, rest), offsets, streams, max_order
    if backend == "reference":
        union = reference.gmm_union(*arguments)
    else:
        union = kernel.gmm_union(*arguments, backend)
    return union.reshape(*features.shape[:-1], means.shape[1], max_order + 1)


def gmm_marginal(
    features: Tensor,
    means: Tensor,
    log_variances: Tensor,
    log_weights: Tensor,
    streams: Sequence[int],
    offsets: Tensor,
    mask: Tensor | None,
    backend: str,
) -> UnionScores:
    """The marginal union of all orders inside each Gaussian, on a compiled back end."""
    streams = [operator.index(size) for size in streams]
    offsets = mark_absent(offsets, mask)
    frames, *tensors = _arrange(features, means, log_variances, log_weights, streams, offsets, None)
    counts = count_present(mask, features, len(streams)).to(frames.dtype).reshape(frames.shape[:2])
    results = marginal.gmm_marginal(frames, *tensors, counts, streams, backend)
    return marginal_results(results, (*features.shape[:-1], means.shape[-3]), mask)


def gmm_corruption(
    features: Tensor, means: Tensor, log_variances: Tensor, streams: Sequence[int], offsets: Tensor, backend: str
) -> Tensor:
    """``corrupt_shares`` under one Gaussian a class, on a compiled back end."""
    streams = list(streams)
    weights = means.new_zeros(means.shape[-3:-1])
    tensors = _arrange(features, means, log_variances, weights, streams, offsets, None)
    return corruption.gmm_corruption(*tensors, streams, backend).view(*features.shape[:-1], len(streams))


def _arrange(
    features: Tensor,
    means: Tensor,
    log_variances: Tensor,
    log_weights: Tensor,
    streams: list[int],
    stream_offsets: Tensor | None,
    stream_weights: Tensor | None,
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Check the arguments, and give them as the operators take them: features, means, other columns, and offsets."""
    dtype = compute_dtype(
        features=features,
        means=means,
        log_variances=log_variances,
        log_weights=log_weights,
        stream_offsets=stream_offsets,
        stream_weights=stream_weights,
    )
    models = _check_shapes(features, means, log_variances, log_weights, stream_weights, streams)
    log_variances = log_variances.to(dtype)
    normalisers = -0.5 * reference.sum_streams(log_variances + math.log(2 * math.pi), streams)
    factors = -0.5 * (-log_variances).exp()
    if stream_weights is not None:
        weights = stream_weights.to(dtype)[..., None, None, :]
        factors = factors * spread_streams(weights, streams)
        normalisers = normalisers * weights
    columns = factors, normalisers, log_weights.to(dtype)[..., None]
    copies = models if any(column.dim() == 4 for column in columns) else 1
    rest = torch.cat([column.expand(copies, -1, -1, -1) for column in columns], -1)

    leading = features.shape[:-1]
    grouped = (models, math.prod(leading if models == 1 else leading[1:]))
    offsets = None
    if stream_offsets is not None:
        shape = (*leading, len(streams))
        pairs = zip(stream_offsets.shape[::-1], shape[::-1], strict=False)
        if stream_offsets.dim() > len(shape) or any(size != 1 and size != full for size, full in pairs):
            raise ValueError(f"stream_offsets has shape {tuple(stream_offsets.shape)}, which does not fit {shape}")
        check_rows("stream_offsets", stream_offsets, leading, len(streams))
        offsets = stream_offsets.to(dtype).expand(shape).reshape(*grouped, len(streams))
    frames = features.to(dtype).reshape(*grouped, features.shape[-1])
    return frames, means.to(dtype).expand(models, -1, -1, -1), rest, offsets


def log_normal(values: Tensor, means: Tensor, log_variances: Tensor) -> Tensor:
    """The Gaussian log-density, element by element."""
    return -0.5 * ((values - means).square() * (-log_variances).exp() + (log_variances + math.log(2 * math.pi)))


def log_student(values: Tensor) -> Tensor:
    """The log-density of Student's t with 3 degrees of freedom, element by element."""
    return math.log(2 / (math.pi * math.sqrt(3))) - 2 * (values.square() / 3).log1p()


def sum_streams(values: Tensor, streams: Sequence[int]) -> Tensor:
    """Add up the dimensions of each stream: ``(..., D) -> (..., streams)``."""
    return reference.sum_streams(values, list(streams))


def spread_streams(values: Tensor, streams: Sequence[int]) -> Tensor:
    """Repeat each stream's value for its dimensions: ``(..., streams) -> (..., D)``."""
    return torch.cat([values[..., n, None].expand(*values.shape[:-1], size) for n, size in enumerate(streams)], -1)


def check_features(features: Tensor, size: int) -> None:
    if features.shape[-1:] != (size,):
        raise ValueError(f"features have shape {tuple(features.shape)}, but the means have {size} dimensions")


def _check_shapes(
    features: Tensor,
    means: Tensor,
    log_variances: Tensor,
    log_weights: Tensor,
    stream_weights: Tensor | None,
    streams: list[int],
) -> int:
    """Return the number of models: the batch size if each item has its own, or else 1."""
    if means.dim() not in (3, 4) or means.shape[-2] == 0:
        raise ValueError(f"means must be (classes, gaussians, D) with one Gaussian or more, not {tuple(means.shape)}")
    shape = tuple(means.shape[-3:])
    check_features(features, shape[-1])
    if not streams or min(streams) < 1 or sum(streams) != shape[-1]:
        raise ValueError(f"streams must be positive sizes that add up to the {shape[-1]} dimensions, not {streams}")
    models = 1
    parameters = (
        ("means", means, shape),
        ("log_variances", log_variances, shape),
        ("log_weights", log_weights, shape[:2]),
        ("stream_weights", stream_weights, (len(streams),)),
    )
    for name, tensor, single in parameters:
        if tensor is None:
            continue
        if features.dim() > 1 and tensor.shape == (features.shape[0], *single):
            models = features.shape[0]
        elif tensor.shape != single:
            raise ValueError(
                f"{name} has shape {tuple(tensor.shape)}; it must be {single}, "
                f"or have one model for each item of the features, which are {tuple(features.shape)}"
            )
    return models
