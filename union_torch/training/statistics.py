"""EM for speech, whose frames are shared among the classes by the graphs of the transcripts."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from union_torch import _distributed
from union_torch.decoding import weigh
from union_torch.functional import hmm_forward
from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import frame_mask
from union_torch.graph import Graph
from union_torch.nn import DiagonalGMM
from union_torch.nn.fitting.statistics import MIN_COUNT, Statistics

_MIN_TRANSITION = 1e-3
_SPLIT_DEVIATIONS = 0.2
# A model for each utterance has its own overhead, so scoring this many times more classes for all is no dearer.
_MAX_SPARE_CLASSES = 4


class SpeechStatistics(Statistics):
    """With ``log_transitions (classes, 2)``, it also trains each state's odds of staying and of moving on."""

    def __init__(self, gmm: DiagonalGMM, log_transitions: Tensor | None = None) -> None:
        used = int(torch.atleast_3d(gmm.log_weights).isfinite().any(0).nonzero()[:, 0].max()) + 1
        super().__init__(gmm, gaussians=used)
        self.transitions = self.counts.new_zeros(len(gmm.means), 2)
        self.log_likelihood = self.counts.new_zeros(())
        self.log_transitions = log_transitions

    def add_speech(self, features: Tensor, lengths: Tensor, graphs: Graph) -> None:
        """The E step for a batch. Its cost does not grow with the number of words or speakers."""
        features = features.detach()
        classes, columns = _needed_classes(graphs)
        self.add(features, self._occupancy(self.scores(features, classes), lengths, graphs, columns), classes)

    @torch.enable_grad()
    def _occupancy(self, emissions: Tensor, lengths: Tensor, graphs: Graph, columns: Tensor | None) -> Tensor:
        """The classes' posteriors and the counts of the transitions are gradients of the log-likelihood."""
        leaves = [emissions.to(compute_dtype(means=self.gmm.means)).requires_grad_()]
        emissions = leaves[0]
        if self.log_transitions is not None:
            leaves.append(self.log_transitions.detach().requires_grad_())
            graphs = weigh(graphs, leaves[-1])
        if graphs.num_states == 1 and self.log_transitions is None:  # There is only one path.
            along = emissions if columns is None else emissions.take_along_dim(columns[:, None], -1)
            total = torch.where(frame_mask(lengths, along.shape[1]), along[..., 0], 0).double().sum()
        else:
            total = hmm_forward(emissions, replace(graphs, columns=columns), lengths).double().sum()
        gradients = torch.autograd.grad(total, leaves)
        if self.log_transitions is not None:
            self.transitions += gradients[-1]
        self.log_likelihood += total.detach()
        return gradients[0]

    def add_up_ranks(self) -> None:
        super().add_up_ranks()
        _distributed.add_up(self.transitions)
        _distributed.add_up(self.log_likelihood)

    @torch.no_grad()
    def update(self, variance_floor: Tensor | float, added_variance: Tensor | float = 0.0) -> None:
        super().update(variance_floor, added_variance)
        if self.log_transitions is not None:
            shares = self.transitions / self.transitions.sum(1, keepdim=True)
            shares = shares.clamp(_MIN_TRANSITION, 1 - _MIN_TRANSITION)
            visited = self.frames[:, None] > MIN_COUNT
            self.log_transitions.copy_(torch.where(visited, shares.log(), self.log_transitions))


def _needed_classes(graphs: Graph) -> tuple[Tensor, Tensor | None]:
    """The classes to score, for the whole batch if its utterances share most of them or else for each, and the
    graphs' columns among those.
    """
    if graphs.columns is None:
        raise ValueError("these graphs are no transcripts; to train a matrix of transitions, give EMTraining an nn.HMM")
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
    for columns, log_weights in zip(gmm.mixture_columns, torch.atleast_3d(gmm.log_weights).unbind(-1), strict=True):
        means = gmm.means[..., columns]
        log_variances = gmm.log_variances[..., columns]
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
