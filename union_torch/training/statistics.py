"""The two steps of EM for mixtures under an HMM."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from union_torch.decoding import weigh
from union_torch.functional import gmm_union, hmm_forward
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM

_MIN_COUNT = 1e-3  # With fewer frames than this, a state or Gaussian keeps its parameters.
_MIN_TRANSITION = 1e-3
_SPLIT_DEVIATIONS = 0.2
# A model for each utterance has its own overhead, so scoring this many times more classes for all is no dearer.
_MAX_SPARE_CLASSES = 4


class Statistics(nn.Module):
    """Sufficient statistics. They are plain sums, so those of several batches or ranks add up.

    They come from the gradient of the log-likelihood, which the fused kernels give without storing a posterior for
    each Gaussian. They are therefore centred on the current means, which also keeps large means from cancelling.
    """

    counts: Tensor
    mean_gradients: Tensor
    variance_gradients: Tensor
    transitions: Tensor
    log_likelihood: Tensor

    def __init__(self, gmm: DiagonalGMM) -> None:
        super().__init__()
        shapes = {
            "counts": gmm.log_weights.shape,
            "mean_gradients": gmm.means.shape,
            "variance_gradients": gmm.means.shape,
            "transitions": (len(gmm.means), 2),
            "log_likelihood": (),
        }
        for name, shape in shapes.items():
            self.register_buffer(name, gmm.means.new_zeros(shape, dtype=torch.float64), persistent=False)

    def reset(self) -> None:
        for total in self.buffers():
            total.zero_()

    @torch.enable_grad()
    def add(
        self, gmm: DiagonalGMM, log_transitions: Tensor | None, features: Tensor, lengths: Tensor, graphs: Graph
    ) -> None:
        """The E step for a batch. Its cost does not grow with the number of words or speakers."""
        given = {"counts": gmm.log_weights, "mean_gradients": gmm.means, "variance_gradients": gmm.log_variances}
        leaves = {name: parameter.detach().requires_grad_() for name, parameter in given.items()}
        classes, columns = _needed_classes(graphs)
        used = int(gmm.log_weights.isfinite().any(0).nonzero().max()) + 1
        log_weights, means, log_variances = (
            leaf[:, :used].index_select(0, classes.flatten()).unflatten(0, classes.shape) for leaf in leaves.values()
        )
        if log_transitions is not None:
            leaves["transitions"] = log_transitions.detach().requires_grad_()
            graphs = weigh(graphs, leaves["transitions"])
        emissions = gmm_union(features, means, log_variances, log_weights, gmm.streams, 0, backend=gmm.backend)
        total = hmm_forward(emissions[..., 0], replace(graphs, columns=columns), lengths).double().sum()
        for name, gradient in zip(leaves, torch.autograd.grad(total, list(leaves.values())), strict=True):
            getattr(self, name).add_(gradient)
        self.log_likelihood += total.detach()

    @torch.no_grad()
    def update(self, gmm: DiagonalGMM, log_transitions: Tensor | None, variance_floor: Tensor) -> None:
        """The M step, in place."""
        counts, variances = self.counts[..., None], gmm.log_variances.double().exp()
        shift = self.mean_gradients * variances / counts
        spread = (2 * self.variance_gradients / counts + 1) * variances - shift.square()
        seen = counts > _MIN_COUNT
        gmm.means.copy_(torch.where(seen, gmm.means + shift, gmm.means))
        gmm.log_variances.copy_(torch.where(seen, spread.maximum(variance_floor).log(), gmm.log_variances))

        visited = self.counts.sum(1, keepdim=True) > _MIN_COUNT
        log_counts = self.counts.clamp_min(_MIN_COUNT**2).log().masked_fill(gmm.log_weights.isneginf(), -math.inf)
        gmm.log_weights.copy_(torch.where(visited, log_counts.log_softmax(1), gmm.log_weights))
        if log_transitions is not None:
            shares = (self.transitions / self.transitions.sum(1, keepdim=True)).clamp(
                _MIN_TRANSITION, 1 - _MIN_TRANSITION
            )
            log_transitions.copy_(torch.where(visited, shares.log(), log_transitions))


def _needed_classes(graphs: Graph) -> tuple[Tensor, Tensor | None]:
    """The classes to score, for the whole batch if its utterances share most of them or else for each, and the
    graphs' columns among those.
    """
    assert graphs.columns is not None
    shared, columns = graphs.columns.unique(return_inverse=True)
    return (shared, columns) if len(shared) <= _MAX_SPARE_CLASSES * graphs.num_states else (graphs.columns, None)


@torch.no_grad()
def flat_start(gmm: DiagonalGMM, mean: Tensor, variance: Tensor) -> None:
    """Give every class one Gaussian, that of all the data."""
    gmm.means.copy_(mean)
    gmm.log_variances.copy_(variance.log())
    gmm.log_weights.fill_(-math.inf)[:, 0] = 0


@torch.no_grad()
def split_gaussians(gmm: DiagonalGMM, targets: Tensor, generator: torch.Generator) -> None:
    """Split each class's heaviest Gaussian until it has as many as ``targets (classes,)`` says."""
    for new in range(1, gmm.means.shape[1]):
        classes = (gmm.log_weights[:, new].isneginf() & (targets > new)).nonzero()[:, 0]
        old = gmm.log_weights[classes].argmax(1)
        signs = torch.randint(2, (len(classes), gmm.means.shape[2]), generator=generator).to(gmm.means) * 2 - 1
        step = _SPLIT_DEVIATIONS * signs * (gmm.log_variances[classes, old] / 2).exp()
        gmm.log_weights[classes, old] -= math.log(2)
        for parameter in (gmm.means, gmm.log_variances, gmm.log_weights):
            parameter[classes, new] = parameter[classes, old]
        gmm.means[classes, old] -= step
        gmm.means[classes, new] += step
