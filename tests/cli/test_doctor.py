"""``doctor``, whose stages are processes. A plugin, which each of them loads, plants the faults."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from union_torch.doctor import runner, timings
from union_torch.doctor.operators import small_cases
from union_torch.doctor.runner import Stage

ROOT = Path(__file__).parents[2]
FAULTS = """
import os, sys, torch
from union_torch.kernels.gmm_marginal import cpu as marginal
from union_torch.kernels.max_union import cpu as max_union
from union_torch.kernels.beam_search import cpu as search
from union_torch.kernels.log_union import cpu as union

def unsteady(*arguments, right=marginal.forward):
    right(*arguments)
    arguments[-2].mul_(1 + 1e-6 * (len(calls) % 3))
    calls.append(1)

calls = []
if "pytest" not in sys.modules:  # The command's own process, which loads the plugin too, goes on to other tests.
    marginal.forward = unsteady
    union.backward = lambda grad, scores, result: result.fill_(torch.nan)
    max_union.forward = lambda *_: os.kill(os.getpid(), 9)
    search.advance = lambda *_: 1 / 0
"""


def rows_of(text):
    """The result and the detail of each check."""
    lines = text[text.index("Stage  ") :].splitlines()
    starts = [dashes.start() for dashes in re.finditer("-+", lines[1])]
    cells = ([line[a:b].strip() for a, b in zip(starts, [*starts[1:], None], strict=True)] for line in lines[2:])
    return {(stage, check): (result, detail) for stage, check, result, detail in cells}


@pytest.fixture(autouse=True)
def _on_the_cpu(monkeypatch, tmp_path):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.chdir(tmp_path)


def test_with_only_torch_and_numpy_it_checks_the_reference_and_says_what_it_lacks(tmp_path):
    """Nor does the package need to be installed."""
    blocked = "av pydantic soundfile soxr jiwer lark numba triton rich yaml safetensors pytorch_lightning matplotlib"
    Path("sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({blocked.split()}))")
    command = [sys.executable, "-m", "union_torch", "doctor"]
    done = subprocess.run(
        command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    rows = rows_of(done.stdout)
    assert f"torch {torch.__version__.split('+')[0]}" in rows["machine", "versions"][1]
    assert rows["machine", "kernels on cpu"] == ("skipped", "plain torch is used: numba is not installed")
    assert rows["operators", "all (reference on cpu)"][0] == "ok"


def test_each_broken_operator_fails_its_own_line_and_all_the_others_are_reported(cli, monkeypatch):
    monkeypatch.setattr(runner, "FULL", [[Stage("missing", 1)], [Stage("operators", 1)]])
    Path("faults.py").write_text(FAULTS)
    outcome = cli("doctor", "--report", "report.txt", "--plugin", "faults.py")
    rows = rows_of(outcome.out)
    failed = {check: detail for (_, check), (result, detail) in rows.items() if result != "ok"}
    assert outcome.status == 1
    assert failed.pop("log_union (cpu)") == "off by nan"
    assert failed.pop("gmm_marginal (cpu)").startswith("3 runs differ")
    assert failed.pop("beam search (cpu)") == "ZeroDivisionError: division by zero"
    assert failed.pop("max_union (cpu)") == "the process ended with Killed"
    assert failed.pop("all").startswith("ModuleNotFoundError")
    assert list(failed) == [""]  # The verdict.
    assert {("operators", f"{name} (cpu)") for name in small_cases()} < rows.keys()
    report = Path("report.txt").read_text()
    assert report.endswith(outcome.out)
    assert re.search(r"operators, beam search \(cpu\)\nTraceback.*faults.py", report, re.DOTALL)


def test_a_check_that_hangs_is_stopped_with_its_children_and_the_report_is_written_as_it_goes(cli, monkeypatch):
    monkeypatch.setattr(runner, "FULL", [[Stage("operators", 1)]])
    Path("hangs.py").write_text("""
import subprocess, sys, types
from pathlib import Path

def hang():
    child = subprocess.Popen(["sleep", "100"])
    Path("child").write_text(str(child.pid))
    child.wait()

if "pytest" not in sys.modules:  # With no torch, the processes start at once.
    checks = {"first": lambda: "done", "hangs": hang, "last": lambda: str("done" in Path("report.txt").read_text())}
    sys.modules["union_torch.kernels.gpus"] = types.SimpleNamespace(choose_device=str)
    sys.modules["union_torch.doctor.operators"] = types.SimpleNamespace(checks=lambda _: checks)
""")
    outcome = cli("doctor", "--report", "report.txt", "--seconds", "10", "--plugin", "hangs.py")
    rows = rows_of(outcome.out)
    assert [result for result, _ in rows.values()] == ["ok", "not run", "ok", "unfinished"]
    assert (rows["operators", "last"][1], outcome.status) == ("True", 1)
    state = subprocess.run(
        ["ps", "-o", "stat=", "-p", Path("child").read_text()], capture_output=True, text=True
    ).stdout
    assert state.strip()[:1] in ("", "Z")


def test_a_script_that_calls_it_is_run_once():
    Path("script.py").write_text("""
from union_torch import cli
from union_torch.doctor import runner

print("started")
runner.QUICK = [[runner.Stage("missing", 1)]]
cli.main(["doctor"])
""")
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert (done.stdout + done.stderr).count("started") == 1
    assert "No module named 'union_torch.doctor.missing'" in done.stdout


def test_a_run_with_no_time_ends_at_once_and_does_not_pass(cli):
    outcome = cli("doctor", "--report", "report.txt", "--seconds", "0")
    assert outcome.status == 1
    assert {result for result, _ in rows_of(outcome.out).values()} == {"not run", "unfinished"}
    assert "expected a number of seconds" in cli("doctor", "--seconds", "nan").err


def test_a_device_that_is_not_there_is_named(cli, monkeypatch):
    monkeypatch.setattr(runner, "QUICK", runner.QUICK[:1])
    outcome = cli("doctor", "--device", "cuda")
    assert (outcome.status, "there is no device cuda" in outcome.out) == (1, True)


def test_a_large_timing_moves_over_200_megabytes_and_stands_beside_the_ceilings():
    timing = timings.measure("log_union", "large", torch.device("cpu"), rival=False)
    assert timing.megabytes > 200
    assert (list(timing.ours), list(timing.ceilings)) == (["forwards", "both ways"], ["copy", "matmul"])
