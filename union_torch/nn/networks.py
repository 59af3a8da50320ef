"""Networks that give per-stream scores for a union layer."""

import math
from collections.abc import Iterable, Sequence
from inspect import signature
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from union_torch.functional._checks import resolve_lengths
from union_torch.functional.features import frame_mask, splice
from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn._layout import features_last
from union_torch.nn._sizes import SizedByStreams
from union_torch.nn._streams import check_classes, stack_streams, two_classes
from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.gmm import DiagonalGMM
from union_torch.nn.input_monitor import InputMonitor


@opens_old_pickles
class MultiStreamHead(SizedByStreams):
    """One encoder for each stream, which keeps noise from spreading: ``(..., D) -> (..., classes, streams)``.

    It also takes a list with an input for each encoder. These may be unlike, such as an image and a sound.

    Args:
        encoders: Each maps its stream's input to logits ``(..., classes)``, all of one shape.
        streams: The sizes of the consecutive streams, as a front end tells them. A list of inputs needs none.
        monitor: Whether to keep an ``InputMonitor``, which learns in training mode. In eval mode, a stream whose
            input looks corrupt then scores all classes alike, so any union layer can follow. If the encoders pool over
            time, it does so by the share of its frames that look corrupt.
        dim: The axis of the input's features: 1 for ``(batch, channels, time)``.
        class_dim: The axis of the classes in the encoders' logits, and in the result.
        multilabel: Whether the logits are those of sigmoids, and so must not be normalised over the classes.
        regression: Whether the encoders give predictions ``(..., outputs)``, for ``UnionMean``. They are left as they
            are, but the monitor makes a corrupt stream's NaN, which means absent.
    """

    def __init__(
        self,
        encoders: Iterable[nn.Module],
        streams: Sequence[int] | None = None,
        *,
        monitor: bool = False,
        dim: int = -1,
        class_dim: int = -1,
        multilabel: bool = False,
        regression: bool = False,
    ) -> None:
        super().__init__()
        if monitor and streams is None:
            raise ValueError("monitor=True needs streams, the number of features in each")
        if multilabel and regression:
            raise ValueError("multilabel is for logits, so it cannot go with regression")
        self.monitor = InputMonitor(streams or ()) if monitor else None
        self.encoders = nn.ModuleList(encoders)
        self.streams = None if streams is None else list(streams)
        self.dim = dim
        self.class_dim = class_dim
        self.multilabel = multilabel
        self.regression = regression
        if not self.encoders or (self.streams is not None and len(self.encoders) != len(self.streams)):
            raise ValueError(f"there are {len(self.streams or ())} streams, but {len(self.encoders)} encoders")

    def forward(self, features: Tensor | Sequence[Any], *arguments: object, **context: Tensor | None) -> Tensor:
        """Each stream's log-posteriors, or with ``multilabel`` or ``regression`` what its encoder gave.

        Further arguments go to every encoder, and ``lengths=`` to the monitor and to the encoders that name it.
        """
        lengths = context.pop("lengths", None)  # Torch's older ONNX exporter would pass a named default by position.
        if context:
            raise TypeError(f"MultiStreamHead takes no argument {next(iter(context))!r}")
        parts = self._split(features)
        corrupt = None
        if self.monitor is not None:
            rows = _joined([features_last(part, self.dim, None) for part in parts])
            corrupt = self.monitor.log_odds(rows, lengths)
            parts = [part.nan_to_num(0, 0, 0) for part in parts]
        logits = [
            encoder(part, *arguments, **_lengths_for(encoder, lengths))
            for encoder, part in zip(self.encoders, parts, strict=True)
        ]
        if any(not isinstance(output, Tensor) or output.shape != logits[0].shape for output in logits):
            found = [tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__ for output in logits]
            raise ValueError(f"the encoders must give tensors of logits of one shape, not {found}")
        last = logits[0].dim() - 1
        class_dim = self.class_dim + last + 1 if self.class_dim < 0 else self.class_dim
        scores = torch.stack([output.movedim(class_dim, last) for output in logits], -2)
        if self.regression and last == 0 and isinstance(features, Tensor) and features.dim() > 1:
            raise ValueError(
                f"each encoder must give (batch, outputs), even for one output, not {tuple(logits[0].shape)}"
            )
        if not (self.multilabel or self.regression):
            check_classes("MultiStreamHead", scores.shape[-1])
            scores = scores.log_softmax(-1)
        scores = scores.transpose(-1, -2)
        if corrupt is not None:
            corrupt = _for_rows(corrupt, scores.shape[:-2], lengths)
            scores = scores if self.training else self._silenced(scores, corrupt[..., None, :])
        return scores.movedim(last, class_dim)

    def _split(self, features: Tensor | Sequence[Any]) -> Sequence[Any]:
        if not isinstance(features, Tensor):
            if not isinstance(features, list | tuple) or len(features) != len(self.encoders):
                found = len(features) if isinstance(features, list | tuple) else type(features).__name__
                raise ValueError(f"give a tensor, or a list of {len(self.encoders)} inputs, not {found}")
            return features
        if self.streams is None:
            raise ValueError("a head that was made without streams takes a list, with an input for each encoder")
        features_last(features, self.dim, self.streams)
        return features.split(self.streams, self.dim)

    def _silenced(self, scores: Tensor, corrupt: Tensor) -> Tensor:
        if self.regression:  # The least corrupt stream always stays.
            return scores.masked_fill(corrupt > corrupt.amin(-1, keepdim=True).clamp_min(0), math.nan)
        if not self.multilabel:
            return (scores + logsigmoid(-corrupt)).logaddexp(logsigmoid(corrupt) - math.log(scores.shape[-2]))
        on, off = two_classes(scores).logaddexp(corrupt[..., None, :]).unbind(-2)
        return on - off


