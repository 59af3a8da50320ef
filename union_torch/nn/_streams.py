"""The ways in which streams may be laid out, and the one form that the layers compute in."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from union_torch.functional._checks import check_rows, compute_dtype


class Stacked(NamedTuple):
    """``values (..., classes, streams)``, and the axis that the classes have in a result, which has no streams."""

    values: Tensor
    class_dim: int


def stack_streams(streams: Tensor | Sequence[Tensor], dim: int = -1, class_dim: int | None = None) -> Stacked:
    """Take a tensor with its streams along ``dim``, or a list of streams.

    ``class_dim`` is an axis of what was given, and the last that is not ``dim`` if omitted.
    """
    if isinstance(streams, list | tuple):
        shapes = [tuple(stream.shape) if isinstance(stream, Tensor) else type(stream).__name__ for stream in streams]
        if not streams or any(isinstance(shape, str) or shape != shapes[0] for shape in shapes):
            raise ValueError(f"a list of streams must hold one or more tensors of one shape, not {shapes}")
        class_dim = None if class_dim is None else _axis("class_dim", class_dim, streams[0])
        streams = torch.stack(streams, -1)
        dim = -1
    streams = checked_scores(streams)
    dim = _axis("dim", dim, streams)
    last = streams.dim() - 1
    if class_dim is None:
        return Stacked(streams if dim == last else streams.movedim(dim, last), -1)
    class_dim = _axis("class_dim", class_dim, streams)
    if class_dim == dim:
        raise ValueError(
            f"class_dim and dim, the axis of the streams, are both axis {dim} of {tuple(streams.shape)}; "
            "set dim too, or give a list of streams"
        )
    place = class_dim - 1 if dim < class_dim else class_dim
    return Stacked(streams.movedim((class_dim, dim), (last - 1, last)), place)


def checked_scores(scores: object) -> Tensor:
    if not isinstance(scores, Tensor) or scores.dim() < 2:
        found = tuple(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
        raise ValueError(f"scores must be a tensor (..., classes, streams), not {found}")
    return scores


def check_state(state: Sequence[Tensor] | None, causal: bool) -> None:
    if state and not causal:
        raise ValueError("only a layer that was made with causal=True carries a state")


def place_classes(values: Tensor, class_dim: int) -> Tensor:
    return values if class_dim == -1 else values.movedim(values.dim() - 1, class_dim)


def two_classes(logits: Tensor) -> Tensor:
    """Sigmoid logits ``(..., streams)`` as "on" and "off", ``(..., 2, streams)``, whose average likelihood is 1."""
    logits = logits.to(compute_dtype(scores=logits))
    return logsigmoid(torch.stack([logits, -logits], -2)) + math.log(2)


def check_classes(owner: str, classes: int) -> None:
    if classes == 1:
        raise ValueError(
            f"{owner} compares the classes, and there is only one; for sigmoid logits, pass multilabel=True"
        )


def check_mask(mask: Tensor, rows: Sequence[int] | None, streams: int) -> None:
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape[-1:] != (streams,):
        found = f"{mask.dtype} {tuple(mask.shape)}" if isinstance(mask, Tensor) else type(mask).__name__
        raise ValueError(f"mask must be booleans (..., {streams}), not {found}")
    if rows is not None:
        check_rows("mask", mask, rows, streams)


def _axis(name: str, axis: int, tensor: Tensor) -> int:
    if not -tensor.dim() <= axis < tensor.dim():
        raise ValueError(f"{name} is {axis}, but the scores are {tuple(tensor.shape)}")
    return axis % tensor.dim()
