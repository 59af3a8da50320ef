"""The benchmarks that promise something of a GPU."""

import csv
import re
from pathlib import Path

import nbformat
from nbclient import NotebookClient

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


def test_the_notebook_runs_doctor_and_the_benchmark_and_draws_the_plot(tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setenv("UNION_TORCH_SOURCE", str(BENCHMARKS.parent))
    monkeypatch.setenv("UNION_TORCH_SHORT", "1")
    notebook = nbformat.read(BENCHMARKS / "on_a_gpu.ipynb", 4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = {cell.id: cell.get("outputs") for cell in notebook.cells}
    report = (tmp_path / "report.txt").read_text()
    assert (report.count(" ms; eager "), report.count("not run")) == (12, 7)
    assert re.search(r"strings right, % +100.*torch.compile +[\d.]+ x", report, re.DOTALL)
    shown = "".join(output.text for output in outputs["doctor"])  # With torch's own remarks in between.
    assert set(report.splitlines()) <= set(shown.splitlines())
    rows = csv.DictReader((tmp_path / "speed.csv").read_text().splitlines())
    assert [row["implementation"] for row in rows] == ["union_torch", "scikit-learn"]
    assert "image/png" in outputs["speed"][-1].data


def test_no_training_step_blocks_on_a_copy_or_waits_more_for_a_larger_batch(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    from devices import training_steps

    steps = list(training_steps(None))
    assert {step["stage"] for step in steps} == {"EM", "mmi", "frame", "frames"}
    for step in steps:
        assert (step["blocking_copies"], step["more_in_a_batch_20_times_as_large"]) == (0, 0)
        assert step["host_waits"] == (step["stage"] == "EM")
