"""A union for networks that others trained."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from union_torch.functional import UnionScores
from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import real_rows, without_autocast
from union_torch.functional.monitoring import Moments, RunningMeans, agreement, check_window, clarity
from union_torch.functional.union import class_totals
from union_torch.nn._streams import check_state
from union_torch.nn.evidence import Evidence, StreamScores, both
from union_torch.nn.union_layer import Arranged, Monitored, Streams, UnionOptions
from union_torch.nn.unions import MarginalUnion, Prior

# The nats that each measure adds to a stream's log-odds of being clean, and how fast an unclear stream's vote fades.
_CLARITY = 4.0
_AGREEMENT = 12.0
_DISSENT = 30.0
_VOTE = 0.25
_ROUNDS = 2


class MonitoredUnion(MarginalUnion):
    """``MarginalUnion`` for the logits of any network on several microphones or sensors. It needs no training.

    A network is often sure and wrong on input that it never saw. So each stream is first judged by its behaviour over
    a few seconds: it should be sure in each frame, varied over time, and in agreement with the others.

    It maps ``(batch, frames, classes, streams)`` to log-probabilities ``(batch, frames, classes)``, and takes
    ``lengths`` by name. With fewer dimensions and no lengths, the rows are unrelated, and only their votes count.

    Args:
        window: Frames over which a stream is judged. The default is 2 s of wav2vec2's.
        causal: Whether a frame's result depends only on it and the frames before. See ``with_trust``.
        detach_state: Whether gradients stop at the state, so that each chunk can have a backward pass of its own.
        options: Those of ``UnionLayer``.
    """

    _reads = ("lengths",)
    _looks_for_nan = False  # The totals over the classes, which it needs anyway, show them.

    def __init__(
        self, window: int = 101, *, causal: bool = False, detach_state: bool = True, **options: Unpack[UnionOptions]
    ) -> None:
        super().__init__(**options)
        self.window = check_window(window)
        self.causal = causal
        self.detach_state = detach_state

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

    def _combine(self, evidence: Evidence, mask: Tensor | None, **context: Any) -> UnionScores:
        return self._monitor(evidence, mask, context.get("lengths"), ())[0]

    def _monitor(
        self, evidence: Evidence, mask: Tensor | None, lengths: Tensor | None, state: tuple[Tensor, ...]
    ) -> tuple[UnionScores, Tensor, tuple[Tensor, ...]]:
        """The united scores, the trust, and the state for the next chunk."""
        logits = evidence.per_stream()
        shape = logits.shape[:-1]
        logits = logits.to(compute_dtype(scores=logits))
        if not self.multilabel:  # One label, with many classes.
            logits = logits[..., None, :, :]
            mask = None if mask is None else mask[..., None, :]
        present = both(mask, class_totals(logits.detach(), self.backend).isfinite()).all(-2)
        rows, frame = logits.shape[:-3], logits.shape[-3:]
        is_sequence = len(rows) >= 2 or (len(rows) == 1 and (lengths is not None or self.causal))
        if lengths is not None:
            if not is_sequence:
                raise ValueError(f"lengths need scores (..., frames, classes, streams), not {tuple(frame[1:])}")
            present = present & real_rows(present, lengths)[..., None]
        batch_and_frames = (math.prod(rows[:-1]), rows[-1]) if is_sequence else (math.prod(rows), 1)
        running = RunningMeans(self.window if is_sequence else 1, self.causal, state, self.detach_state)
        with without_autocast(logits.device):
            united, log_odds = self._judge(
                logits.reshape(*batch_and_frames, *frame), present.reshape(*batch_and_frames, frame[-1]), running
            )
        trust = log_odds.exp().reshape(*rows, frame[-1]) * present
        return UnionScores(*(part.reshape(shape) for part in united)), trust, tuple(running.tails)

    def _judge(self, logits: Tensor, present: Tensor, running: RunningMeans) -> tuple[UnionScores, Tensor]:
        """The united scores of ``(batch, frames, labels, classes, streams)``, and each stream's log-odds."""
        labels, classes = logits.shape[2:4]
        presence = present.to(logits.dtype)
        # The classes are last for the softmax, which is then several times faster.
        by_stream = torch.where(present[:, :, None, :, None], logits.transpose(-1, -2), 0).log_softmax(-1)
        evidence = StreamScores(by_stream.transpose(-1, -2).contiguous(), self.backend)
        by_label = evidence.scores.exp() * presence[:, :, None, None]
        posteriors = by_label.flatten(2, 3)

        def behind_best(values: Tensor) -> Tensor:
            values = torch.where(present, values, -1e4)
            return values - values.amax(-1, keepdim=True)

        def unite(log_odds: Tensor) -> UnionScores:
            prior = Prior(-math.log(classes) - log_odds[:, :, None])
            scores, orders = self._sum(evidence, present[:, :, None], prior)
            return UnionScores(scores.log_softmax(-1), orders)

        totals = running.total(presence)
        counts = totals.clamp_min(1e-9)
        frames = Moments.of(posteriors)
        means = Moments.of(running.total(posteriors)).over(counts, labels * totals / counts)
        clear = behind_best(clarity(frames, means, running, counts))
        support = agreement(frames, means, running, presence, (_VOTE * clear).exp())
        log_odds = first = behind_best(_CLARITY * clear + _AGREEMENT * support)
        for _ in range(_ROUNDS):  # Streams that differ from the union's answer lose, which outvotes one that is sure.
            shared = (unite(log_odds).scores.exp()[..., None, :] @ by_label)[..., 0, :].prod(-2)
            log_odds = behind_best(first - _DISSENT * running.total(presence - shared) / counts)
        return unite(log_odds), log_odds

    def extra_repr(self) -> str:
        return f"window={self.window}, causal={self.causal}"
