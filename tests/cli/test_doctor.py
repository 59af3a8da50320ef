import re

import torch

from union_torch.kernels.cpu import gmm_marginal, union


def test_every_usable_back_end_is_checked(cli):
    outcome = cli("doctor")
    assert outcome.status == 0
    assert torch.__version__.split("+")[0] in outcome.out
    checked = {line.split()[0] for line in outcome.out.splitlines() if "ok, largest error" in line}
    assert checked >= {"reference", "cpu"}


def test_a_wrong_kernel_is_caught(cli, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    monkeypatch.setattr(union, "backward", lambda grad, scores, result: result.fill_(torch.nan))
    outcome = cli("doctor")
    assert outcome.status == 1
    assert "FAILED: log_union is off by nan" in outcome.out


def test_the_report_trains_a_preset_and_times_every_operator(cli, tmp_path, monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    outcome = cli("doctor", "--report", tmp_path / "report.txt", "--seconds", "0", "--device", "cpu")
    report = (tmp_path / "report.txt").read_text()
    assert (outcome.status, report.count(" ms; eager "), report.count("not run")) == (0, 11, 6)
    assert report in outcome.out
    assert re.search(r"strings right, % +100.*torch.compile +[\d.]+ x", report, re.DOTALL)


def test_a_back_end_can_be_chosen_for_a_command(cli, digits_model, rows, monkeypatch):
    usual = cli("recognize", digits_model, rows[0].audio)
    monkeypatch.setattr(gmm_marginal, "forward", None)
    assert cli("recognize", digits_model, rows[0].audio, "--backend", "reference", "--batch-seconds", "9") == usual
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    refused = cli("recognize", digits_model, rows[0].audio, "--backend", "triton", "--device", "cpu")
    assert (refused.status, "needs CUDA tensors" in refused.err) == (1, True)
