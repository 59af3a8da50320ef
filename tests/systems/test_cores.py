"""Batches side by side."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from union_torch.nn import Mixtures
from union_torch.systems.cores import side_by_side

CPU = torch.device("cpu")


def test_each_worker_has_one_thread_and_all_others_keep_theirs(set_threads):
    set_threads(3)
    together = threading.Barrier(3, timeout=30)
    found = side_by_side(lambda job: (together.wait() * 0 + job, torch.get_num_threads()), range(6), CPU)
    assert found == [(job, 1) for job in range(6)]
    with ThreadPoolExecutor(1) as later:
        assert torch.get_num_threads() == later.submit(torch.get_num_threads).result() == 3


def test_one_thread_or_a_profiler_keeps_the_work_on_the_callers(set_threads):
    def threads_used():
        return set(side_by_side(lambda _: threading.get_ident(), range(4), CPU))

    set_threads(1)
    assert threads_used() == {threading.get_ident()}
    set_threads(2)
    assert threading.get_ident() not in threads_used()
    with torch.profiler.profile():
        assert threads_used() == {threading.get_ident()}


def test_an_error_reaches_the_caller(set_threads):
    set_threads(2)
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda job: 1 / job, [1, 0, 2], CPU)


def test_work_can_be_done_while_python_exits():
    script = """if True:
        import atexit, torch
        from union_torch.systems.cores import side_by_side
        torch.set_num_threads(2)
        side_by_side(abs, [1, 2], torch.device("cpu"))
        atexit.register(lambda: print(side_by_side(abs, [-1, -2], torch.device("cpu"))))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1, 2]\n"


def test_results_do_not_depend_on_the_threads(set_threads, recognizer, rows):
    engine = recognizer.pipeline(batch_seconds=3).engine
    used, find = set(), engine.find
    engine.find = lambda batch: used.add(threading.get_ident()) or find(batch)
    set_threads(1)
    expected = recognizer.recognize_batch(3 * rows, batch_seconds=3)
    set_threads(2)
    with torch.autocast("cpu"), torch.device("meta"):
        assert recognizer.recognize_batch(3 * rows, batch_seconds=3) == expected
    assert len(used) == 3


def test_two_batches_are_inside_the_model_at_once(set_threads, recognizer, rows, monkeypatch):
    together, evidence = threading.Barrier(2, timeout=30), Mixtures.evidence

    def meet(*arguments):
        together.wait()
        return evidence(*arguments)

    set_threads(2)
    expected = recognizer.recognize(rows[0])
    monkeypatch.setattr(Mixtures, "evidence", meet)
    assert recognizer.recognize_batch(2 * rows[:1], batch_seconds=0.1) == [expected, expected]
