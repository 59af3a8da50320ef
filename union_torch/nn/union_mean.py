"""A mean of predictions or embeddings that an unknown few of them cannot spoil."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from union_torch.functional._checks import can_inspect, check_rows, compute_dtype
from union_torch.nn._streams import check_mask, place_classes, stack_streams

_LEAST_TOLERANCE, _STEEPNESS = 1.5, 3

Variance = Tensor | Sequence[Tensor | float]


class Restored(NamedTuple):
    """What ``with_trust`` gives for :class:`UnionMean` and :class:`StreamRepair`.

    Attributes:
        values: The layer's output.
        trust: How far it trusted each stream, from 0 to 1, ``(..., streams)``.
        state: For the next chunk, if the layer is causal.
    """

    values: Tensor
    trust: Tensor
    state: tuple[Tensor, ...] = ()


class UnionMean(nn.Module):
    """The mean of the streams that agree: ``(..., D, streams)``, or a list of ``(..., D)``, to ``(..., D)``.

    Each stream is judged by how far it must reach to gather a majority. Those that reach about as far as the best
    count fully, so clean streams give their plain mean, and the others fade. More than half must be clean. Rows are
    never mixed, and a stream with a NaN or an infinity is absent from that row.

    Args:
        dim: The axis of a tensor's streams.
        class_dim: The axis of the vectors, as in :class:`UnionLayer`. Each place in a map is then judged alone.
    """

    def __init__(self, *, dim: int = -1, class_dim: int | None = None) -> None:
        super().__init__()
        self.dim, self.class_dim = dim, class_dim

    def forward(
        self,
        streams: Tensor | Sequence[Tensor],
        mask: Tensor | None = None,
        variance: Variance | None = None,
        lengths: Tensor | None = None,
    ) -> Tensor:
        """The mean, which is zero where no stream is present.

        Args:
            streams: The vectors.
            mask: False for the streams that are known to be absent, ``(..., streams)``.
            variance: That of each stream's error when it is clean, which then weights the mean. A list has a number
                or a tensor for each stream. A tensor is ``(..., streams)``, or has the axes of the streams' tensor.
            lengths: Unused, as rows are never mixed.
        """
        return self.with_trust(streams, mask, variance=variance).values

    def with_trust(
        self,
        streams: Tensor | Sequence[Tensor],
        mask: Tensor | None = None,
        *,
        variance: Variance | None = None,
        lengths: Tensor | None = None,
    ) -> Restored:
        """The mean, and the share of its full weight that each stream kept."""
        values, class_dim = stack_streams(streams, self.dim, self.class_dim)
        values = values.to(compute_dtype(streams=values))
        present = values.isfinite().all(-2)
        if mask is not None:
            check_mask(mask, values.shape[:-2], values.shape[-1])
            present = present & mask
        variances = None
        if variance is not None:
            variances = self._variances(variance, streams, values)
            present = present & variances.isfinite().all(-2)
            variances = torch.where(present[..., None, :], variances, 1)
            if can_inspect(variances) and (variances <= 0).any():
                raise ValueError(f"variance must be positive, but holds {variances.min().item():g}")
        values = torch.where(present[..., None, :], values, 0)
        trust = _trust(values, variances, present)
        weights = trust[..., None, :]
        if variances is not None:
            # Doubt adds a typical variance, so that a wrong stream gains nothing by claiming to be precise.
            typical = (variances.log() * weights).sum(-1, keepdim=True) / _total(weights)
            weights = weights / (weights * variances + (1 - weights) * variances.maximum(typical.exp()))
        return Restored(place_classes((values * (weights / _total(weights))).sum(-1), class_dim), trust)

    def _variances(self, variance: Variance, streams: Tensor | Sequence[Tensor], values: Tensor) -> Tensor:
        """In a form that broadcasts to the values."""
        if isinstance(variance, Tensor):
            if variance.dim() < values.dim():
                check_rows("variance", variance, values.shape[:-2], values.shape[-1])
                return torch.atleast_1d(variance)[..., None, :].to(values.dtype)
            variances = stack_streams(variance, self.dim, self.class_dim).values
        else:
            own = [part if isinstance(part, Tensor) else values.new_full((), part) for part in variance]
            shapes = [tuple(part.shape) for part in own]
            if len(own) != values.shape[-1] or any(len(shape) not in (0, values.dim() - 1) for shape in shapes):
                raise ValueError(
                    f"a list of variances needs a number, or a tensor with a stream's {values.dim() - 1} axes, for "
                    f"each of the {values.shape[-1]} streams, not {shapes}"
                )
            own = list(torch.broadcast_tensors(*own, values.new_zeros([1] * (values.dim() - 1))))[:-1]
            listed = not isinstance(streams, Tensor)
            dim = -1 if listed else self.dim
            variances = stack_streams(own if listed else torch.stack(own, dim), dim, self.class_dim).values
        if variances.dim() != values.dim() or any(
            size not in (1, full) for size, full in zip(variances.shape, values.shape, strict=True)
        ):
            raise ValueError(f"variance is {tuple(variances.shape)}, which does not fit {tuple(values.shape)}")
        return variances.to(values.dtype)


def _trust(values: Tensor, variances: Tensor | None, present: Tensor) -> Tensor:
    size, streams = values.shape[-2:]
    limits = torch.finfo(values.dtype)
    distances = []
    for stream in range(streams):
        gaps = values - values[..., stream, None]
        if variances is not None:
            gaps = gaps * (variances + variances[..., stream, None]).rsqrt()
        distances.append(gaps.clamp(-(limits.max**0.4), limits.max**0.4).square().mean(-2))
    nearest = torch.stack(distances, -2).masked_fill(~present[..., None, :], limits.max).sort(-1).values
    majority = (present.sum(-1) // 2)[..., None, None].expand(*nearest.shape[:-1], 1)
    # Streams that agree as well as their variances promise are all clean.
    reach = nearest.gather(-1, majority)[..., 0].clamp_min(limits.tiny**0.5 if variances is None else 1).log()
    best = reach.masked_fill(~present, math.log(limits.max)).amin(-1, keepdim=True)
    # The fewer the dimensions, the more the distances between clean streams differ by chance.
    chance = 3 / size**0.5 + 1 / size**2 if variances is None else math.log(1 + 1.5 / size**0.5)
    tolerance = max(chance, math.log(_LEAST_TOLERANCE))
    return (_STEEPNESS * (best + tolerance - reach)).clamp_max(0).exp() * present


def _total(weights: Tensor) -> Tensor:
    total = weights.sum(-1, keepdim=True)
    return torch.where(total > 0, total, 1)
