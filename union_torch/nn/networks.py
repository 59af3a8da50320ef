"""Networks that give per-stream scores for a union layer."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from union_torch.functional.features import splice
from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.gmm import DiagonalGMM
from union_torch.nn.input_monitor import InputMonitor


class MultiStreamHead(nn.Module):
    """One encoder for each stream, which keeps noise from spreading: ``(..., D) -> (..., classes, streams)``.

    Args:
        encoders: Each maps its stream's features ``(..., size)`` to logits ``(..., classes)``.
        streams: The sizes of the consecutive streams, as a front end tells them.
        monitor: Whether to keep an :class:`InputMonitor`, which learns in training mode. In eval mode, a stream whose
            input looks corrupt then scores all classes alike, so any union layer can follow.
    """

    def __init__(self, encoders: Iterable[nn.Module], streams: Sequence[int], *, monitor: bool = False) -> None:
        super().__init__()
        self.monitor = InputMonitor(streams) if monitor else None
        self.encoders, self.streams = nn.ModuleList(encoders), list(streams)
        if len(self.encoders) != len(self.streams) or not self.streams:
            raise ValueError(f"there are {len(self.streams)} streams, but {len(self.encoders)} encoders")

    def forward(self, features: Tensor, *arguments: object) -> Tensor:
        """Each stream's log-posteriors. Further arguments, such as lengths, go to every encoder."""
        if features.shape[-1:] != (sum(self.streams),):
            raise ValueError(f"features are {tuple(features.shape)}, but the streams add up to {sum(self.streams)}")
        monitor = getattr(self, "monitor", None)  # A head that an earlier release pickled has none.
        corrupt = None if monitor is None else monitor.log_odds(features)[..., None, :]
        features = features if corrupt is None else features.nan_to_num(0, 0, 0)
        parts = zip(self.encoders, features.split(self.streams, -1), strict=True)
        scores = torch.stack([encoder(part, *arguments).log_softmax(-1) for encoder, part in parts], -2).transpose(
            -1, -2
        )
        if corrupt is None or self.training:
            return scores
        return (scores + logsigmoid(-corrupt)).logaddexp(logsigmoid(corrupt) - math.log(scores.shape[-2]))


class StreamDropout(nn.Module):
    """In training, make each stream of each item of the batch say nothing with probability ``p``. One always stays.

    It maps scores ``(batch, ..., classes, streams)`` to the same shape. A dropped stream scores all classes alike.
    """

    def __init__(self, p: float = 0.2) -> None:
        super().__init__()
        if not 0 <= p <= 1:
            raise ValueError(f"p must be between 0 and 1, not {p}")
        self.p = p

    def forward(self, scores: Tensor) -> Tensor:
        if not self.training or not self.p:
            return scores
        draws = torch.rand(len(scores), *[1] * (scores.dim() - 2), scores.shape[-1], device=scores.device)
        return scores.masked_fill(
            (draws < self.p) & (draws < draws.amax(-1, keepdim=True)), -math.log(scores.shape[-2])
        )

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
