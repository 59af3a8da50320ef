"""The fused ``max_union`` operator: how well each component of a clean prior explains frames that noise may cover.

It takes ``values (frames, channels)``, the prior probability ``covered (frames, channels)`` that something louder hides
each, and the ``means`` and inverse scales ``slopes (components, channels)`` of logistic densities. It gives
``(frames, components)``. It serves to choose components, so it has no backward pass.
"""

from torch import Tensor
from torch.library import register_fake

from union_torch.kernels.backends import implementation, operator


@operator
def max_union(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, backend: str) -> Tensor:
    scores = _empty_scores(values, covered, means, slopes, backend)
    if scores.numel():
        inputs = (tensor.contiguous() for tensor in (values, covered, means, slopes))
        implementation("max_union", backend).forward(*inputs, scores)
    return scores


def _empty_scores(values: Tensor, covered: Tensor, means: Tensor, slopes: Tensor, backend: str) -> Tensor:
    return values.new_empty(values.shape[0], means.shape[0])


register_fake(max_union, _empty_scores)
