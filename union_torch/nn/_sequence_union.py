"""The union of an HMM's streams over time. A fault may take one frame, or last.

Every frame sums over the subsets of its streams. A stream is also left out wherever it is stuck, and wherever it has
fitted worse than its background for a while. A chain of two states for each stream, clean and faulty, finds the latter.
Where most streams fit badly, as on a new person, the Gaussians are widened first, so that none is blamed for it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch.functional import hmm_posteriors
from union_torch.functional._checks import can_branch_on
from union_torch.functional.features import project
from union_torch.graph import Graph
from union_torch.kernels.logspace import safe_log
from union_torch.nn._ratios import LEAST_COST, cost_of_dropping
from union_torch.nn._scored import Scored
from union_torch.nn.mixtures import Mixtures

_SWITCH_NATS = 8.0  # The cost of a lasting fault's beginning, and of its end.
_LEAST_LASTING_COST = 0.25
_NEVER = 1e4  # A cost that no stream gains.
_GROSS = 100.0  # A mean squared distance, in variances, that is a fault and no mere misfit.
_PRIOR_FRAMES, _REMEMBERED_FRAMES = 5, 200  # Of the estimate of how badly a sequence fits.
_WINDOW = 16  # Frames over which fit averages a stream's misfit.


class Chain(NamedTuple):
    """A Markov chain: ``log_initial (..., states)``, which may differ among the sequences, and its transitions."""

    log_initial: Tensor
    log_transitions: Tensor

    def trellis(self, emissions: Tensor) -> tuple[Tensor, Graph]:
        """What a search takes. The start is added to the first frame, so that all the sequences share one graph."""
        first = emissions[..., :1, :] + self.log_initial[..., None, :].to(emissions.dtype)
        graph = Graph.from_dense(self.log_transitions.new_zeros(len(self.log_transitions)), self.log_transitions)
        return torch.cat([first, emissions[..., 1:, :]], -2), graph

    def posteriors(self, emissions: Tensor, lengths: Tensor, backend: str | None) -> Tensor:
        return hmm_posteriors(*self.trellis(emissions), lengths, backend=backend)

    def after(self, posteriors: Tensor, lengths: Tensor) -> Tensor:
        """The ``log_initial`` of the frames that come next."""
        last = pad(posteriors, (0, 0, 1, 0)).take_along_dim(lengths[..., None, None], -2)[..., 0, :]
        following = safe_log(project(last, self.log_transitions.exp()))
        return torch.where(lengths[..., None] > 0, following, self.log_initial).detach()


def fault_chain(like: Tensor, log_initial: Tensor | None = None) -> Chain:
    kinds = torch.arange(2, device=like.device, dtype=like.dtype)  # Clean, and faulty.
    log_transitions = (-_SWITCH_NATS * (kinds[:, None] - kinds).abs()).log_softmax(1)
    return Chain(-_SWITCH_NATS / 2 * kinds if log_initial is None else log_initial, log_transitions)


class FaultCosts(nn.Module):
    """What it takes to drop each stream. ``fit`` sets them all from clean sequences.

    Attributes:
        frame: The log-odds that the stream is clean in a frame, ``(streams,)``.
        lasting: By how many nats a frame its background must beat the model, for a fault to be taken as lasting.
        drifting: The same for a step from the frame before, which explains a stream that has drifted away.
        least_step: It is stuck where it moves less than this from frame to frame, in deviations.
        usual_misfit: The mean log of its squared distance from the best Gaussian, and last that of the median stream.
    """

    frame: Tensor
    lasting: Tensor
    drifting: Tensor
    least_step: Tensor
    usual_misfit: Tensor

    def __init__(self, streams: int) -> None:
        super().__init__()
        self.register_buffer("frame", torch.full((streams,), LEAST_COST))
        self.register_buffer("lasting", torch.full((streams,), _LEAST_LASTING_COST))
        self.register_buffer("drifting", torch.full((streams,), _NEVER))
        self.register_buffer("least_step", torch.zeros(streams))
        self.register_buffer("usual_misfit", torch.full((streams + 1,), _NEVER))

    def widened(
        self, scored: Scored, mixtures: Mixtures, features: Tensor, memory: Tensor | None
    ) -> tuple[Scored, Tensor]:
        """Score again, with variances as wide as each sequence needs. The factors go in steps, so have no gradient.

        The ``memory`` of a live sequence holds the sums and counts of its misfits, and is returned anew.
        """
        with torch.no_grad():
            misfits = self._misfits(scored, mixtures, features) - self.usual_misfit
            totals = torch.stack([misfits.nansum(1), (~misfits.isnan()).sum(1)], -1)
            totals = totals if memory is None else totals + memory
            sums, counts = totals.unbind(-1)
            means = (sums / (counts + _PRIOR_FRAMES)).masked_fill(counts == 0, math.nan)
            # Lasting faults do not move the first of these, and faults that go round the streams not the second.
            shared = _median(means[:, :-1])[:, 0].minimum(means[:, -1]).nan_to_num(0)
            widening = ((2 * shared / math.log(2)).floor().clamp_min(0) / 2).exp2()
            memory = totals * (_REMEMBERED_FRAMES / counts[..., None]).clamp_max(1)
        if can_branch_on(widening) and (widening == 1).all():
            return scored, memory
        return scored.widened(mixtures, features, widening), memory

    def _misfits(self, scored: Scored, mixtures: Mixtures, features: Tensor) -> Tensor:
        """The log of each stream's distance if it may be clean, and then their median, ``(batch, frames, N + 1)``."""
        stuck = self._stuck(scored)
        distances = scored.distances(mixtures, features, torch.where(stuck, -math.inf, self.frame.to(features.dtype)))
        logs = distances.masked_fill(stuck | (distances > _GROSS), math.nan).clamp_min(1 / _GROSS).log()
        return torch.cat([logs, _median(logs)], -1)

    @torch.no_grad()
    def fit_misfit(self, scored: Scored, mixtures: Mixtures, features: Tensor) -> None:
        self.usual_misfit.copy_(self._misfits(scored, mixtures, features).nanmean((0, 1)).nan_to_num(_NEVER))

    @torch.no_grad()
    def log_odds(self, scored: Scored, states: Chain, faults: Chain, backend: str | None) -> tuple[Tensor, Tensor]:
        """Each stream's log-odds of being clean in each frame, and the ``faults``' initial scores for the next chunk.

        They are decisions, and so have no gradient.
        """
        frame = self.frame.to(scored.steps.dtype)
        stuck = self._stuck(scored)
        gains = _gains(scored, torch.where(stuck, -math.inf, frame), states, backend).masked_fill(stuck, math.nan)
        misfits = _beyond_the_others(gains.clamp(-frame, frame)) - self.lasting
        drifts = _beyond_the_others((gains + scored.drifts - self.drifting).clamp(-frame, frame))
        evidence = torch.where(stuck, frame, misfits.fmax(drifts).nan_to_num(0))
        lengths = scored.lengths[:, None].expand(-1, stuck.shape[-1])
        posteriors = faults.posteriors(pad(evidence.mT[..., None], (1, 0)), lengths, backend)
        dropped = stuck | (posteriors[..., 1].mT > 0.5)
        return torch.where(dropped, -math.inf, frame), faults.after(posteriors, lengths)

    def _stuck(self, scored: Scored) -> Tensor:
        """Both frames of a pair that are alike. Where no stream moves, a frame was repeated, which is no fault."""
        still = scored.steps < self.least_step
        still = still & (scored.steps >= self.least_step).any(-1, keepdim=True)
        return still | pad(still, (0, 0, 0, 1))[:, 1:]

    @torch.no_grad()
    def fit(self, scored: Scored, states: Chain, backend: str | None) -> None:
        """Make the costs just so high that clean sequences seldom lose a stream."""
        gains = _gains(scored, torch.full_like(scored.steps, LEAST_COST), states, backend)
        frame = cost_of_dropping(self._by_stream(gains))
        self.frame.copy_(frame)
        self.lasting.copy_(self._seldom_beaten(_beyond_the_others(gains.clamp(-frame, frame))).minimum(frame / 2))
        self.drifting.copy_(self._seldom_beaten(gains.clamp_max(frame) + scored.drifts))
        self.least_step.copy_(self._by_stream(scored.steps).nanquantile(0.001, 1).nan_to_num(0) / 2)

    def _seldom_beaten(self, gains: Tensor) -> Tensor:
        """For each stream, what the mean gain exceeds in 1 window of 100."""
        windows = pad(gains, (0, 0, _WINDOW - 1, 0), value=math.nan).unfold(1, _WINDOW, _WINDOW // 4)
        known = (~windows.isnan()).sum(-1)
        means = torch.where(2 * known >= known.amax(), windows.nansum(-1) / known, math.nan)
        return self._by_stream(means).nanquantile(0.99, 1).nan_to_num(_NEVER).clamp_min(_LEAST_LASTING_COST)

    def _by_stream(self, values: Tensor) -> Tensor:
        """``(..., streams) -> (streams, rows)``, or one row for all if they share their costs."""
        return values.reshape(-1, len(self.frame)).T


def _gains(scored: Scored, log_odds: Tensor, states: Chain, backend: str | None) -> Tensor:
    posteriors = states.posteriors(scored.emissions(log_odds), scored.lengths, backend)
    return scored.verdicts(log_odds, posteriors)[1]


def _beyond_the_others(gains: Tensor) -> Tensor:
    """Take off the misfit that most streams share. A new person or place is no fault of any of them."""
    return gains - _median(gains).clamp_min(0)


def _median(values: Tensor) -> Tensor:
    """The lower median of those that are not NaN, ``(..., 1)``. Torch's own is refused on a deterministic GPU."""
    places = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp_min(0) // 2
    return values.sort(-1).values.gather(-1, places)
