"""The stage that checks each operator against the reference in float64."""

from functools import partial

import torch
from torch import Tensor

from union_torch import functional as F
from union_torch._torch_state import repeatable
from union_torch.doctor.cases import Case, cases
from union_torch.doctor.lines import Checks, InapplicableError, WrongResultError
from union_torch.kernels import backends

TOLERANCE = 1e-3
_RUNS = 3
_HUGE = 2**31
_STREAMS = [3, 2, 3, 1]
_CPU = torch.device("cpu")


def small_cases() -> dict[str, Case]:
    return cases(3, 13, 3, 2, _STREAMS)


def large_cases() -> dict[str, Case]:
    """Their frames, classes and states fill several blocks. Only there can a GPU show a missing barrier."""
    frames = cases(2, 300, 3, 20, _STREAMS)
    states, hubs = (cases(2, 12, 1200, 1, _STREAMS, words) for words in (60, 300))
    passes = "hmm_forward", "viterbi", "beam search"
    return (
        {f"{name}, many frames": case for name, case in frames.items() if name not in passes}
        | {f"{name}, many states": states[name] for name in passes}
        | {f"{name}, with hubs": hubs[name] for name in passes}
    )


def checks(device: torch.device) -> Checks:
    """Those of the kernels. The reference has one line for all its operators."""
    usable = [
        (name, where) for name, where in (("triton", device), ("cpu", _CPU)) if not backends.obstacle(name, where)
    ]
    lines: Checks = {}
    for backend, where in usable:
        chosen = small_cases() | (large_cases() if where.type == "cuda" else {})
        lines |= {f"{name} ({backend})": partial(_check, case, backend, where) for name, case in chosen.items()}
        if where.type == "cuda":
            lines[f"log_union, past 2^31 ({backend})"] = partial(_check_huge, where)
    return lines | {f"all (reference on {device})": partial(_check_reference, device)}


def error_of(case: Case, backend: str, device: torch.device) -> float:
    """The largest over its values and gradients. NaN if it gives one."""
    return _error(_results(case, backend, device), _results(case, "reference", _CPU, torch.float64))


def _check(case: Case, backend: str, device: torch.device) -> str:
    with repeatable(device):  # Torch's own operations around ours would add in any order.
        first, *others = (_results(case, backend, device) for _ in range(_RUNS))
    error = _within_tolerance(_error(first, _results(case, "reference", _CPU, torch.float64)))
    if not all(torch.equal(first, other) for other in others):
        raise WrongResultError(f"{_RUNS} runs differ, by {max(_error(other, first) for other in others):.1e}")
    return f"{error}, the same bits {_RUNS} times"


def _check_reference(device: torch.device) -> str:
    errors = torch.tensor([error_of(case, "reference", device) for case in small_cases().values()])
    return _within_tolerance(float(errors.max()))


def _check_huge(device: torch.device) -> str:
    """The rows at the far end, whose offsets do not fit in 32 bits."""
    streams, order, checked = 10, 1, 1000
    rows = _HUGE // streams + checked
    needed = 4 * rows * 2 * (streams + order + 1)
    try:
        if torch.cuda.mem_get_info(device)[0] < 1.5 * needed:  # The other stages need their share.
            raise torch.OutOfMemoryError
        scores = torch.randn(rows, streams, device=device, requires_grad=True)
        union = F.log_union(scores, order, backend="triton")
        (gradient,) = torch.autograd.grad(union, scores, torch.ones_like(union))
        last, *found = (part.detach()[-checked:].cpu().double() for part in (scores, union, gradient))
    except torch.OutOfMemoryError:
        raise InapplicableError(f"it needs {1.5 * needed / 1e9:.0f} GB free") from None
    del scores, union, gradient
    torch.cuda.empty_cache()
    expected = F.log_union(last.requires_grad_(), order, backend="reference")
    wanted = expected.detach(), *torch.autograd.grad(expected.sum(), last)
    return _within_tolerance(_error(torch.cat(found, 1), torch.cat(wanted, 1)))


def _within_tolerance(error: float) -> str:
    if not error <= TOLERANCE:
        raise WrongResultError(f"off by {error:.1e}")
    return f"off by {error:.0e}"


def _error(found: Tensor, expected: Tensor) -> float:
    return float(((found - expected).abs() / (1 + expected.abs())).max())


def _results(case: Case, backend: str, device: torch.device, dtype: torch.dtype = torch.float32) -> Tensor:
    """The values and the gradients in one row."""
    inputs = [tensor.to(device, dtype).requires_grad_(case.differentiable) for tensor in case.inputs(_CPU)]
    values = case.function(backend, *inputs).flatten()
    weights = torch.linspace(-1, 2, len(values)).to(values)
    gradients = torch.autograd.grad(values, inputs, weights) if case.differentiable else ()
    return torch.cat([tensor.detach().cpu().double().flatten() for tensor in (values, *gradients)])
