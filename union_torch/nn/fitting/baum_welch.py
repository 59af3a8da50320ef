"""EM for an ``HMM``, in steps that ``HMM.fit`` and a Lightning trainer both take."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from union_torch import _distributed
from union_torch._devices import fetch, send
from union_torch.functional import hmm_forward
from union_torch.graph import Graph
from union_torch.nn._sequence_union import Chain
from union_torch.nn.fitting.arrays import check_likelihood, has_gaps
from union_torch.nn.fitting.clusters import spread_of
from union_torch.nn.fitting.first_states import Frames, first_states
from union_torch.nn.fitting.mixture_fit import sample_size, start_class
from union_torch.nn.fitting.reservoir import Reservoir, scramble
from union_torch.nn.fitting.sequences import Padded, most_frames
from union_torch.nn.fitting.statistics import MIN_COUNT, Statistics

if TYPE_CHECKING:
    from union_torch.nn.hmm import HMM

_VARIANCE_FLOOR = 1e-4  # As a share of a feature's variance within one of its modes.
# Left alone, frames without labels pull the states away from what the labels mean. So together they count for at most
# this share of those with labels, or for this many frames of each state if that is more.
_UNLABELLED_SHARE, _UNLABELLED_FRAMES = 0.25, 50
_PIECES, _PIECE_FRAMES = 48, 64  # The sample that the costs of dropping are fitted to.


class BaumWelch:
    """``survey`` each batch and ``start``. For each iteration, ``add`` each batch and ``update``. Then ``fit_costs``.

    Every step gives the same result however the sequences are ordered, batched or shared among processes.

    Attributes:
        history: The mean log-likelihood of a frame before each update. It goes on from the list that is given.
    """

    def __init__(self, hmm: "HMM", seed: int, tolerance: float, history: list[float]) -> None:
        self.history = history
        self._hmm = hmm
        self._seed = seed
        self._tolerance = tolerance
        self._missing = False
        self._seen = np.zeros(2)  # Frames without a label, and with one.
        gaussians = 1 if hmm.gmm is None else hmm.gmm.means.shape[1]
        unlabelled = sample_size(hmm.states * gaussians)
        self._frames = Reservoir([unlabelled] + [sample_size(gaussians, hmm.states)] * hmm.states)
        self._pieces = Reservoir([_PIECES])

    @property
    def has_converged(self) -> bool:
        return len(self.history) > 1 and abs(self.history[-1] - self.history[-2]) < self._tolerance

    def survey(self, batch: Padded) -> None:
        """Sample the frames for ``start``, and pieces of the sequences for ``fit_costs``."""
        frames, *labels = fetch(batch.frames, *([] if batch.labels is None else [batch.labels]))
        lengths = batch.lengths.numpy()
        values = (frames if frames.dtype == torch.float64 else frames.float()).numpy()
        spaced = values[np.arange(len(lengths))[:, None], (lengths[:, None] - 1) * np.arange(32) // 31]
        names = _names(spaced, self._seed)
        centres = torch.from_numpy(spaced).double().nanmean(1).numpy()

        items, firsts = np.nonzero(np.arange(0, values.shape[1], _PIECE_FRAMES) < lengths[:, None])
        keys = scramble(names[items] + firsts.astype(np.uint64), self._seed)
        groups = np.zeros(len(keys), int)
        chosen = self._pieces.wanted(keys, groups)
        items, firsts = items[chosen], firsts[chosen] * _PIECE_FRAMES
        times = np.minimum(firsts[:, None] + np.arange(_PIECE_FRAMES), values.shape[1] - 1)
        sizes = np.minimum(lengths[items] - firsts, _PIECE_FRAMES)
        self._pieces.add(keys[chosen], groups[chosen], values[items[:, None], times], sizes)

        self._missing |= has_gaps(frames, allow_impossible=self._hmm.gmm is None)
        items, times = np.nonzero(np.arange(values.shape[1]) < lengths[:, None])
        keys = scramble(names[items] + times.astype(np.uint64), self._seed)
        groups = labels[0].numpy()[items, times].clip(-1) + 1 if labels else np.zeros(len(keys), int)
        if groups.max() > self._hmm.states:
            raise ValueError(f"there are {self._hmm.states} states, but labels hold {groups.max() - 1}")
        self._seen += np.bincount(groups > 0, minlength=2)
        chosen = self._frames.wanted(keys, groups)
        items, times = items[chosen], times[chosen]
        sizes = lengths[items]
        around = times, np.maximum(times - 1, 0), (times + sizes // 2) % sizes
        rows = (values[items, at].astype(float) for at in around)
        self._frames.add(keys[chosen], groups[chosen], *rows, centres[items], times / sizes)

    @torch.no_grad()
    def start(self, *, keep_parameters: bool) -> None:
        hmm = self._hmm
        self._frames.add_up_ranks()
        self._pieces.add_up_ranks()
        if not self._frames.fields:
            raise ValueError("there are no frames to fit")
        self._missing = any(_distributed.unshard([self._missing]))
        unlabelled, labelled = np.sum(_distributed.unshard([self._seen]), 0).tolist()
        most = max(_UNLABELLED_SHARE * labelled, _UNLABELLED_FRAMES * hmm.states) if labelled else math.inf
        self._unlabelled_weight = min(1.0, most / max(unlabelled, 1))
        hmm.history = self.history
        if not keep_parameters:
            hmm.start_logits.zero_()
            hmm.transition_logits.zero_().diagonal().fill_(math.log(hmm.states))  # A state stays about half the time.
        if hmm.gmm is not None:
            frames = Frames(self._frames.fields[1] - 1, *self._frames.fields[2:])
            spread = spread_of(frames.rows)
            self._floor = send(torch.from_numpy(_VARIANCE_FLOOR * spread.width**2), hmm.allowed.device)
            if not keep_parameters:
                rng = np.random.default_rng(self._seed % 2**64)
                states = first_states(frames, hmm.allowed[:-1].cpu().numpy(), spread, rng)
                for state in range(hmm.states):
                    rows = frames.rows[states == state] if state in states else frames.rows
                    start_class(hmm.gmm, state, rows, np.ones(len(rows)), spread, rng)
                if labelled and unlabelled:  # A few labelled sequences show too little of how the others vary.
                    least = send(torch.from_numpy(2 * np.log(spread.width)), hmm.allowed.device)
                    hmm.gmm.log_variances.copy_(hmm.gmm.log_variances.maximum(least))
        self._begin()

    def _begin(self) -> None:
        """Empty the sums, for an iteration. The counts' last row is of the start."""
        hmm = self._hmm
        self._statistics = None if hmm.gmm is None else Statistics(hmm.gmm, missing=self._missing)
        self._counts = hmm.start_logits.new_zeros(hmm.states + 1, hmm.states, dtype=torch.float64)
        self._totals = self._counts.new_zeros(2)  # The log-likelihood, and the frames.
        with torch.no_grad():
            self._chain = Chain(hmm.log_start, hmm.log_transitions)

    @torch.no_grad()
    def add(self, batch: Padded) -> None:
        """The E step. A very long sequence goes in parts, each of which starts where the one before it led."""
        device = self._hmm.allowed.device
        chain = self._chain
        step = most_frames(self._hmm)
        for first in range(0, batch.frames.shape[1], step):
            frames = send(batch.frames[:, first : first + step], device)
            lengths = send((batch.lengths - first).clamp(0, step), device)
            if self._statistics is None:
                emissions = self._hmm._product(frames.to(chain.log_initial.dtype), lengths)  # noqa: SLF001
            else:
                emissions = self._statistics.scores(frames).to(chain.log_initial.dtype)
            weights: Tensor | float = self._unlabelled_weight
            if batch.labels is not None:
                labels = send(batch.labels[:, first : first + step, None], device)
                emissions.masked_fill_(
                    (labels >= 0) & (labels != torch.arange(self._hmm.states, device=device)), -math.inf
                )
                weights = torch.where(labels >= 0, 1, weights)
            emissions[:, 0] += chain.log_initial
            occupancy = self._count(emissions, lengths)
            if self._statistics is not None:
                self._statistics.add(frames, occupancy if self._unlabelled_weight == 1 else occupancy * weights)
            if not first:
                self._counts[-1] += occupancy[:, 0].sum(0)
            if first + step < batch.frames.shape[1]:
                chain = chain._replace(log_initial=chain.after(occupancy, lengths))

    @torch.enable_grad()
    def _count(self, emissions: Tensor, lengths: Tensor) -> Tensor:
        """Add up the transitions, and return each state's posteriors. Both are gradients of the log-likelihood."""
        leaves = emissions.requires_grad_(), self._chain.log_transitions.detach().requires_grad_()
        graph = Graph.from_dense(emissions.new_zeros(self._hmm.states), leaves[1])
        total = hmm_forward(emissions, graph, lengths, backend=self._hmm.backend).sum(dtype=torch.float64)
        occupancy, transitions = torch.autograd.grad(total, leaves)
        self._counts[:-1] += transitions
        self._totals += torch.stack([total.detach(), lengths.sum()])
        return occupancy

    @torch.no_grad()
    def update(self) -> None:
        """The M step. It waits for a GPU once, for the likelihood."""
        hmm = self._hmm
        total, frames = _distributed.add_up(self._totals).tolist()
        if total == -math.inf:
            raise ValueError("a sequence is impossible: its labels or scores take a move that the topology forbids")
        if not frames:
            raise ValueError("the loader gave no frames when it was read again; EM reads it once for each iteration")
        self.history.append(check_likelihood(total / frames))
        # The floor keeps every allowed move possible, since new data may make one that this did not.
        counts = _distributed.add_up(self._counts).clamp_min(MIN_COUNT).mul(hmm.allowed)
        logits = torch.where(hmm.allowed, (counts / counts.sum(1, keepdim=True)).log(), 0)
        hmm.transition_logits.copy_(logits[:-1])
        hmm.start_logits.copy_(logits[-1])
        if self._statistics is not None:
            self._statistics.add_up_ranks()
            self._statistics.update(self._floor)
        self._begin()

    @torch.no_grad()
    def fit_costs(self) -> None:
        hmm = self._hmm
        frames, lengths = (send(torch.from_numpy(field), hmm.allowed.device) for field in self._pieces.fields[2:])
        hmm._fit_costs(frames.to(self._chain.log_initial.dtype), lengths)  # noqa: SLF001


def _names(frames: np.ndarray, seed: int) -> np.ndarray:
    """A number for each sequence, from the bits of a few of its frames."""
    bits = frames[:, ::4].astype(np.float32).view(np.uint32).reshape(len(frames), -1)
    return scramble(bits.astype(np.uint64) * np.arange(1, bits.shape[1] + 1, dtype=np.uint64), seed).sum(1)
