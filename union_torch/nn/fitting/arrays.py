"""Taking data as people have it."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_array(values: Any) -> bool:
    """A tensor, what NumPy knows as an array, such as a pandas table, or nested lists that form one."""
    while isinstance(values, list | tuple) and values and isinstance(values[0], list | tuple | int | float):
        if len({len(row) for row in values if isinstance(row, list | tuple)}) > 1:
            return False
        values = values[0]
    return hasattr(values, "__array__") or isinstance(values, int | float)


def as_tensor(values: Any) -> Tensor:
    """It shares the memory of an array where it can, and has no gradient."""
    if isinstance(values, Tensor):
        return values.detach()
    if isinstance(values, np.ma.MaskedArray):  # As netCDF files give.
        values = np.ma.filled(values.astype(np.result_type(values, np.float32)), np.nan)
    array = np.require(values, requirements=["C", "W", "E"])
    if array.dtype.kind not in "biuf":
        raise TypeError(f"the data must be numbers, with NaN for those that are missing, not {array.dtype}")
    return torch.from_numpy(array)


def as_labels(labels: Any, shape: tuple[int, ...]) -> Tensor:
    labels = as_tensor(np.ma.filled(labels.astype(int), -1) if isinstance(labels, np.ma.MaskedArray) else labels)
    if labels.shape != shape or (labels.is_floating_point() and labels.numel()):
        raise ValueError(f"labels must be integers {tuple(shape)}, not {labels.dtype} {tuple(labels.shape)}")
    return labels.long()


def readable_again(batches: Iterable[Any]) -> Iterable[Any]:
    """EM reads its data many times, so what can be read only once is kept."""
    return list(batches) if isinstance(batches, Iterator) else batches


def has_gaps(values: Tensor, *, allow_impossible: bool = False) -> bool:
    """Whether there is a NaN. Infinity is refused, but for the ``-inf`` of a score."""
    if math.isfinite(values.sum()):
        return False
    if (values.isposinf() if allow_impossible else values.isinf()).any():
        raise ValueError("the data holds infinity; make such values NaN, which means that they are missing")
    return True


def check_likelihood(value: float) -> float:
    if not math.isfinite(value):
        raise ValueError(
            "the data has no finite likelihood; look for values near the largest float, "
            "or for a loader that gives NaN in some passes and not in the first"
        )
    return float(value)
