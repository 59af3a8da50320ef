"""The stage that tries each public layer in the ways that training jobs run on a GPU."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor

from union_torch.doctor.lines import Checks, WrongResultError
from union_torch.doctor.modules import TABLE, Called, Row, inputs_of

_TOLERANCE = 2e-2  # By default, cuDNN rounds to TF32.
_HALF_TOLERANCE = 0.1
_COMPILED_STEPS = 3  # The first warms up, the second is recorded, and the third is a replay.
_CPU = torch.device("cpu")


def checks(device: torch.device) -> Checks:
    lines: Checks = {kind.__name__: partial(_check, row, device) for kind, row in TABLE.items()}
    if device.type == "cuda":
        lines |= {f"{kind.__name__}, reduce-overhead": partial(_compile, row, device) for kind, row in TABLE.items()}
    return lines


def _check(row: Row, device: torch.device) -> str:
    expected = _step(*_fresh(row, device))
    passed = []
    if device.type == "cuda":
        _compare("beside the CPU's", row, expected, _step(*_fresh(row, _CPU)))
        passed.append("as on the CPU")
    for dtype in _half_types(device):
        module, inputs = _fresh(row, device)
        found = _step(torch.autocast(device.type, dtype)(module.forward), inputs)
        _compare(f"under autocast to {dtype}", row, found, expected, _HALF_TOLERANCE if row.half else _TOLERANCE)
    passed.append("autocast")
    if device.type != "cuda":
        return ", ".join(passed)
    # Each takes the first step of a new module. Only torch's libraries are warm, as a capture needs.
    module, inputs = _fresh(row, device)
    with _refusing_waits():
        _step(module, inputs)
    _compare("from a CUDA graph", row, _replayed(*_fresh(row, device)), expected)
    return ", ".join([*passed, "no waits", "graph capture"])


def _compile(row: Row, device: torch.device) -> str:
    from torch._dynamo.utils import counters

    torch.compiler.reset()
    counters.clear()
    module, inputs = _fresh(row, device)
    compiled = torch.compile(module, mode="reduce-overhead", fullgraph=True)
    steps = []
    with torch.cuda.device(device):
        for _ in range(_COMPILED_STEPS):
            torch.compiler.cudagraph_mark_step_begin()
            steps.append([part.cpu() for part in _step(compiled, inputs)])
    if counters["inductor"]["cudagraph_skips"]:
        raise WrongResultError("it was compiled, but with no CUDA graph")
    expected = _step(*_fresh(row, device))
    for number, found in enumerate(steps, 1):
        _compare(f"in step {number}", row, found, expected)
    return f"as in eager mode for {_COMPILED_STEPS} steps"


def _fresh(row: Row, device: torch.device) -> tuple[Called, list[Tensor]]:
    """Always the same module and inputs."""
    torch.manual_seed(0)
    module = Called(row).move_to(device)
    return module, [tensor.detach().to(device).requires_grad_() for tensor in inputs_of(row)]


def _step(module: Callable[..., Tensor], inputs: list[Tensor]) -> list[Tensor]:
    """The result, and the gradient of the first input."""
    result = module(*inputs)
    weights = torch.linspace(-1, 2, len(result), dtype=result.dtype, device=result.device)
    return [result.detach(), torch.autograd.grad(result, inputs, weights, allow_unused=True)[0]]


def _replayed(module: Called, inputs: list[Tensor]) -> list[Tensor]:
    """It is captured on other values than those that it is replayed on."""
    static = [torch.rand_like(tensor).requires_grad_() for tensor in inputs]
    with torch.cuda.device(inputs[0].device):
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph):
            results = _step(module, static)
        for place, values in zip(static, inputs, strict=True):
            place.detach().copy_(values.detach())
        graph.replay()
    return [part.cpu() for part in results]


@contextmanager
def _refusing_waits() -> Iterator[None]:
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def _half_types(device: torch.device) -> list[torch.dtype]:
    if device.type != "cuda":
        return [torch.bfloat16]
    return [torch.float16, torch.bfloat16] if torch.cuda.is_bf16_supported(False) else [torch.float16]


def _compare(how: str, row: Row, found: list[Tensor], expected: list[Tensor], tolerance: float = _TOLERANCE) -> None:
    for name, ours, wanted in zip(("result", "gradient"), found, expected, strict=True):
        ours, wanted = ours.cpu().double(), wanted.cpu().double()
        if not ours.isfinite().all():
            raise WrongResultError(f"the {name} is not finite {how}")
        error = float((ours - wanted).abs().max() / (1 + wanted.abs().max()))
        if not (row.random or error <= tolerance):
            raise WrongResultError(f"the {name} is off by {error:.1e} {how}")
