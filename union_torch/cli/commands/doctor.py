import platform
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

import torch

from union_torch import __version__
from union_torch._writing import check_writable, replacing
from union_torch.cli.commands._shared import choose_device
from union_torch.cli.output import printable
from union_torch.evaluation.health import TOLERANCE, kernel_errors
from union_torch.evaluation.timing import time_case, timed_cases, tune
from union_torch.kernels import backends

_PACKAGES = ("torch", "triton", "numba", "numpy", "pytorch-lightning", "soundfile")
_LEAST_RIGHT = 80


class _Report:
    """Lines that are printed as they come, and kept."""

    def __init__(self) -> None:
        self.lines, self.healthy = list[str](), True

    def show(self, name: str, value: object, *, ok: bool = True) -> None:
        self.lines.append(f"{name:<20} {'' if ok else 'FAILED: '}{value}")
        self.healthy &= ok
        print(self.lines[-1], flush=True)

    def begin(self, title: str) -> None:
        self.lines.append(f"\n{title}")
        print(self.lines[-1], flush=True)

    def save(self, path: str) -> None:
        with replacing(path) as temporary:
            temporary.write_text("\n".join([*self.lines, ""]), encoding="utf-8")

    @contextmanager
    def attempt(self, name: str, *, vital: bool = True) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # A broken compiler or driver can raise anything, and reporting it is the job.
            self.show(name, f"{type(error).__name__}: {' '.join(str(error).split())[:600]}", ok=not vital)


def run(arguments: Namespace) -> int:
    report, device = _Report(), choose_device(arguments.device)
    if arguments.report is not None:
        check_writable(arguments.report)
    gpus, cpu = [torch.device("cuda", index) for index in range(torch.cuda.device_count())], torch.device("cpu")
    _describe(report, gpus)
    report.begin("Each back end against the reference in float64")
    others = [*(("reference", gpu) for gpu in gpus), *(("triton", gpu) for gpu in gpus or [cpu])]
    for backend, where in [("reference", cpu), ("cpu", cpu), *others]:
        _check_backend(report, backend, where)
    if arguments.report is not None:
        try:
            _train(report, device)
            _time(report, device, arguments.seconds)
        except BaseException:
            if not Path(arguments.report).exists():  # What an interrupted run found is still worth sending.
                report.save(arguments.report)
            raise
        report.save(arguments.report)
        print(f"\nWrote {printable(arguments.report)}")
    return 0 if report.healthy else 1


def _describe(report: _Report, gpus: list[torch.device]) -> None:
    report.show("union-torch", __version__)
    report.show("python", f"{platform.python_version()} on {platform.system()} {platform.machine()}")
    for package in _PACKAGES:
        try:
            report.show(package, metadata.version(package))
        except metadata.PackageNotFoundError:
            report.show(package, "not installed")
    report.show("cpu", f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads")
    for gpu in gpus:
        report.show(str(gpu), torch.cuda.get_device_name(gpu))
    if not gpus:
        report.show("cuda", "no GPU found")


def _check_backend(report: _Report, backend: str, device: torch.device) -> None:
    name = f"{backend} on {device}"
    if reason := backends.obstacle(backend, device):
        report.show(name, f"not usable: {reason}")
        return
    with report.attempt(name):
        errors = dict(kernel_errors(backend, device))
        wrong = [f"{operator} is off by {error:.1e}" for operator, error in errors.items() if not error <= TOLERANCE]
        report.show(name, ", ".join(wrong) or f"ok, largest error {max(errors.values()):.1e}", ok=not wrong)


def _train(report: _Report, device: torch.device) -> None:
    report.begin(f"Training and running the digits preset on {device}, on generated sound")
    with report.attempt("training"):
        from union_torch.training.trial import try_preset  # Lightning takes seconds to import.

        for name, value in try_preset(device).items():
            report.show(name, value, ok=value is not False and ("%" not in name or value >= _LEAST_RIGHT))


def _time(report: _Report, device: torch.device, seconds: float) -> None:
    """Tuning may take half of the seconds, and ``torch.compile`` the rest. Each does its first step in any case."""
    backend, start = backends.choose(None, torch.empty(0, device=device)), time.monotonic()
    if backend == "triton":
        report.begin("Where to search, the sizes of tiles, and Triton or plain torch; the fastest is remembered")
        with report.attempt("tuning"):
            for kind, times in tune(device, start + seconds / 2):
                report.show(kind, ", ".join(f"{choice}: {1000 * spent:.3f} ms" for choice, spent in times.items()))
    report.begin(f'Forward passes of backend="{backend}" on {device}, and how many times as long plain torch takes')
    for place, (name, case) in enumerate(timed_cases(device).items()):
        with report.attempt(name):
            ours = time_case(case, backend, device)
            report.show(name, f"{1000 * ours:.3f} ms; eager {time_case(case, 'reference', device) / ours:.1f} x")
            if case.compiles and place and time.monotonic() > start + seconds:
                report.show("  torch.compile", "not run: raise --seconds")
            elif case.compiles:
                with report.attempt("  torch.compile", vital=False):
                    report.show(
                        "  torch.compile", f"{time_case(case, 'reference', device, compiled=True) / ours:.1f} x"
                    )
