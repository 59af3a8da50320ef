"""The union inside each Gaussian of a mixture."""

from collections.abc import Sequence

import torch
from torch import Tensor

from union_torch.kernels.log_union.reference import log_union
from union_torch.kernels.logspace import logsumexp

_CHUNK_ELEMENTS = 1 << 23


def sum_streams(values: Tensor, streams: Sequence[int]) -> Tensor:
    """Add up the dimensions of each stream: ``(..., D) -> (..., N)``."""
    if all(size == streams[0] for size in streams):
        return values.unflatten(-1, (len(streams), streams[0])).sum(-1)
    return torch.stack([part.sum(-1) for part in values.split(list(streams), -1)], -1)


def gmm_union(features: Tensor, table: Tensor, offsets: Tensor | None, streams: list[int], max_order: int) -> Tensor:
    size = features.shape[-1]
    means, factors, normalisers, log_weights = table[:, None].split([size, size, len(streams), 1], -1)

    def score(frames: slice) -> Tensor:
        scores = normalisers + sum_streams(factors * (features[:, frames, None, None] - means).square(), streams)
        if offsets is not None:
            scores = scores - offsets[:, frames, None, None]
        return logsumexp(log_weights + log_union(scores, max_order), -2)

    if torch.compiler.is_compiling():  # A loop over chunks would tie the compiled graph to one length.
        return score(slice(None))
    step = max(1, _CHUNK_ELEMENTS // max(1, means.numel()))
    return torch.cat([score(slice(start, start + step)) for start in range(0, max(1, features.shape[1]), step)], 1)
