"""What training does differently on a GPU, as far as a CPU can show it."""

import threading

import torch

from union_torch._torch_state import repeatable
from union_torch.training.data import ReadingAhead


def test_a_gpu_is_made_deterministic_for_the_training_alone(monkeypatch):
    monkeypatch.setenv("CUBLAS_WORKSPACE_CONFIG", ":16:8")
    with repeatable(torch.device("cuda")):
        assert torch.are_deterministic_algorithms_enabled()
    assert not torch.are_deterministic_algorithms_enabled()


def test_batches_are_made_in_another_thread_and_keep_their_order():
    loader = ReadingAhead([3, (), 1], None, collate_fn=lambda batch: (batch, threading.get_ident()))
    for _ in range(2):
        batches, threads = zip(*loader, strict=True)
        assert batches == (3, (), 1)
        assert threading.get_ident() not in threads