def _lengths_for(encoder: nn.Module, lengths: Tensor | None) -> dict[str, Tensor]:
    return {"lengths": lengths} if lengths is not None and "lengths" in signature(encoder.forward).parameters else {}


def _joined(parts: Sequence[Tensor]) -> Tensor:
    if any(part.shape[:-1] != parts[0].shape[:-1] for part in parts):
        shapes = [tuple(part.shape) for part in parts]
        raise ValueError(f"monitor=True needs inputs that differ only in their number of features, not {shapes}")
    return torch.cat(list(parts), -1)


def _for_rows(log_odds: Tensor, rows: torch.Size, lengths: Tensor | None) -> Tensor:
    """The log-odds of the input's rows, pooled or repeated for those of the encoders' output."""
    input_rows = log_odds.shape[:-1]
    if input_rows[: len(rows)] != rows[: len(input_rows)]:
        raise ValueError(
            f"monitor=True needs encoders that keep each axis of their input or pool it away, but these turn rows "
            f"{tuple(input_rows)} into {tuple(rows)}; use an InputMonitor on features that have the rate of the logits"
        )
    if len(input_rows) <= len(rows):
        return log_odds.reshape(*input_rows, *[1] * (len(rows) - len(input_rows)), log_odds.shape[-1])
    chances = logsigmoid(torch.stack([log_odds, -log_odds]))
    if lengths is not None:
        padding = ~frame_mask(
            resolve_lengths(lengths, input_rows[:-1], input_rows[-1], log_odds.device).clamp_min(1), input_rows[-1]
        )
        chances = chances.masked_fill(padding[..., None], -math.inf)
    corrupt, clean = chances.flatten(len(rows) + 1, -2).logsumexp(-2)
    return corrupt - clean


@opens_old_pickles
class StreamDropout(nn.Module):
    """In training, make each stream of each item of the batch say nothing with probability ``p``. One always stays.

    It maps scores ``(batch, ..., classes, streams)``, or a list of streams, to the same. A dropped stream scores all
    classes alike, or with ``multilabel`` gives each label even odds.
    """

    def __init__(self, p: float = 0.2, *, multilabel: bool = False) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p must be between 0 and 1, not {p}")
        self.p = p
        self.multilabel = multilabel

    def forward(self, scores: Tensor | Sequence[Tensor], lengths: Tensor | None = None) -> Tensor | Sequence[Tensor]:
        if not self.training or not self.p:
            return scores
        stacked = stack_streams(scores).values
        draws = torch.rand(len(stacked), *[1] * (stacked.dim() - 2), stacked.shape[-1], device=stacked.device)
        nothing = 0.0 if self.multilabel else -math.log(stacked.shape[-2])
        stacked = stacked.masked_fill((draws < self.p) & (draws < draws.amax(-1, keepdim=True)), nothing)
        return stacked if isinstance(scores, Tensor) else list(stacked.unbind(-1))

    def extra_repr(self) -> str:
        return f"p={self.p}"


class _ContextEncoder(nn.Sequential):
    def __init__(self, size: int, classes: int, hidden: int, layers: int, context: int, dropout: float) -> None:
        offsets = range(-(context // 2) * 2, context + 1, 2)  # Deltas tell what lies between.
        blocks = [
            module
            for inputs in [size * len(offsets), *[hidden] * (layers - 1)]
            for module in (nn.Linear(inputs, hidden), nn.ReLU(inplace=True))
        ]
        super().__init__(nn.Dropout(dropout), *blocks, nn.Linear(hidden, classes))
        self.offsets = offsets

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:  # type: ignore[override]
        return super().forward(splice(features, lengths, self.offsets))


class BandNetworks(nn.Module):
    """The acoustic model of ``digits-neural``: a small network for each stream, over a window of frames.

    A network's posterior over the class prior is a likelihood ratio. Times the stream's density in clean speech it
    is a likelihood, which falls in noise as a Gaussian's would, however sure of itself the network is.

    Attributes:
        density: A mixture for each stream, of all the training frames.
        log_prior: The share of the training frames that each class has.
    """

    log_prior: Tensor

    def __init__(
        self,
        classes: int,
        streams: Sequence[int],
        gaussians: int,
        hidden: int,
        layers: int,
        context: int,
        dropout: float,
    ) -> None:
        super().__init__()
        encoders = (_ContextEncoder(size, classes, hidden, layers, context, dropout) for size in streams)
        self.head = MultiStreamHead(encoders, streams)
        self.density = DiagonalGMM(1, gaussians, streams, per_stream=True).requires_grad_(False)
        self.register_buffer("log_prior", torch.full((classes,), -math.log(classes)))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        """Each stream's log-posteriors, ``(batch, frames, classes, streams)``."""
        mean, variance = self.moments()
        return self.head((features - mean) * variance.rsqrt(), lengths)

    def evidence(self, features: Tensor, lengths: Tensor) -> Evidence:
        ratios = self(features, lengths) - self.log_prior[:, None]
        return StreamScores(ratios + self.density.evidence(features).per_stream())

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and variance of the training features, ``(1, D)``."""
        return self.density.moments()
