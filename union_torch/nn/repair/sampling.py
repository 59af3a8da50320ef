"""The clean data that a repair is fitted to, from whatever holds it."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from union_torch.nn._layout import features_last
from union_torch.nn.fitting.arrays import as_tensor, has_gaps, is_array
from union_torch.nn.fitting.reservoir import Reservoir, scramble

if TYPE_CHECKING:
    from union_torch.nn.repair.layer import StreamRepair

Data = Tensor | np.ndarray | Iterable[Any]
_FEWEST_ROWS = 20
_MOST_ROWS = 50_000
_MOST_VALUES = 4_000_000
_LONGEST_PIECE = 512


class Pieces(NamedTuple):
    """A sample of the data, in its order.

    Attributes:
        pieces: Stretches of sequences, padded with NaN, ``(pieces, frames, D)``. Unrelated rows have one frame each.
        window: That of the layer for this data.
        device: Where the data was.
    """

    pieces: Tensor
    window: int
    device: torch.device


def sample_of(data: Data, repair: "StreamRepair", seed: int) -> Pieces:
    """The sample of rows does not depend on how they were cut into batches."""
    size = sum(repair.streams)
    reservoir = Reservoir([min(_MOST_ROWS, max(_MOST_VALUES // size, 4 * size))])
    seen = 0
    are_sequences = False
    for batch in _batches(data):
        window = repair.window_for(batch)
        rows = features_last(batch, repair.dim, repair.streams)
        are_sequences |= rows.dim() > 2
        places = seen + np.arange(rows.numel() // size)
        firsts = (places - seen) % max(1, math.prod(rows.shape[-2:-1])) == 0
        keys = scramble(places // (_LONGEST_PIECE if window > 1 else 1), seed)
        groups = np.zeros_like(places)
        wanted = reservoir.wanted(keys, groups)
        values = rows.reshape(-1, size)[torch.from_numpy(wanted)].cpu().double()
        has_gaps(values)
        reservoir.add(keys[wanted], groups[wanted], places[wanted], firsts[wanted], values.numpy())
        seen += len(places)
    if not seen:
        raise ValueError("there are no rows to fit")
    places, firsts, found = (field[reservoir.fields[2].argsort()] for field in reservoir.fields[2:])
    usable = (~np.isnan(found)).any(1).sum()
    if usable < _FEWEST_ROWS:
        raise ValueError(f"fit needs at least {_FEWEST_ROWS} rows, not {usable}")
    values = torch.from_numpy(found).to(repair.costs.dtype)
    if window == 1 or not (are_sequences or _in_order(found)):
        return Pieces(values[:, None], window, batch.device)
    starts = np.flatnonzero(firsts[1:] | (np.diff(places) != 1)) + 1
    longest = min(_LONGEST_PIECE, len(values) // 10)
    pieces = [piece for run in values.tensor_split(starts.tolist()) for piece in run.chunk(-(-len(run) // longest))]
    return Pieces(pad_sequence(pieces, batch_first=True, padding_value=math.nan), window, batch.device)


def _in_order(rows: np.ndarray) -> bool:
    """Whether a table's rows follow each other in time: those that lie side by side are alike, or alike in size."""
    values = torch.from_numpy(rows)
    values = values - values.nanmean(0)
    both = torch.cat([values, values.abs() - values.abs().nanmean(0)], 1)
    correlations = (both[1:] * both[:-1]).nanmean(0) / both.square().nanmean(0)
    return bool(correlations.nanmean() > 0.05 + 3 / math.sqrt(len(rows)))


def _batches(data: Data) -> Iterator[Tensor]:
    for batch in [data] if is_array(data) else data:
        if isinstance(batch, list | tuple) and batch and hasattr(batch[0], "__array__"):
            batch = batch[0]
        if not is_array(batch):
            advice = "; pick the rows out, as in (batch[key] for batch in loader)" if isinstance(batch, Mapping) else ""
            raise TypeError(
                f"each batch must be a tensor, or a tuple that starts with one, not {type(batch).__name__}{advice}"
            )
        yield as_tensor(batch)
