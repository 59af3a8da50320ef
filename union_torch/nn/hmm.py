"""A hidden Markov model on any features."""

import math
from bisect import bisect
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from union_torch._devices import send
from union_torch.functional import hmm_forward, viterbi
from union_torch.functional._checks import compute_dtype, resolve_lengths
from union_torch.kernels.logspace import logsumexp
from union_torch.nn._ratios import gaussian_scores, in_chunks
from union_torch.nn._scored import Scored, frames_before, real_frames, rows_of, streams_present
from union_torch.nn._sequence_union import Chain, FaultCosts, fault_chain
from union_torch.nn.fitting.arrays import as_tensor, is_array
from union_torch.nn.fitting.baum_welch import BaumWelch
from union_torch.nn.fitting.sequences import Sequences
from union_torch.nn.gmm import DiagonalGMM


class Decoded(NamedTuple):
    """What ``HMM.decode`` gives.

    Attributes:
        paths: The best state for each frame, ``(batch, frames)``, and -1 in the padding.
        scores: The log-likelihood of each path with its sequence, ``(batch,)``.
        trust: The probability that each stream is clean, ``(batch, frames, streams)``. It is 0 where one is missing.
        state: For the next chunk of a live sequence.
    """

    paths: Tensor
    scores: Tensor
    trust: Tensor
    state: tuple[Tensor, ...]


class Drawn(NamedTuple):
    """One sequence from ``HMM.sample``: its ``features (frames, D)`` and its ``states (frames,)``."""

    features: Tensor
    states: Tensor


class _Batch(NamedTuple):
    """``frames (batch, frames, ...)``, and whether they were one sequence with no batch dimension."""

    frames: Tensor
    lengths: Tensor
    single: bool


class _Past(NamedTuple):
    """A live sequence's state: where the two chains have got to, its last frame, and how badly it has fitted."""

    log_start: Tensor | None = None
    frame: Tensor | None = None
    fault_start: Tensor | None = None
    misfit: Tensor | None = None


