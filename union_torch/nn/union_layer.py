"""What every union layer does with its arguments, whatever its rule."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypedDict, TypeVar

import torch
from torch import Tensor, nn

from union_torch.functional import UnionScores
from union_torch.functional._checks import check_rows, surely_no_nan
from union_torch.migrations.pickles import opens_old_pickles
from union_torch.nn._streams import check_classes, check_mask, place_classes, stack_streams, two_classes
from union_torch.nn.evidence import Evidence, EvidenceWithPrior, StreamScores, both

Streams = Tensor | Sequence[Tensor] | Evidence


class Monitored(NamedTuple):
    """What ``with_trust`` gives, in every layer. ``Restored`` is another name for it.

    Attributes:
        scores: The layer's output. For a layer whose output is not scores, it is also called ``values``.
        trust: How far it trusted each stream, from 0 to 1, ``(..., streams)``.
        state: For the next chunk, if the layer is causal.
    """

    scores: Tensor
    trust: Tensor
    state: tuple[Tensor, ...] = ()

    @property
    def values(self) -> Tensor:
        return self.scores


Restored = Monitored


class UnionOptions(TypedDict, total=False):
    """The keywords of ``UnionLayer``, which every union layer takes."""

    dim: int
    class_dim: int | None
    multilabel: bool
    backend: str | None


class Arranged(NamedTuple):
    """A layer's arguments as its rule takes them. With ``multilabel``, the labels are the last axis of the rows."""

    evidence: Evidence
    mask: Tensor | None
    context: dict[str, Any]
    class_dim: int


