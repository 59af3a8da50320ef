"""What a batch asks of a device."""

import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch

from union_torch import registry
from union_torch.systems.pipeline.frame_engine import FrameEngine


@pytest.fixture
def devices(monkeypatch):
    pytest.importorskip("triton")
    interpreted = import_module("triton.runtime.interpreter").InterpretedFunction
    monkeypatch.setattr(interpreted, "__getitem__", lambda *_: lambda *_, **__: None)  # Meta tensors have no values.
    monkeypatch.setattr(sys, "path", [str(Path(__file__).parents[3] / "benchmarks"), *sys.path])
    return import_module("devices")


@pytest.fixture
def batch_sizes(monkeypatch):
    """Those that were tried. More than three recordings run out of memory."""
    sizes, observe = [], FrameEngine.observe

    def limited(self, waveforms, *arguments):
        sizes.append(len(waveforms))
        if len(waveforms) > 3:
            raise torch.OutOfMemoryError
        return observe(self, waveforms, *arguments)

    monkeypatch.setattr(FrameEngine, "observe", limited)
    return sizes


def test_a_batch_that_does_not_fit_is_halved(recognizer, rows, batch_sizes):
    with pytest.warns(RuntimeWarning, match="halved"):
        results = recognizer.recognize_batch(rows[:8])
    assert batch_sizes == [8, 4, 2, 2, 4, 2, 2]
    assert [result.words for result in results] == [recognizer.recognize(row).words for row in rows[:8]]


def test_batch_seconds_bounds_a_batch(recognizer, rows, batch_sizes):
    recognizer.recognize_batch([rows[0].read(8000)[:8000]] * 7, 8000, batch_seconds=3, detect=False)
    assert batch_sizes == [3, 3, 1]
    with pytest.raises(ValueError, match="batch_seconds must be above 0"):
        recognizer.pipeline(batch_seconds=0)


@pytest.mark.parametrize("name", ["none", "pmc", "pmc-mask", "pmc-lognormal-v", "vts", "jud", "environment"])
def test_a_full_batch_keeps_to_the_budget(devices, name):
    assert name in registry.compensators
    assert all(0.2 < devices.peak_of_a_batch(name, seconds)["peak_gib"] < 4 for seconds in (0.3, 15))
