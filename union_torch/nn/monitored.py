"""A union for networks that others trained."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.functional import UnionScores
from union_torch.functional._checks import compute_dtype, resolve_lengths
from union_torch.functional.features import frame_mask, without_autocast
from union_torch.functional.monitoring import RunningMeans, agreement, clarity
from union_torch.nn.evidence import Evidence
from union_torch.nn.unions import MarginalUnion, Streams, UnionLayer

# The nats that each measure adds to a stream's log-odds of being clean, and how fast an unclear stream's vote fades.
_CLARITY, _AGREEMENT, _DISSENT, _VOTE = 4.0, 12.0, 30.0, 0.25
_ROUNDS = 2


class Monitored(NamedTuple):
    """What :meth:`MonitoredUnion.with_trust` gives.

    Attributes:
        scores: Log-probabilities, ``(..., frames, classes)``.
        trust: Each stream's odds of being clean over those of the best, from 0 to 1, ``(..., frames, streams)``.
        state: For the next chunk, if the layer is causal. It carries no gradient.
    """

    scores: Tensor
    trust: Tensor
    state: tuple[Tensor, ...]


class MonitoredUnion(UnionLayer):
    """Unites the logits of any network on several microphones, cameras or sensors. It needs no training.

    A network is often sure and wrong on input that it never saw. So each stream is first judged by its behaviour over
    a few seconds: it should be sure in each frame, varied over time, and in agreement with the others.

    It maps ``(batch, frames, classes, streams)`` to log-probabilities ``(batch, frames, classes)``, and takes
    ``lengths`` by name. With fewer dimensions and no lengths, the rows are unrelated, and only their votes count.
    A stream with a NaN in a frame is taken to be absent from that frame.

    Args:
        window: Frames over which a stream is judged. The default is 2 s of wav2vec2's.
        causal: Whether a frame's result depends only on it and the frames before. See :meth:`with_trust`.
    """

    def __init__(self, window: int = 101, *, causal: bool = False, dim: int = -1, backend: str | None = None) -> None:
        super().__init__(dim=dim, backend=backend)
        if not isinstance(window, int) or window < 1:
            raise ValueError(f"window must be a whole number of frames from 1 up, not {window!r}")
        self.window, self.causal, self._union = window, causal, MarginalUnion(backend=backend)

    def with_trust(
        self,
        scores: Streams,
        mask: Tensor | None = None,
        *,
        lengths: Tensor | None = None,
        state: tuple[Tensor, ...] | None = None,
    ) -> Monitored:
        """The output, with each stream's trust over time.

        A causal layer can take a sequence in chunks of any size: hand it each chunk with the ``state`` of the last.
        """
        if state and not self.causal:
            raise ValueError("only a layer that was made with causal=True carries a state")
        united, trust, state = self._monitor(self._evidence(scores, mask), mask, lengths, state or ())
        return Monitored(united.scores, trust, state)

    def _combine(self, evidence: Evidence, mask: Tensor | None, lengths: Tensor | None = None) -> UnionScores:
        return self._monitor(evidence, mask, lengths, ())[0]

    def _monitor(
        self, evidence: Evidence, mask: Tensor | None, lengths: Tensor | None, state: tuple[Tensor, ...]
    ) -> tuple[UnionScores, Tensor, tuple[Tensor, ...]]:
        logits = evidence.per_stream()
        logits = logits.to(compute_dtype(scores=logits))
        present = logits.detach().amax(-2).isfinite() & ~logits.detach().sum(-2).isnan()
        present = present if mask is None else present & mask
        rows, (classes, streams) = logits.shape[:-2], logits.shape[-2:]
        sequences = logits.dim() >= 4 or (logits.dim() == 3 and (lengths is not None or self.causal))
        if lengths is not None:
            if not sequences:
                raise ValueError(f"lengths need scores (..., frames, classes, streams), not {tuple(logits.shape)}")
            lengths = resolve_lengths(lengths, rows[:-1], rows[-1], logits.device)
            present = present & frame_mask(lengths, rows[-1])[..., None]
        grouped = (math.prod(rows[:-1]), rows[-1]) if sequences else (math.prod(rows), 1)
        running = RunningMeans(self.window if sequences else 1, self.causal, state)
        with without_autocast(logits.device):
            united, log_odds = self._judge(
                torch.where(present[..., None, :], logits, 0).log_softmax(-2).reshape(*grouped, classes, streams),
                present.reshape(*grouped, streams),
                running,
            )
        trust = log_odds.exp().reshape(*rows, streams) * present
        return UnionScores(*(part.reshape(*rows, classes) for part in united)), trust, tuple(running.tails)

    def _judge(self, log_posteriors: Tensor, present: Tensor, running: RunningMeans) -> tuple[UnionScores, Tensor]:
        def behind_best(values: Tensor) -> Tensor:
            values = torch.where(present, values, -1e4)
            return values - values.amax(-1, keepdim=True)

        def unite(log_odds: Tensor) -> UnionScores:
            background = -math.log(log_posteriors.shape[-2]) - log_odds
            scores, orders = self._union.with_orders(log_posteriors, present, background=background)
            return UnionScores(scores.log_softmax(-1), orders)

        weights = present.to(log_posteriors.dtype)
        posteriors, counts = log_posteriors.exp() * weights[..., None, :], running.total(weights).clamp_min(1e-9)
        means = running.total(posteriors) / counts[..., None, :]
        clear = behind_best(clarity(posteriors, means, running, counts))
        support = agreement(posteriors, means, running, weights, (_VOTE * clear).exp())
        log_odds = first = behind_best(_CLARITY * clear + _AGREEMENT * support)
        for _ in range(_ROUNDS):  # Streams that differ from the union's answer lose, which outvotes one that is sure.
            shared = (unite(log_odds).scores.exp()[..., None] * posteriors).sum(-2)
            log_odds = behind_best(first - _DISSENT * running.total(weights - shared) / counts)
        return unite(log_odds), log_odds

    def extra_repr(self) -> str:
        return f"window={self.window}, causal={self.causal}"
