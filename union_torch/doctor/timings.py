"""The stage that times each operator, beside the device's ceiling and beside its rival in compiled torch."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from union_torch.doctor.cases import Case, cases
from union_torch.doctor.clock import ceilings, race
from union_torch.doctor.lines import Checks, WrongResultError
from union_torch.kernels import backends

SIZES = SMALL, LARGE = "small", "large"
_FRAMES, _SMALL_BATCH, _LARGE_BYTES = 128, 16, 200e6
# The most sequences that a rival takes at once. A CPU is fastest on what fits its cache, and a GPU on much more.
_CHUNK = {"cpu": 1, "cuda": 128}
_TURN_SECONDS = 0.05
FORWARDS, BOTH_WAYS = "forwards", "both ways"


class Timing(NamedTuple):
    """One operator at one size.

    Attributes:
        megabytes: Of its inputs and its result.
        ceilings: The seconds that a copy would take over a forward pass's bytes, and a matmul over its work.
        ours: Seconds, forwards and both ways.
        rival: The same, if it was run.
    """

    megabytes: float
    ceilings: dict[str, float]
    ours: dict[str, float]
    rival: dict[str, float]


def checks(device: torch.device) -> Checks:
    """The rivals come last, since compiling them may take all the time that is left."""
    known = timed_cases(_SMALL_BATCH)
    ours = {f"{name}, {size}": partial(_beside_ceiling, name, size, device) for size in SIZES for name in known}
    return ours | {
        f"{name}, {size}, rival": partial(_beside_rival, name, size, device)
        for name, case in known.items()
        for size in SIZES
        if case.rival
    }


@cache
def timed_cases(batch: int) -> dict[str, Case]:
    """At the shape of the 2006 paper's digit recogniser."""
    return cases(batch, _FRAMES, 113, 8, [3] * 10, ragged=False)


def measure(name: str, size: str, device: torch.device, *, rival: bool, turn_seconds: float = _TURN_SECONDS) -> Timing:
    case, moved = _sized(name, size, device)
    inputs, ours = case.inputs(device), partial(case.function, _backend(device))
    jobs = _jobs(case, ours, inputs)
    ways = list(jobs)
    if rival:
        compile_rival(name, size, device)
        theirs = partial(in_chunks, _rival(name), case.batched, _chunk(case, device))
        jobs |= {f"rival {way}": job for way, job in _jobs(case, theirs, inputs).items()}
    if device.type == "cuda":  # Its first call at a size asks the driver for memory.
        for job in jobs.values():
            job()
    times = race(jobs, device, turn_seconds=turn_seconds)
    limits = ceilings(device)
    work = case.work * math.prod(case.shapes[0][:2])
    return Timing(
        moved / 1e6,
        {"copy": moved / limits.bytes, "matmul": work / limits.multiply_adds},
        {way: times[way] for way in ways},
        {way: times[f"rival {way}"] for way in ways if rival},
    )


def compile_rival(name: str, size: str, device: torch.device) -> None:
    """On one chunk, where it must agree with ours."""
    case, _ = _sized(name, size, device)
    case = timed_cases(_chunk(case, device))[name]
    inputs = case.inputs(device)
    ours, theirs = (_jobs(case, one, inputs) for one in (partial(case.function, _backend(device)), _rival(name)))
    for way in ours:
        expected, found = (jobs[way]().flatten() for jobs in (ours, theirs))
        # The mean, since two paths that tie to rounding have different gradients.
        if not (error := float((found - expected).abs().mean() / expected.abs().mean())) < 1e-2:
            raise WrongResultError(f"{way}, the rival and ours differ by {error:.1e}")


def in_chunks(function: Callable[..., Tensor], batched: Sequence[int], size: int, *inputs: Tensor) -> Tensor:
    """Call a function on so many items of the ``batched`` inputs at a time."""
    results = []
    for parts in zip(*(inputs[place].split(size) for place in batched), strict=True):
        given = dict(zip(batched, parts, strict=True))
        results.append(function(*(given.get(place, whole) for place, whole in enumerate(inputs))))
    return results[0] if len(results) == 1 else torch.cat(results)


def _beside_ceiling(name: str, size: str, device: torch.device) -> str:
    timing = measure(name, size, device, rival=False)
    times = ", ".join(f"{1000 * spent:,.3f} ms {way}" for way, spent in timing.ours.items())
    limit, least = max(timing.ceilings.items(), key=lambda item: item[1])
    return f"{timing.megabytes:.3g} MB: {times}; forwards at {least / timing.ours[FORWARDS]:.0%} of a {limit}'s speed"


def _beside_rival(name: str, size: str, device: torch.device) -> str:
    timing = measure(name, size, device, rival=True)
    ratios = (f"{spent / timing.ours[way]:.2f} x our time {way}" for way, spent in timing.rival.items())
    return f"torch.compile takes {', '.join(ratios)}"


def _backend(device: torch.device) -> str:
    return backends.choose(None, torch.empty(0, device=device))


def _sized(name: str, size: str, device: torch.device) -> tuple[Case, int]:
    """The case, and the bytes that its forward pass must move."""
    each = _bytes_of_a_sequence(name, device)
    step = _CHUNK["cuda"]
    batch = _SMALL_BATCH if size == SMALL else step * math.ceil(_LARGE_BYTES / each / step)
    return timed_cases(batch)[name], batch * each


@cache
def _bytes_of_a_sequence(name: str, device: torch.device) -> int:
    """Finding them also compiles both of our passes."""
    case = timed_cases(_SMALL_BATCH)[name]
    inputs = case.inputs(device)
    results = {way: job() for way, job in _jobs(case, partial(case.function, _backend(device)), inputs).items()}
    return sum(tensor.nbytes for tensor in (results[FORWARDS], *(inputs[i] for i in case.batched))) // _SMALL_BATCH


def _chunk(case: Case, device: torch.device) -> int:
    batch = case.shapes[0][0]
    return batch if case.chained else min(batch, _CHUNK[device.type])


@cache
def _rival(name: str) -> Callable[..., Tensor]:
    make = timed_cases(_SMALL_BATCH)[name].rival
    assert make is not None
    return make()


def _jobs(case: Case, function: Callable[..., Tensor], inputs: list[Tensor]) -> dict[str, Callable[[], Tensor]]:
    leaves = [tensor.detach().requires_grad_() for tensor in inputs]

    def both_ways() -> Tensor:
        result = function(*leaves)
        return torch.autograd.grad(result, leaves, torch.ones_like(result))[0]

    forwards = torch.no_grad()(partial(function, *inputs))
    return {FORWARDS: forwards, BOTH_WAYS: both_ways} if case.differentiable else {FORWARDS: forwards}
