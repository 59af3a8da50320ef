"""Noise adaptive training: learning the clean model under VTS, from noisy speech (Virtanen and others, 13.6)."""

from dataclasses import replace

import torch
from torch import Tensor

from union_torch import _distributed, nn
from union_torch.decoding import weigh
from union_torch.functional import compensation, hmm_forward
from union_torch.graph import Graph
from union_torch.systems import Observation, Recognizer
from union_torch.training.corpus import Corpus
from union_torch.training.statistics import SpeechStatistics

_DAMPING = 0.01  # As a share of the frames. What the noise always covers would otherwise move without bound.


class NoisyStatistics(SpeechStatistics):
    """Each recording's statistics, taken back to the clean model through the slope of its own compensation."""

    def __init__(self, gmm: nn.DiagonalGMM, log_transitions: Tensor, vts: nn.VTS, damping: float = _DAMPING) -> None:
        super().__init__(gmm, log_transitions)
        self._vts, self._damping, kinds = vts, damping, vts.front_end.to_kinds(self.mean_gradients)
        self._curvatures, self._shares = kinds.new_zeros(*kinds.shape, kinds.shape[-1]), torch.zeros_like(kinds)

    @torch.no_grad()
    def add_noisy(self, observation: Observation, graphs: Graph) -> None:
        vts, front_end, clean = self._vts, self._vts.front_end, observation.mixtures
        noise, gain = vts.estimate(clean.collapsed(), observation.noise, observation.features, observation.lengths)
        noisy = nn.PMC.forward(vts, clean, noise, gain=gain)
        pulls, surprises, counts = self._gradients(noisy, observation, graphs)
        precisions, variances = (-noisy.log_variances).exp(), front_end.to_kinds(clean.log_variances.exp())
        means = front_end.to_kinds(vts.louder(clean, gain).means)
        for item, own in enumerate(counts):  # One at a time, as each Gaussian has a matrix.
            share = compensation.speech_share(means[item], noise.mean[item], vts.inverse)
            slopes, precision = compensation.jacobian(share, front_end.transform, vts.inverse), precisions[item]
            parts = pulls[item], surprises[item] * precision, own * precision
            pull, surprise, weights = map(front_end.to_kinds, parts)
            self.mean_gradients += front_end.to_streams(pull @ slopes)
            self._curvatures += (slopes.mT[..., None, :, :] * weights[..., None, :]) @ slopes[..., None, :, :]
            self.variance_gradients += front_end.to_streams(variances * (surprise @ slopes.square()))
            self._shares += variances * (weights @ slopes.square())
        self.counts += counts.sum(0)

    @torch.enable_grad()
    def _gradients(self, noisy: nn.Mixtures, observation: Observation, graphs: Graph) -> tuple[Tensor, Tensor, Tensor]:
        assert self.log_transitions is not None
        parts = noisy.means, noisy.log_variances, noisy.log_weights.expand(len(noisy.means), -1, -1, -1)
        leaves = [part.detach().clone().requires_grad_() for part in (*parts, self.log_transitions)]
        model = replace(noisy, means=leaves[0], log_variances=leaves[1], log_weights=leaves[2])
        emissions = model.evidence(observation.features).union(0)[..., 0]
        total = hmm_forward(emissions, weigh(graphs, leaves[3]), observation.lengths).double().sum()
        pulls, surprises, counts, transitions = torch.autograd.grad(total, leaves)
        self.transitions += transitions
        self.log_likelihood += total.detach()
        return pulls, surprises, counts

    def add_up_ranks(self) -> None:
        super().add_up_ranks()
        _distributed.add_up(self._curvatures)
        _distributed.add_up(self._shares)

    @torch.no_grad()
    def update(self, variance_floor: Tensor | float, added_variance: Tensor | float = 0.0) -> None:
        """Newton's steps become the statistics that would give them in Baum-Welch, which does the rest."""
        front_end, counts, log_variances = self._vts.front_end, self.dimension_counts, self.gmm.log_variances.clone()
        weights, least = counts * (-log_variances).exp(), self._damping * counts + 1e-9
        damping = torch.diag_embed(front_end.to_kinds(least * (-log_variances).exp()))
        steps = torch.linalg.solve(self._curvatures + damping, front_end.to_kinds(self.mean_gradients)[..., None])
        self.mean_gradients.copy_(front_end.to_streams(steps[..., 0]) * weights)
        self.variance_gradients.mul_(counts / (front_end.to_streams(self._shares) + least))
        super().update(variance_floor, added_variance)
        self.gmm.log_variances.clamp_(log_variances - 1, log_variances + 1)


@torch.no_grad()
def train_across_noises(system: Recognizer, waveforms: Corpus, rounds: int, variance_floor: Tensor) -> None:
    pipeline, vts = system.pipeline(detect=False), nn.VTS(system.info().linear_front_end)
    for _ in range(rounds):
        statistics = NoisyStatistics(system.gmm, system.log_transitions, vts)
        for index in _distributed.shard(range(len(waveforms))):
            sounds, lengths, graphs = waveforms.batch(index).to(system.device)
            statistics.add_noisy(pipeline.observe(sounds, lengths), graphs)
        statistics.add_up_ranks()
        statistics.update(variance_floor)
