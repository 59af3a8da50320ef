"""The stages of ``doctor`` on the simulated GPU, which put every operator and every public layer through it."""

import pytest
import torch

from union_torch.doctor import clock, layers, machine, operators, timings, training
from union_torch.doctor.lines import InapplicableError, WrongResultError
from union_torch.doctor.modules import TABLE, Row

GPU = torch.device("cuda")


def test_the_machine_is_described(gpu, monkeypatch):
    monkeypatch.setattr(machine, "ceilings", lambda _: clock.Ceilings(3e12, 25e12))
    found = {name: check() for name, check in machine.checks(GPU).items()}
    assert "Simulated GPU, capability 9.0" in found["gpu"]
    assert (found["copy on cuda"][:10], found["matmul on cuda"][:14]) == ("3,000 GB/s", "50,000 GFLOP/s")


def test_every_operator_passes_and_starts_a_triton_kernel(gpu):
    checks = {name: check for name, check in operators.checks(GPU).items() if "(cpu)" not in name}
    with pytest.raises(InapplicableError, match="GB free"):
        checks.pop("log_union, past 2^31 (triton)")()
    for name, check in checks.items():
        assert check().startswith("off by"), name
        assert any(kind.startswith("triton.") for kind in gpu.take_counts().operations) == ("(triton)" in name)


def test_the_huge_case_checks_its_last_rows(gpu, monkeypatch):
    monkeypatch.setattr(operators, "_HUGE", 2**15)
    assert operators.checks(GPU)["log_union, past 2^31 (triton)"]().startswith("off by")


@pytest.mark.parametrize("kind", TABLE, ids=lambda kind: kind.__name__)
def test_a_layer_passes_under_autocast_with_no_waits_and_in_a_cuda_graph(gpu, kind):
    checks = layers.checks(GPU)
    found = checks[kind.__name__]()
    assert found.endswith("no waits, graph capture")
    assert checks[f"{kind.__name__}, reduce-overhead"]().startswith("as in eager mode")


class Faulty(torch.nn.Module):
    def __init__(self, fault):
        super().__init__()
        self.fault = fault

    def forward(self, x):
        if self.fault == "autocast":
            return (x + 5000) @ torch.eye(x.shape[-1], device=x.device) - 5000
        if self.fault == "capture":  # Its Python is not run again by a replay.
            return x * 2 if torch.cuda.is_current_stream_capturing() else x
        return x * x.detach().max().item()


@pytest.mark.parametrize(
    ("fault", "message"), [("autocast", "under autocast"), ("capture", "from a CUDA graph"), ("wait", "synchronises")]
)
def test_a_faulty_layer_is_caught(gpu, fault, message):
    with pytest.raises((WrongResultError, RuntimeError), match=message):
        layers._check(Row(lambda: Faulty(fault), [(4, 5)]), GPU)
    gpu.faults.clear()


def test_the_training_agrees_with_the_cpus(gpu):
    (check,) = training.checks(GPU).values()
    assert "the same answers on both, and the same model twice" in check()
    assert gpu.counts.operations["triton.hmm_backward"]


@pytest.fixture
def short(monkeypatch):
    """Sequences of a few frames."""
    monkeypatch.setattr(timings, "_FRAMES", 6)
    monkeypatch.setattr(timings, "ceilings", lambda _: clock.Ceilings(1e12, 1e13))
    caches = timings.timed_cases, timings._bytes_of_a_sequence, timings._rival
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


@pytest.mark.parametrize("device", ["cuda", "cpu"])
def test_every_rival_gives_what_our_operator_does(gpu, short, device):
    """The simulated GPU leaves them uncompiled. ``doctor`` makes the same comparison before it times one."""
    for name, case in timings.timed_cases(1).items():
        if case.rival:
            timings.compile_rival(name, "small", torch.device(device))
    assert bool(gpu.counts.operations) == (device == "cuda")


def test_a_gpu_is_timed_by_events(gpu, short, monkeypatch):
    monkeypatch.setattr(torch.cuda.Event, "elapsed_time", lambda *_: 40.0)
    checks = timings.checks(GPU)
    assert "40.000 ms forwards, 40.000 ms both ways" in checks["log_union, small"]()
    assert "1.00 x our time forwards" in checks["log_union, small, rival"]()
