"""What must run on a GPU image: from a bare checkout, and without the libraries of audio and text."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def _bare(tmp_path, monkeypatch):
    """The processes that a test starts find neither those libraries, nor the package where it was installed."""
    blocked = ["soundfile", "soxr", "jiwer", "lark", "hmmlearn", "pomegranate", "espeakng_loader"]
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({blocked}))\n"
        f"sys.path[:] = [path for path in sys.path if path != {str(ROOT)!r}]\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def test_the_notebook_runs_doctor_within_its_time(tmp_path, monkeypatch):
    seconds = 25
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("UNION_TORCH_SOURCE", str(ROOT))
    monkeypatch.setenv("UNION_TORCH_SECONDS", str(seconds))
    notebook = nbformat.read(ROOT / "benchmarks/on_a_gpu.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    report = (tmp_path / "report.txt").read_text()
    assert "".join(output.text for output in notebook.cells[-1].outputs).endswith(report)
    assert "FAILED" not in report
    stages = [line.split()[0] for line in report.splitlines()[2:]]
    assert list(dict.fromkeys(stages)) == ["machine", "operators", "layers", "training", "timings", "all"]
    assert int(report.rpartition(", in ")[2].split()[0]) <= seconds


def test_the_training_of_doctor_needs_no_files():
    code = """
import torch, union_torch.doctor.training as stage
print(stage.checks(torch.device("cpu"))["digits on cpu"]())
"""
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "20 of 20 strings right" in done.stdout, done.stderr


def test_the_operators_benchmark_leaves_out_the_peers_that_are_missing(tmp_path):
    command = [sys.executable, ROOT / "benchmarks/speed.py", "--only", "hmm", "em", "--out", "speed.csv"]
    subprocess.run(command, cwd=tmp_path, check=True)
    rows = csv.DictReader((tmp_path / "speed.csv").read_text().splitlines())
    assert [row["implementation"] for row in rows] == ["union_torch"] * 3 + ["scikit-learn"]
    assert (tmp_path / "speed.png").stat().st_size


def test_the_kernels_tests_are_collected_and_run():
    paths = [
        "tests/kernels",
        *(f"tests/functional/test_{name}.py" for name in ("log_union", "gmm_union", "marginal", "max_union", "hmm")),
    ]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *paths,
        "-k",
        "test_the_trial_kernel_runs",
    ]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert (done.returncode, "1 passed" in done.stdout) == (0, True), done.stdout
