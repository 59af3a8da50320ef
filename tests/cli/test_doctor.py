import torch

from union_torch.kernels.cpu import union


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
