"""A mean of predictions or embeddings that an unknown few of them cannot spoil."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from union_torch.functional._checks import can_inspect, check_rows, compute_dtype, surely_finite
from union_torch.functional.features import project
from union_torch.nn._streams import check_mask, place_classes, stack_streams
from union_torch.nn.evidence import both
from union_torch.nn.union_layer import Restored

# A stream counts fully while its mean squared reach is within this multiple of the best.
_LEAST_TOLERANCE = 1.5
_MOST_TOLERANCE = 4.0
# The power by which its weight falls beyond that. One number says too little of a stream for a sharp cut.
_STEEPNESS = 3.0
_STEEPNESS_FOR_A_NUMBER = 1.25

Variance = Tensor | Sequence[Tensor | float]


class _OddValues(NamedTuple):
    """What the values ``(..., D, streams)`` hold that is not finite.

    Attributes:
        present: The streams that are left, ``(..., streams)``.
        impossible: Where a value is ``-inf``.
        unknown: Where the mean is NaN, ``(..., D)``: no stream has a value there, or each lacks some other.
    """

    present: Tensor
    impossible: Tensor
    unknown: Tensor

    @staticmethod
    def of(values: Tensor, mask: Tensor | None) -> "_OddValues":
        known = values < math.inf
        known = known if mask is None else known & mask[..., None, :]
        somewhere = known.any(-1)
        present = (known | ~somewhere[..., None]).all(-2) & known.any(-2)
        usable = somewhere & present.any(-1, keepdim=True)
        return _OddValues(present, values == -math.inf, ~usable & somewhere.any(-1, keepdim=True))

    def put_back(self, mean: Tensor, trust: Tensor) -> Tensor:
        impossible = (self.impossible & (trust > 0)[..., None, :]).any(-1)
        return mean.masked_fill(impossible, -math.inf).masked_fill(self.unknown, math.nan)


class UnionMean(nn.Module):
    """The mean of the streams that agree: ``(..., D, streams)``, or a list of ``(..., D)``, to ``(..., D)``.

    Each stream is judged by how far it must reach to gather a majority. Those that reach about as far as the best
    count fully, so clean streams give their plain mean, and the others fade. More than half must be clean. Rows are
    never mixed.

    A stream with a NaN or ``+inf`` is absent from that row, unless all the streams have it in the same place. ``-inf``
    is exact, as in log-probabilities: streams that share it agree, and one that has it alone is outvoted.

    Args:
        dim: The axis of a tensor's streams.
        class_dim: The axis of the vectors, as in ``UnionLayer``. Each place in a map is then judged alone. A list
            of tensors with one axis needs it, since those could as well be batches of numbers.
    """

    def __init__(self, *, dim: int = -1, class_dim: int | None = None) -> None:
        super().__init__()
        self.dim = dim
        self.class_dim = class_dim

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
        if not isinstance(streams, Tensor) and values.dim() == 2 and self.class_dim is None:
            raise ValueError(
                f"each stream is ({len(values)},), which may be one vector or a batch of numbers; for a batch, give "
                "each as stream[:, None], and for one vector, make the layer with class_dim=0"
            )
        values = values.to(compute_dtype(streams=values))
        if mask is not None:
            check_mask(mask, values.shape[:-2], values.shape[-1])
        odd = None if surely_finite(values) else _OddValues.of(values, mask)
        present = torch.ones_like(values[..., 0, :], dtype=torch.bool) if odd is None else odd.present
        present = both(mask, present)
        variances = None
        if variance is not None:
            variances = self._variances(variance, streams, values)
            present = present & variances.isfinite().all(-2)
            variances = torch.where(present[..., None, :], variances, 1)
            if can_inspect(variances) and (variances <= 0).any():
                raise ValueError(f"variance must be positive, but holds {variances.min().item():g}")
        if odd is not None:
            values = torch.where(values.isfinite(), values, 0)
        if odd is not None or mask is not None or variances is not None:
            values = torch.where(present[..., None, :], values, 0)
        trust = _trust(values, variances, present, None if odd is None else odd.impossible)
        weights = trust[..., None, :]
        if variances is not None:
            # Doubt adds a typical variance, so that a wrong stream gains nothing by claiming to be precise.
            typical = (variances.log() * weights).sum(-1, keepdim=True) / _total(weights)
            weights = weights / (weights * variances + (1 - weights) * variances.maximum(typical.exp()))
        mean = (values * (weights / _total(weights))).sum(-1)
        return Restored(place_classes(mean if odd is None else odd.put_back(mean, trust), class_dim), trust)

    def _variances(self, variance: Variance, streams: Tensor | Sequence[Tensor], values: Tensor) -> Tensor:
        """In a form that broadcasts to the values."""
        if isinstance(variance, Tensor):
            if variance.dim() < values.dim():
                check_rows("variance", variance, values.shape[:-2], values.shape[-1])
                return torch.atleast_1d(variance)[..., None, :].to(values.dtype)
            variances = stack_streams(variance, self.dim, self.class_dim).values
        else:
            by_stream = [part if isinstance(part, Tensor) else values.new_full((), part) for part in variance]
            shapes = [tuple(part.shape) for part in by_stream]
            if len(by_stream) != values.shape[-1] or any(len(shape) not in (0, values.dim() - 1) for shape in shapes):
                raise ValueError(
                    f"a list of variances needs a number, or a tensor with a stream's {values.dim() - 1} axes, for "
                    f"each of the {values.shape[-1]} streams, not {shapes}"
                )
            by_stream = list(torch.broadcast_tensors(*by_stream, values.new_zeros([1] * (values.dim() - 1))))[:-1]
            listed = not isinstance(streams, Tensor)
            dim = -1 if listed else self.dim
            variances = stack_streams(by_stream if listed else torch.stack(by_stream, dim), dim, self.class_dim).values
        if variances.dim() != values.dim() or any(
            size not in (1, full) for size, full in zip(variances.shape, values.shape, strict=True)
        ):
            raise ValueError(f"variance is {tuple(variances.shape)}, which does not fit {tuple(values.shape)}")
        return variances.to(values.dtype)


def _trust(values: Tensor, variances: Tensor | None, present: Tensor, impossible: Tensor | None) -> Tensor:
    size = values.shape[-2]
    limits = torch.finfo(values.dtype)
    if variances is None:
        values = values / _unit(values, present)
    nearest = _distances(values, variances, impossible).masked_fill(~present[..., None, :], limits.max).sort(-1).values
    majority = (present.sum(-1) // 2)[..., None, None].expand(*nearest.shape[:-1], 1)
    # Streams that agree as well as their variances promise are all clean.
    reach = nearest.gather(-1, majority)[..., 0].clamp_min(limits.tiny**0.5 if variances is None else 1).log()
    best = reach.masked_fill(~present, math.log(limits.max)).amin(-1, keepdim=True)
    # The fewer the dimensions, the more the distances between clean streams differ by chance.
    chance = 3 / size**0.5 + 1 / size**2 if variances is None else math.log(1 + 1.5 / size**0.5)
    tolerance = min(max(chance, math.log(_LEAST_TOLERANCE)), math.log(_MOST_TOLERANCE))
    steepness = min(_STEEPNESS, _STEEPNESS_FOR_A_NUMBER * size) if variances is None else _STEEPNESS
    log_trust = (steepness * (best + tolerance - reach)).clamp_max(0)
    # The least weight on a wild enough value would still move the mean.
    return log_trust.exp() * (present & (log_trust > 2 * math.log(limits.eps)))


def _unit(values: Tensor, present: Tensor) -> Tensor:
    """The size of the middle stream, in which no square overflows or vanishes. If that is zero, the largest's."""
    sizes = values.detach().abs().amax(-2).sort(-1, descending=True).values
    middle = sizes.gather(-1, (present.sum(-1, keepdim=True) // 2).expand(*sizes.shape[:-1], 1))
    return torch.where(middle > 0, middle, sizes[..., :1]).clamp_min(torch.finfo(values.dtype).tiny)[..., None]


def _distances(values: Tensor, variances: Tensor | None, impossible: Tensor | None) -> Tensor:
    """The mean squared distance between each two streams, ``(..., streams, streams)``."""
    farthest = torch.finfo(values.dtype).max ** 0.4
    values = values if variances is not None else values.clamp(-farthest, farthest)
    distances = []
    for stream in range(values.shape[-1]):
        gaps = values - values[..., stream, None]
        if variances is not None:
            gaps = (gaps * (variances + variances[..., stream, None]).rsqrt()).clamp(-farthest, farthest)
        distances.append((gaps * gaps).sum(-2))
    found = torch.stack(distances, -2) / values.shape[-2]
    if impossible is None:
        return found
    marks = impossible.to(values.dtype)
    lone = project(
        marks.transpose(-1, -2), 1 - marks
    )  # The places in which the first of two is -inf and the second is not.
    return found + (lone + lone.transpose(-1, -2)) * (farthest**2 / values.shape[-2])


def _total(weights: Tensor) -> Tensor:
    total = weights.sum(-1, keepdim=True)
    return torch.where(total > 0, total, 1)
