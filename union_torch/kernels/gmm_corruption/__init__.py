"""The share of a union's sum, over all the subsets and classes, that comes from the subsets without each stream.

That is the probability that the stream is corrupt, from even odds.
It takes the arguments of ``gmm_marginal`` for one Gaussian a class, and gives ``(batch, frames, N)``, which is NaN
where the stream is. It has no backward pass. Its reference is ``functional.reliability.corrupt_shares``.
"""

from typing import Any

from torch import Tensor
from torch.library import register_fake

from union_torch.kernels.backends import contiguous, implementation, operator

REACH = 60.0  # No log-ratio counts for more.


@operator
def gmm_corruption(
    features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, streams: list[int], backend: str
) -> Tensor:
    shares = _empty_shares(features, means, rest, offsets)
    if shares.numel():
        implementation("gmm_corruption", backend).forward(
            *contiguous(features, means, rest, offsets), tuple(streams), shares
        )
    return shares


def _empty_shares(features: Tensor, means: Tensor, rest: Tensor, offsets: Tensor, *_: Any) -> Tensor:
    return offsets.new_empty(offsets.shape)


register_fake(gmm_corruption, _empty_shares)
