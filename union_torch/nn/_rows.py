"""The clean rows that a module is fitted to, from whatever holds them."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

Rows = Tensor | np.ndarray | Iterable[Any]


def sample_rows(data: Rows, size: int, limit: int, generator: torch.Generator) -> Tensor:
    """All the rows of the data as ``(rows, size)``, or an even sample of ``limit`` of them, on the data's device.

    The sample does not depend on how the data was cut into batches.
    """
    kept: list[Tensor] = []
    keys: list[Tensor] = []
    for rows in _batches(data, size):
        kept.append(rows)
        keys.append(torch.rand(len(rows), generator=generator, dtype=torch.float64, device="cpu"))
        if sum(map(len, keys)) > 2 * limit:
            kept, keys = ([part] for part in _lowest(kept, keys, limit))
    if not sum(map(len, keys)):
        raise ValueError("there are no rows to fit")
    return _lowest(kept, keys, limit)[0]


def _lowest(rows: list[Tensor], keys: list[Tensor], limit: int) -> tuple[Tensor, Tensor]:
    chosen = torch.cat(keys).argsort()[:limit].sort().values
    return torch.cat(rows)[chosen.to(rows[0].device)], torch.cat(keys)[chosen]


def _batches(data: Rows, size: int) -> Iterator[Tensor]:
    for batch in [data] if isinstance(data, Tensor | np.ndarray) else data:
        if isinstance(batch, list | tuple) and batch and isinstance(batch[0], Tensor | np.ndarray):
            batch = batch[0]
        if not isinstance(batch, Tensor | np.ndarray):
            advice = "; pick the rows out, as in (batch[key] for batch in loader)" if isinstance(batch, Mapping) else ""
            raise TypeError(
                f"each batch must be a tensor, or a tuple that starts with one, not {type(batch).__name__}{advice}"
            )
        rows = batch.detach() if isinstance(batch, Tensor) else torch.from_numpy(batch.copy())
        if rows.shape[-1:] != (size,):
            raise ValueError(f"rows are {tuple(rows.shape)}, but the streams add up to {size}")
        if not rows.isfinite().all():
            raise ValueError("the rows to fit must be clean, and these hold NaN or infinity")
        yield rows.reshape(-1, size)
