"""Argument checks that the functions share."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from union_torch._devices import send
from union_torch._torch_state import is_transformed


def compute_dtype(**tensors: Tensor | None) -> torch.dtype:
    """Check that the arguments are float tensors on one device. Return float64 if any is, and else float32."""
    given = [(name, tensor) for name, tensor in tensors.items() if tensor is not None]
    for name, tensor in given:
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            raise TypeError(f"{name} must be a floating-point tensor, not {getattr(tensor, 'dtype', type(tensor))}")
        if tensor.device != given[0][1].device:
            raise ValueError(f"{name} is on {tensor.device}, but {given[0][0]} is on {given[0][1].device}")
    return torch.float64 if any(tensor.dtype == torch.float64 for _, tensor in given) else torch.float32


def check_order(max_order: int, streams: int) -> int:
    max_order = operator.index(max_order)
    if not 0 <= max_order < streams:
        raise ValueError(f"the order must be at least 0 and below the number of streams, {streams}; got {max_order}")
    return max_order


def check_rows(name: str, values: Tensor, rows: Sequence[int], streams: int) -> None:
    """Check that ``values (..., streams)`` broadcast to the rows, and cannot have been meant for other axes of them."""
    leading = values.shape[:-1]
    whole = (*rows, streams)
    pairs = zip(values.shape[::-1], whole[::-1], strict=False)
    if any(1 != size != row != 1 for size, row in pairs):
        problem = "does not broadcast to"
    elif len(leading) != len(rows) and any(size != 1 for size in leading) and _fits_from_the_left(leading, rows):
        problem = "could be meant for the first axes or the last of"
    else:
        return
    example = ", ".join(["batch", *["1"] * (len(rows) - 1), "streams"])
    raise ValueError(
        f"{name} is {tuple(values.shape)}, which {problem} {whole}; "
        f"give it as many dimensions: for one in each item of the batch, give ({example})"
    )


def _fits_from_the_left(sizes: Sequence[int], rows: Sequence[int]) -> bool:
    return all(size == 1 or size == row for size, row in zip(sizes, (*rows, *[1] * len(sizes)), strict=False))


def can_inspect(tensor: Tensor) -> bool:
    """Whether values can be checked without waiting for a device or breaking a trace."""
    return not torch.compiler.is_compiling() and type(tensor) is Tensor and tensor.is_cpu and not is_transformed()


def surely_finite(tensor: Tensor) -> bool:
    """True only if a quick look shows that it holds no NaN and no infinity."""
    return can_branch_on(tensor) and math.isfinite(tensor.detach().sum())


def surely_no_nan(tensor: Tensor) -> bool:
    return can_branch_on(tensor) and not math.isnan(tensor.detach().sum())


def can_branch_on(tensor: Tensor) -> bool:
    """The same as ``can_inspect``, and no trace of ``torch.jit`` would keep the branch for other inputs."""
    return can_inspect(tensor) and not torch.jit.is_tracing()


def check_without_waiting(condition: Tensor, message: str) -> None:
    """On a GPU this is an assertion on the device, which gives the message at some later call, as a bad index does."""
    if condition.is_cuda:
        torch._assert_async(condition, message)  # noqa: SLF001
    elif (condition.is_mps or can_branch_on(condition)) and not condition:
        raise ValueError(message)


def check_range(name: str, values: Tensor, highest: int) -> None:
    if can_inspect(values) and values.numel():
        low, high = (int(limit) for limit in ((values, values) if values.numel() == 1 else torch.aminmax(values)))
        if low < 0 or high > highest:
            raise ValueError(f"{name} must lie between 0 and {highest}, but holds {low if low < 0 else high}")


def resolve_lengths(lengths: Tensor | None, batch: torch.Size, longest: int, device: torch.device) -> Tensor:
    """Check the lengths of a padded batch, or make them if it has no padding."""
    if lengths is None:
        return torch.full(batch, longest, device=device)
    lengths = lengths if isinstance(lengths, Tensor) else torch.tensor(lengths, device="cpu")
    if lengths.shape != batch or lengths.is_floating_point():
        raise ValueError(
            f"lengths must be integers of shape {tuple(batch)}, not {lengths.dtype} {tuple(lengths.shape)}"
        )
    check_range("lengths", lengths, longest)
    return send(lengths, device).long()
