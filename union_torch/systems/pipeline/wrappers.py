"""Engines that stand in for another in one run: to decide in several ways at once, or to keep a trace."""

from collections.abc import Sequence
from typing import Any

import torch

from union_torch._torch_state import standard_torch
from union_torch.systems.pipeline.engine import Budget, Engine, Found, Result, WindowBatch
from union_torch.systems.pipeline.trace import BatchTrace
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window


class _Wrapper(Engine[Result]):
    def __init__(self, engine: Engine[Any], cutter: Any) -> None:
        self._engine, self.sample_rate, self.shortest = engine, engine.sample_rate, engine.shortest
        self._cutter = cutter

    def windows(self, samples: int) -> list[Window]:
        return self._cutter.windows(samples)

    def budget(self, device: torch.device, microphones: int) -> Budget:
        return self._engine.budget(device, microphones)


class EachOf(_Wrapper[list[Any]]):
    """A finding, and a result, for each of several decisions. The first of them cuts the windows."""

    def __init__(self, engine: Engine[Any], decisions: Sequence[Any]) -> None:
        super().__init__(engine, decisions[0])
        self._decisions = decisions

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        return list(zip(*self._engine.find_each(batch, self._decisions), strict=True))

    def join(self, found: Sequence[Found], segments: Segments) -> list[Any]:
        return [
            decision.join([Found(window, findings[place]) for window, findings in found], segments)
            for place, decision in enumerate(self._decisions)
        ]


class Tracing(_Wrapper[Result]):
    """Keeps what the engine made of each batch."""

    def __init__(self, engine: Engine[Result]) -> None:
        super().__init__(engine, engine)
        self.batches = list[BatchTrace]()

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        with standard_torch(grad=False):  # Not in inference mode, as an inspection takes gradients of what is kept.
            return self._engine.trace(batch, self.batches)

    def join(self, found: Sequence[Found], segments: Segments) -> Result:
        return self._engine.join(found, segments)