class HMM(nn.Module):
    """A hidden Markov model with a Gaussian mixture for each state, which keeps working when streams fail.

    Its methods take one sequence ``(frames, D)``, a padded batch ``(batch, frames, D)`` with optional ``lengths``, or
    a list of sequences. Arrays serve as well as tensors. A NaN is a missing value.

    Args:
        states: How many there are.
        streams: The sizes of the consecutive streams of the features, such as a sensor's axes. Without them there are
            no Gaussians, and the input is a network's log scores: ``(batch, frames, states)``, or
            ``(batch, frames, states, streams)``.
        gaussians: In each state's mixture. Their covariances are diagonal.
        topology: ``"full"``, ``"left-to-right"``, or booleans ``(states, states)`` that say which row may move to which
            column. Left-to-right starts in the first state, and stays or moves on by one.
        union: Whether corrupt streams are dropped. Otherwise all are multiplied, as in any other HMM.
        backend: As in ``hmm_forward``.

    Attributes:
        gmm: The states' ``DiagonalGMM``, if there are Gaussians.
        start_logits: Of the first state, ``(states,)``. ``log_start`` has them normalised.
        transition_logits: From row to column, ``(states, states)``. ``log_transitions`` has them normalised.
        costs: What it takes to drop each stream.
        history: The mean log-likelihood of a frame under the plain product, before each step of the last ``fit``.
    """

    allowed: Tensor

    def __init__(
        self,
        states: int,
        streams: Sequence[int] | None = None,
        gaussians: int = 1,
        *,
        topology: Any = "full",
        union: bool = True,
        backend: str | None = None,
    ) -> None:
        super().__init__()
        if states < 1:
            raise ValueError(f"an HMM needs one state or more, not {states}")
        if isinstance(streams, int):
            raise TypeError(f"streams is a list of sizes: [{streams}] for one stream, or [1] * {streams} for one each")
        if streams is None and gaussians != 1:
            raise ValueError("Gaussians need streams, the sizes of the parts of the features")
        self.states = states
        self.union = union
        self.backend = backend
        self.gmm = None if streams is None else DiagonalGMM(states, gaussians, streams, backend=backend)
        self.start_logits = nn.Parameter(torch.zeros(states))
        self.transition_logits = nn.Parameter(torch.zeros(states, states))
        self.register_buffer("allowed", _allowed_moves(topology, states))
        self.costs = FaultCosts(1 if streams is None else len(streams))
        self.history: Sequence[float] = ()

    @property
    def log_start(self) -> Tensor:
        """The log-probability of starting in each state, ``(states,)``."""
        return _normalised(self.start_logits, self.allowed[-1])

    @property
    def log_transitions(self) -> Tensor:
        """The log-probability of moving from each row to each column, ``(states, states)``."""
        return _normalised(self.transition_logits, self.allowed[:-1])

    @torch.inference_mode(False)
    def fit(
        self,
        sequences: Any,
        labels: Any = None,
        *,
        lengths: Any = None,
        iterations: int = 100,
        tolerance: float = 1e-3,
        seed: int = 0,
        warm_start: bool = False,
    ) -> Self:
        """Fit everything by EM, on the device of the model. The sequences should be clean, but may have gaps.

        Args:
            sequences: As in the other methods; or ``(frames, D)`` with the ``lengths`` of the sequences that lie on end
                in it; or a ``DataLoader``. A loader's batch is sequences alone, or a tuple of them with their labels,
                their lengths or both. It is read once for each iteration, and is not kept.
            labels: The state of each frame, in the form of the sequences. A negative one is unknown, and so are all
                those of a sequence that has ``None`` in a list.
            lengths: Of a padded batch.
            iterations: The most steps of EM.
            tolerance: It stops once the mean log-likelihood of a frame changes by less than this in a step.
            seed: For the start. Torch's own generator is left alone.
            warm_start: Whether to go on from the present parameters.
        """
        if iterations < 0:
            raise ValueError(f"iterations must be 0 or more, not {iterations}")
        data = Sequences(self, sequences, labels, lengths)
        training = BaumWelch(self, seed, tolerance, [])
        for batch in data:
            training.survey(batch)
        training.start(keep_parameters=warm_start)
        while len(training.history) < iterations and not training.has_converged:
            for batch in data:
                training.add(batch)
            training.update()
        training.fit_costs()
        return self

    def forward(self, sequences: Any, lengths: Any = None) -> Tensor:
        """Each sequence's log-likelihood, ``(batch,)``, with gradients."""
        batch = self._batch(sequences, lengths)
        emissions, graph = self._chain().trellis(self._emissions(batch))
        scores = hmm_forward(emissions, graph, batch.lengths, backend=self.backend)
        scores = torch.where(batch.lengths > 0, scores, 0)
        return scores[0] if batch.single else scores

    def posteriors(self, sequences: Any, lengths: Any = None) -> Tensor:
        """The probability of each state in each frame, ``(batch, frames, states)``, with gradients."""
        batch = self._batch(sequences, lengths)
        posteriors = self._chain().posteriors(self._emissions(batch), batch.lengths, self.backend)
        return posteriors[0] if batch.single else posteriors

    @torch.no_grad()
    def decode(self, sequences: Any, lengths: Any = None, *, state: Sequence[Tensor] | None = None) -> Decoded:
        """The best path of states, and how far each stream was trusted in each frame. It has no gradient.

        For a live sequence, give each chunk the ``state`` that came with the one before. Its path is then the best
        given all that has come so far.
        """
        batch = self._batch(sequences, lengths)
        frames, lengths = batch.frames, batch.lengths
        if state and len(state[0]) != len(frames):
            raise ValueError(f"the state is of {len(state[0])} sequences, but the chunk has {len(frames)}")
        past = _Past(*state or ())
        chain = self._chain(past.log_start)
        if self._unites(frames):
            scored, log_odds, judged = self._judged(batch, past)
            carried: tuple[Tensor, ...] = (_last_frames(frames, lengths, past.frame), *judged)
            emissions = scored.emissions(log_odds)
            posteriors = chain.posteriors(emissions, lengths, self.backend)
            trust = scored.verdicts(log_odds, posteriors)[0]
        else:
            emissions = self._product(frames, lengths)
            posteriors = chain.posteriors(emissions, lengths, self.backend)
            trust = self._present(real_frames(frames, lengths)).to(frames.dtype)
            carried = ()
        scores, paths = viterbi(*chain.trellis(emissions), lengths, backend=self.backend)
        scores = torch.where(lengths > 0, scores, 0)
        state = chain.after(posteriors, lengths), *carried
        return Decoded(paths[0], scores[0], trust[0], state) if batch.single else Decoded(paths, scores, trust, state)

    @torch.no_grad()
    def sample(self, frames: int, *, generator: torch.Generator | None = None) -> Drawn:
        """Draw one clean sequence."""
        if self.gmm is None:
            raise ValueError("only an HMM with Gaussians can be sampled; make it with streams")
        device = self.allowed.device
        totals = torch.cat([self.log_transitions, self.log_start[None]]).double().exp().cumsum(1)
        limits = (totals / totals[:, -1:]).tolist()
        path = [-1]
        for draw in torch.rand(frames, generator=generator, dtype=torch.float64, device=device).tolist():
            path.append(bisect(limits[path[-1]], draw))
        states = torch.tensor(path[1:], dtype=torch.long, device=device)
        model = self.gmm.mixtures()
        chosen = torch.multinomial(model.log_weights[states, :, 0].exp(), 1, generator=generator)[:, 0]
        means = model.means[states, chosen]
        noise = torch.randn(means.shape, generator=generator, dtype=means.dtype, device=device)
        return Drawn(means + (model.log_variances[states, chosen] / 2).exp() * noise, states)

    def _product(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Each state's score with every stream trusted, ``(batch, frames, states)``."""
        rows = rows_of(frames, lengths)
        if self.gmm is None:
            scores = torch.where(rows.isnan().any(1, keepdim=True), 0, rows).sum(-1)
        else:
            model = self.gmm.mixtures()
            chunks = in_chunks(rows, model.means.shape[:2].numel())
            joints = (gaussian_scores(model, chunk, [slice(None)])[0] + model.log_weights for chunk in chunks)
            scores = torch.cat([logsumexp(joint, 1).T for joint in joints])
        return scores.unflatten(0, frames.shape[:2])

    @torch.no_grad()
    def _fit_costs(self, pieces: Tensor, lengths: Tensor) -> None:
        """The last step of ``fit``, from a batch of pieces of clean sequences, which may begin in any state."""
        chain = self._chain(torch.zeros_like(self.log_start))
        if self.gmm is None:
            self.costs.fit(Scored.of_scores(pieces, lengths, None), chain, self.backend)
            return
        mixtures = self.gmm.mixtures()
        scored = Scored.of_features(mixtures, pieces, lengths, None)
        self.costs.fit(scored, chain, self.backend)
        self.costs.fit_misfit(scored, mixtures, pieces)

    def _judged(self, batch: _Batch, past: _Past) -> tuple[Scored, Tensor, tuple[Tensor, ...]]:
        """The batch as the union sees it, each stream's log-odds of being clean, and what the next chunk needs."""
        frames, lengths, _ = batch
        misfit = []
        if self.gmm is None:
            scored = Scored.of_scores(frames, lengths, past.frame)
        else:
            mixtures = self.gmm.mixtures()
            scored = Scored.of_features(mixtures, frames, lengths, past.frame)
            scored, memory = self.costs.widened(scored, mixtures, frames, past.misfit)
            misfit.append(memory)
        faults = fault_chain(frames, past.fault_start)
        log_odds, fault_start = self.costs.log_odds(scored, self._chain(past.log_start), faults, self.backend)
        return scored, log_odds, (fault_start, *misfit)

    def _emissions(self, batch: _Batch) -> Tensor:
        if not self._unites(batch.frames):
            return self._product(batch.frames, batch.lengths)
        scored, log_odds, _ = self._judged(batch, _Past())
        return scored.emissions(log_odds)

    def _unites(self, frames: Tensor) -> bool:
        """One stream of scores has nothing to be judged by."""
        return self.union and (self.gmm is not None or frames.shape[-1] > 1)

    def _chain(self, log_start: Tensor | None = None) -> Chain:
        return Chain(self.log_start if log_start is None else log_start, self.log_transitions)

    def _present(self, frames: Tensor) -> Tensor:
        if self.gmm is None:
            return ~frames.isnan().any(-2)
        return streams_present(frames, self.gmm.streams)

    def _batch(self, sequences: Any, lengths: Any) -> _Batch:
        device = self.allowed.device
        if not is_array(sequences):
            if lengths is not None or not isinstance(sequences, list | tuple) or not sequences:
                raise ValueError("give a tensor with optional lengths, or a list of one or more sequences without them")
            parts = [self._checked(_placed(part, device)) for part in sequences]
            lengths = [len(part) for part in parts]
            sequences = pad_sequence(parts, batch_first=True)
        frames = _placed(sequences, device)
        single = frames.dim() < 3
        frames = (
            self._checked(frames)[None]
            if single
            else self._checked(frames.flatten(0, 1)).unflatten(0, frames.shape[:2])
        )
        if single and lengths is not None:
            raise ValueError(f"lengths need a padded batch (batch, frames, D), not {tuple(frames.shape[1:])}")
        frames = frames.to(compute_dtype(sequences=frames, model=self.start_logits))
        return _Batch(frames, resolve_lengths(lengths, frames.shape[:1], frames.shape[1], device), single)

    def _checked(self, sequence: Tensor) -> Tensor:
        """One sequence as floats: ``(frames, D)``, or for scores ``(frames, states, streams)``."""
        found = tuple(sequence.shape[1:])
        if not sequence.is_floating_point():
            sequence = sequence.to(self.start_logits.dtype)
        if self.gmm is None:
            if sequence.dim() not in (2, 3) or sequence.shape[1] != self.states:
                raise ValueError(
                    f"a frame has the shape {found}, but this HMM takes the scores of {self.states} states; "
                    "for features, make it with the sizes of their streams"
                )
            return sequence if sequence.dim() == 3 else sequence[..., None]
        size = sum(self.gmm.streams)
        if found != (size,) and (sequence.dim(), size) != (1, 1):
            raise ValueError(f"a frame has the shape {found}, but the streams add up to {size}")
        return sequence.reshape(-1, size)

    def extra_repr(self) -> str:
        return f"states={self.states}, union={self.union}"


def _last_frames(frames: Tensor, lengths: Tensor, before: Tensor | None) -> Tensor:
    """Each sequence's last, or if it has none, the one ``before``."""
    longer = torch.cat([frames, frames.new_zeros(len(frames), 1, *frames.shape[2:])], 1)
    return frames_before(longer, before)[torch.arange(len(frames), device=frames.device), lengths]


def _placed(values: Any, device: torch.device) -> Tensor:
    """An array goes to the model's device. A tensor is left where its owner put it."""
    return values if isinstance(values, Tensor) else send(as_tensor(values), device)


def _normalised(logits: Tensor, allowed: Tensor) -> Tensor:
    return logits.to(compute_dtype(logits=logits)).masked_fill(~allowed, -math.inf).log_softmax(-1)


def _allowed_moves(topology: Any, states: int) -> Tensor:
    """Booleans ``(states + 1, states)``. The last row is of the start."""
    allowed = torch.ones(states + 1, states, dtype=torch.bool)
    if not isinstance(topology, str):
        moves = as_tensor(topology) != 0
        if moves.shape != (states, states) or not moves.any(1).all():
            raise ValueError(
                f"topology must be ({states}, {states}), with a move in each row, not {moves.int().tolist()}"
            )
        allowed[:-1] = moves
    elif topology == "left-to-right":
        allowed = allowed.triu().tril(1)
        allowed[-1, 0] = True
    elif topology != "full":
        raise ValueError(f'unknown topology {topology!r}; give "full", "left-to-right" or a matrix of booleans')
    return allowed