@opens_old_pickles
class UnionLayer(nn.Module):
    """Maps per-stream log scores ``(..., classes, streams)`` to ``(..., classes)``.

    The scores may also be a list with a tensor ``(..., classes)`` for each stream, or ``Evidence``.

    Every layer takes an optional boolean ``mask (..., streams)``, False for the streams that are known to be absent.
    A stream with a NaN in a row is absent from that row too. The result is then that of the other streams alone, with
    orders capped to keep one, and zero if none is left.
    Every layer also takes ``lengths`` by name, which matter only to those that judge sequences.

    Args:
        dim: The axis of a tensor's streams.
        class_dim: The axis of the classes, in the tensor or in each of a list; the last but ``dim`` if omitted. They
            keep their place in the result. The ``...`` of a mask or of the trust are the other axes.
        multilabel: Whether the scores are sigmoid logits. Each label is then united alone, and gets log-odds.
        backend: As in ``log_union``.
    """

    _reads: tuple[str, ...] = ()  # The keywords of _combine.
    _compares_classes = True
    _looks_for_nan = True

    def __init__(
        self, *, dim: int = -1, class_dim: int | None = None, multilabel: bool = False, backend: str | None = None
    ) -> None:
        super().__init__()
        self.dim = dim
        self.class_dim = class_dim
        self.multilabel = multilabel
        self.backend = backend

    def forward(self, scores: Streams, mask: Tensor | None = None, **context: Tensor | None) -> Tensor:
        return self.with_orders(scores, mask, **context).scores

    def with_orders(self, scores: Streams, mask: Tensor | None = None, **context: Tensor | None) -> UnionScores:
        """The layer's output, and the order that it used, or weighted most, for each class."""
        given = self._arrange(scores, mask, context)
        return self._present(self._combine(given.evidence, given.mask, **given.context), given.class_dim)

    def with_trust(self, scores: Streams, mask: Tensor | None = None, **context: Any) -> Monitored:
        """The layer's output, and the probability that it kept each stream, which takes a further pass for each.

        That is averaged over the classes by their posteriors, and over the labels. It is 0 for an absent stream.
        """
        evidence, mask, context, class_dim = self._arrange(scores, mask, context)
        united = self._combine(evidence, mask, **context)
        posteriors = united.scores.clamp_min(torch.finfo(united.scores.dtype).min).softmax(-1)
        trust = (self._kept(evidence, mask, united, context) * posteriors[..., None]).sum(-2)
        trust = trust if mask is None else trust * mask
        return Monitored(self._present(united, class_dim).scores, trust.mean(-2) if self.multilabel else trust)

    def _combine(self, evidence: Evidence, mask: Tensor | None) -> UnionScores:
        raise NotImplementedError

    def _kept(self, evidence: Evidence, mask: Tensor | None, united: UnionScores, context: dict[str, Any]) -> Tensor:
        """For each class, the share of its sum from the subsets with each stream, ``(..., classes, streams)``."""
        rests = [self._combine(rest, mask, **context).scores for rest in without_each(evidence, united.scores)]
        return share_kept(rests, united.scores)

    def _arrange(self, scores: Streams, mask: Tensor | None, context: dict[str, Any]) -> Arranged:
        for name in context:
            if name not in (*self._reads, "lengths"):
                raise TypeError(f"{type(self).__name__} takes no argument {name!r}")
        context = {name: value for name, value in context.items() if name in self._reads}
        background = context.get("background")
        class_dim = -1
        if not isinstance(scores, Evidence):
            values, class_dim = stack_streams(scores, self.dim, self.class_dim)
            if self._compares_classes and not self.multilabel and background is None:
                check_classes(type(self).__name__, values.shape[-2])
            scores = StreamScores(values, self.backend)
        elif self.multilabel or self.class_dim is not None:
            raise ValueError("class_dim and multilabel are for tensors and lists; Evidence has a layout of its own")
        if isinstance(background, Tensor) and scores.rows is not None:
            check_rows("background", background, scores.rows, scores.num_streams)
        if mask is not None:
            check_mask(mask, scores.rows, scores.num_streams)
        if self._looks_for_nan:
            if isinstance(background, Tensor) and not surely_no_nan(background):
                known = ~background.isnan()
                mask = both(mask, known.expand(*known.shape[:-1], scores.num_streams))
                context["background"] = background = torch.where(known, background, 0)
            scores, mask = scores.without_absent(mask)
        elif isinstance(scores, StreamScores):
            scores = scores.zeroed(mask)
        if self.multilabel:
            scores = StreamScores(two_classes(scores.per_stream()), self.backend)
            mask = None if mask is None else _for_each_label(mask, scores)
            if background is not None:
                context["background"] = _for_each_label(background, scores)
        return Arranged(scores, mask, context, class_dim)

    def _present(self, united: UnionScores, class_dim: int) -> UnionScores:
        scores, orders = united
        if self.multilabel:
            scores = scores[..., 0] - scores[..., 1]
            orders = torch.where(scores > 0, orders[..., 0], orders[..., 1])
        return UnionScores(place_classes(scores, class_dim), place_classes(orders, class_dim))


_Layer = TypeVar("_Layer", bound=UnionLayer)


def for_finite_input(layer: _Layer) -> _Layer:
    """Spare a layer the search for NaN, which on a GPU costs it a mask in every call."""
    layer._looks_for_nan = False  # noqa: SLF001
    return layer


def without_each(evidence: Evidence, like: Tensor) -> Iterator[Evidence]:
    """The evidence with each stream in turn known to be corrupt."""
    streams = torch.arange(evidence.num_streams, device=like.device)
    for stream in range(evidence.num_streams):
        yield EvidenceWithPrior(evidence, like.new_zeros(len(streams)).masked_fill(streams == stream, -math.inf))


def share_kept(rests: Sequence[Tensor], whole: Tensor) -> Tensor:
    """From the log of a sum, and of what is left of it without each stream."""
    whole = torch.where(whole == -math.inf, 0, whole)
    return 1 - (torch.stack(list(rests), -1) - whole[..., None]).clamp_max(0).exp()


def _for_each_label(values: Tensor, scores: StreamScores) -> Tensor:
    values = torch.atleast_1d(values)
    return values.reshape(*[1] * (len(scores.rows) - values.dim()), *values.shape[:-1], 1, values.shape[-1])
