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


def test_a_back_end_can_be_chosen_for_a_command(cli, digits_model, rows, monkeypatch):
    usual = cli("recognize", digits_model, rows[0].audio)
    monkeypatch.setattr(gmm_marginal, "forward", None)
    assert cli("recognize", digits_model, rows[0].audio, "--backend", "reference", "--batch-seconds", "9") == usual
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    refused = cli("recognize", digits_model, rows[0].audio, "--backend", "triton", "--device", "cpu")
    assert (refused.status, "needs CUDA tensors" in refused.err) == (1, True)
