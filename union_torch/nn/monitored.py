"""A union for networks that others trained."""

import math
from typing import Any

import torch
from torch import Tensor

from union_torch.functional import UnionScores
from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import real_rows, without_autocast
from union_torch.functional.monitoring import Moments, RunningMeans, agreement, check_window, clarity, stream_posteriors
from union_torch.functional.union import class_totals
from union_torch.nn._streams import check_state
from union_torch.nn.evidence import Evidence, EvidenceWithPrior, StreamScores, both
from union_torch.nn.union_layer import Arranged, Monitored, Streams, UnionLayer, for_finite_input
from union_torch.nn.unions import MarginalUnion

# The nats that each measure adds to a stream's log-odds of being clean, and how fast an unclear stream's vote fades.
_CLARITY, _AGREEMENT, _DISSENT, _VOTE = 4.0, 12.0, 30.0, 0.25
_ROUNDS = 2


class MonitoredUnion(UnionLayer):
    """Unites the logits of any network on several microphones, cameras or sensors. It needs no training.

    A network is often sure and wrong on input that it never saw. So each stream is first judged by its behaviour over
    a few seconds: it should be sure in each frame, varied over time, and in agreement with the others.

    It maps ``(batch, frames, classes, streams)`` to log-probabilities ``(batch, frames, classes)``, and takes
    ``lengths`` by name. With fewer dimensions and no lengths, the rows are unrelated, and only their votes count.

    Args:
        window: Frames over which a stream is judged. The default is 2 s of wav2vec2's.
        causal: Whether a frame's result depends only on it and the frames before. See :meth:`with_trust`.
        detach_state: Whether gradients stop at the state, so that each chunk can have a backward pass of its own.
    """

    detach_state = True  # For a layer that an earlier release pickled.
    _reads = ("lengths",)
    _looks_for_nan = False  # The totals over the classes, which it needs anyway, show them.

    def __init__(
        self,
        window: int = 101,
        *,
        causal: bool = False,
        detach_state: bool = True,
        dim: int = -1,
        class_dim: int | None = None,
        multilabel: bool = False,
        backend: str | None = None,
    ) -> None:
        super().__init__(dim=dim, class_dim=class_dim, multilabel=multilabel, backend=backend)
        self.window, self.causal, self.detach_state = check_window(window), causal, detach_state
        self._union = for_finite_input(MarginalUnion(backend=backend))

    def with_trust(
        self, scores: Streams, mask: Tensor | None = None, *, state: tuple[Tensor, ...] | None = None, **context: Any
    ) -> Monitored:
        """The output, and as its trust each stream's odds of being clean over those of the best.

        A causal layer can take a sequence in chunks of any size: hand it each chunk with the ``state`` of the last.
        """
        check_state(state, self.causal)
        evidence, mask, context, class_dim = self._arrange(scores, mask, context)
        united, trust, state = self._monitor(evidence, mask, context.get("lengths"), state or ())
        return Monitored(self._present(united, class_dim).scores, trust, state)

    def _arrange(self, scores: Streams, mask: Tensor | None, context: dict[str, Any]) -> Arranged:
        given = super()._arrange(scores, mask, context)
        if isinstance(given.evidence, StreamScores):
            return given
        evidence, mask = given.evidence.without_absent(given.mask)  # Or a NaN would reach the model's gradient.
        return given._replace(evidence=evidence, mask=mask)

    def _combine(self, evidence: Evidence, mask: Tensor | None, lengths: Tensor | None = None) -> UnionScores:
        return self._monitor(evidence, mask, lengths, ())[0]

    def _monitor(
        self, evidence: Evidence, mask: Tensor | None, lengths: Tensor | None, state: tuple[Tensor, ...]
    ) -> tuple[UnionScores, Tensor, tuple[Tensor, ...]]:
        logits = evidence.per_stream()
        shape, logits = logits.shape[:-1], logits.to(compute_dtype(scores=logits))
        if not self.multilabel:  # One label, with many classes.
            logits, mask = logits[..., None, :, :], None if mask is None else mask[..., None, :]
        present = class_totals(logits.detach(), self.backend).isfinite()
        present = both(mask, present).all(-2)
        rows, frame = logits.shape[:-3], logits.shape[-3:]
        sequences = len(rows) >= 2 or (len(rows) == 1 and (lengths is not None or self.causal))
        if lengths is not None:
            if not sequences:
                raise ValueError(f"lengths need scores (..., frames, classes, streams), not {tuple(frame[1:])}")
            present = present & real_rows(present, lengths)[..., None]
        grouped = (math.prod(rows[:-1]), rows[-1]) if sequences else (math.prod(rows), 1)
        running = RunningMeans(self.window if sequences else 1, self.causal, state, self.detach_state, self.backend)
        with without_autocast(logits.device):
            united, log_odds = self._judge(
                logits.reshape(*grouped, *frame), present.reshape(*grouped, frame[-1]), running
            )
        trust = log_odds.exp().reshape(*rows, frame[-1]) * present
        return UnionScores(*(part.reshape(shape) for part in united)), trust, tuple(running.tails)

    def _judge(self, logits: Tensor, present: Tensor, running: RunningMeans) -> tuple[UnionScores, Tensor]:
        """``logits`` are ``(batch, frames, labels, classes, streams)``."""
        weights, (labels, classes) = present.to(logits.dtype), logits.shape[2:4]
        log_posteriors, by_label = stream_posteriors(logits, weights[:, :, None], self.backend)

        def behind_best(values: Tensor) -> Tensor:
            values = torch.where(present, values, -1e4)
            return values - values.amax(-1, keepdim=True)

        def unite(log_odds: Tensor) -> UnionScores:
            evidence = EvidenceWithPrior(StreamScores(log_posteriors, self.backend), log_odds[:, :, None])
            background = weights.new_full(weights.shape[-1:], -math.log(classes))
            scores, orders = self._union.with_orders(evidence, present[:, :, None], background=background)
            return UnionScores(scores.log_softmax(-1), orders)

        posteriors, totals = by_label.flatten(2, 3), running.total(weights)
        counts, frames = totals.clamp_min(1e-9), Moments.of(posteriors, self.backend)
        means = Moments.of(running.total(posteriors), self.backend).over(counts, labels * totals / counts)
        clear = behind_best(clarity(frames, means, running, counts))
        support = agreement(frames, means, running, weights, (_VOTE * clear).exp())
        log_odds = first = behind_best(_CLARITY * clear + _AGREEMENT * support)
        for _ in range(_ROUNDS):  # Streams that differ from the union's answer lose, which outvotes one that is sure.
            shared = (unite(log_odds).scores.exp()[..., None, :] @ by_label)[..., 0, :].prod(-2)
            log_odds = behind_best(first - _DISSENT * running.total(weights - shared) / counts)
        return unite(log_odds), log_odds

    def extra_repr(self) -> str:
        return f"window={self.window}, causal={self.causal}"
