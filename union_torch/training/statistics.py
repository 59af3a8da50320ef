"""The two steps of EM for mixtures under an HMM."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from union_torch import _distributed
from union_torch.decoding import weigh
from union_torch.functional import hmm_forward
from union_torch.functional.features import frame_mask
from union_torch.functional.gaussian import spread_streams
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM, Mixtures

_MIN_COUNT = 1e-3  # With fewer frames than this, a state or Gaussian keeps its parameters.
_MIN_TRANSITION = 1e-3
_SPLIT_DEVIATIONS = 0.2
# A model for each utterance has its own overhead, so scoring this many times more classes for all is no dearer.
_MAX_SPARE_CLASSES = 4


class Statistics:
    """Sufficient statistics. They are plain sums, so those of several batches or ranks add up.

    They come from the gradient of the log-likelihood, which the fused kernels give without storing a posterior for
    each Gaussian. They are therefore centred on the current means, which also keeps large means from cancelling.

    Attributes:
        counts: Frames of each Gaussian, ``(classes, gaussians, 1)``, or for each stream if it has its own mixture.
    """

    def __init__(self, gmm: DiagonalGMM, log_transitions: Tensor | None = None) -> None:
        self.gmm, self.log_transitions = gmm, log_transitions
        shapes = torch.atleast_3d(gmm.log_weights).shape, gmm.means.shape, gmm.means.shape, (len(gmm.means), 2), ()
        sizes = [math.prod(shape) for shape in shapes]
        self._all = gmm.means.new_zeros(sum(sizes), dtype=torch.float64)
        self.counts, self.mean_gradients, self.variance_gradients, self.transitions, self.log_likelihood = (
            part.view(shape) for part, shape in zip(self._all.split(sizes), shapes, strict=True)
        )
        self._used = int(torch.atleast_3d(gmm.log_weights).isfinite().any(0).nonzero()[:, 0].max()) + 1

    @property
    def frames(self) -> Tensor:
        """Of each class."""
        return self.counts[..., 0].sum(1)

    @property
    def dimension_counts(self) -> Tensor:
        """The counts, in a shape that broadcasts to the means."""
        return self.counts if self.counts.shape[-1] == 1 else spread_streams(self.counts, self.gmm.streams)

    @torch.enable_grad()
    def add(self, features: Tensor, lengths: Tensor, graphs: Graph) -> None:
        """The E step for a batch. Its cost does not grow with the number of words or speakers."""
        gmm, (classes, columns) = self.gmm, _needed_classes(graphs)
        totals = [self.mean_gradients, self.variance_gradients, self.counts]
        leaves = [
            parameter.detach()[classes, : self._used].requires_grad_()
            for parameter in (gmm.means, gmm.log_variances, torch.atleast_3d(gmm.log_weights))
        ]
        emissions = (
            Mixtures(leaves[0], leaves[1], leaves[2], gmm.streams, gmm.backend).evidence(features).union(0)[..., 0]
        )
        if self.log_transitions is not None:
            leaves.append(self.log_transitions.detach().requires_grad_())
            graphs = weigh(graphs, leaves[-1])
        if graphs.num_states == 1 and self.log_transitions is None:  # There is only one path.
            own = emissions if columns is None else emissions.take_along_dim(columns[:, None], -1)
            total = torch.where(frame_mask(lengths, own.shape[1]), own[..., 0], 0).double().sum()
        else:
            total = hmm_forward(emissions, replace(graphs, columns=columns), lengths).double().sum()
        gradients = torch.autograd.grad(total, leaves)
        for sums, gradient in zip(totals, gradients, strict=False):
            sums[:, : self._used].index_add_(0, classes.flatten(), gradient.flatten(0, classes.dim() - 1).double())
        if self.log_transitions is not None:
            self.transitions += gradients[-1]
        self.log_likelihood += total.detach()

    def add_up_ranks(self) -> None:
        _distributed.add_up(self._all)

    @torch.no_grad()
    def update(self, variance_floor: Tensor) -> None:
        """The M step, in place."""
        gmm, counts = self.gmm, self.dimension_counts
        variances = gmm.log_variances.double().exp()
        shift = self.mean_gradients * variances / counts
        spread = (2 * self.variance_gradients / counts + 1) * variances - shift.square()
        occupied = counts > _MIN_COUNT
        gmm.means.copy_(torch.where(occupied, gmm.means + shift, gmm.means))
        gmm.log_variances.copy_(torch.where(occupied, spread.maximum(variance_floor).log(), gmm.log_variances))

        visited, log_weights = self.frames[:, None] > _MIN_COUNT, torch.atleast_3d(gmm.log_weights)
        log_counts = self.counts.clamp_min(_MIN_COUNT**2).log().masked_fill(log_weights.isneginf(), -math.inf)
        log_weights.copy_(torch.where(visited[..., None], log_counts.log_softmax(1), log_weights))
        if self.log_transitions is not None:
            shares = self.transitions / self.transitions.sum(1, keepdim=True)
            shares = shares.clamp(_MIN_TRANSITION, 1 - _MIN_TRANSITION)
            self.log_transitions.copy_(torch.where(visited, shares.log(), self.log_transitions))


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
    """Split the heaviest Gaussian of each mixture until its class has as many as ``targets (classes,)`` says."""
    all_weights = torch.atleast_3d(gmm.log_weights).unbind(-1)
    sizes = gmm.streams if len(all_weights) > 1 else [sum(gmm.streams)]
    for means, log_variances, log_weights in zip(
        gmm.means.split(sizes, -1), gmm.log_variances.split(sizes, -1), all_weights, strict=True
    ):
        for new in range(1, means.shape[1]):
            classes = (log_weights[:, new].isneginf() & (targets > new)).nonzero()[:, 0]
            old = log_weights[classes].argmax(1)
            signs = torch.randint(2, (len(classes), means.shape[2]), generator=generator).to(means) * 2 - 1
            step = _SPLIT_DEVIATIONS * signs * (log_variances[classes, old] / 2).exp()
            log_weights[classes, old] -= math.log(2)
            for parameter in (means, log_variances, log_weights):
                parameter[classes, new] = parameter[classes, old]
            means[classes, old] -= step
            means[classes, new] += step
