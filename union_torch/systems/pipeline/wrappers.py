"""Engines that stand in for another in one run: to decide in several ways at once, or to keep a trace."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from union_torch._torch_state import standard_torch
from union_torch.systems.pipeline.engine import Engine, Found, Result, WindowBatch
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.pipeline.trace import BatchTrace
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window


class EachOf(Engine[list[Any]]):
    """A finding, and a result, for each of several decisions. The first of them cuts the windows.

    An engine that has no scores to share is its own decision. Its copies differ only in how they join its findings.
    Engines for one recording may share a dict, ``scored``, and then score the same windows only once.
    """

    def __init__(self, engine: Engine[Any], decisions: Sequence[Any], scored: dict | None = None) -> None:
        self._scored = scored
        self._engine, self._decisions, self.shortest = engine, decisions, engine.shortest
        self.concurrent = engine.concurrent

    def cut(self, channels: np.ndarray, segments: Segments) -> list[Window]:
        first = self._decisions[0]
        return first.cut(channels, segments) if isinstance(first, Engine) else first.windows(channels.shape[1])

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        engine = self._engine
        scored = {} if self._scored is None else self._scored
        key = tuple(batch.windows)
        if not isinstance(engine, ScoringEngine):
            if key not in scored:
                scored[key] = engine.find(batch)
            return [[finding for _ in self._decisions] for finding in scored[key]]
        if key not in scored:
            scored[key] = engine.propose(batch, engine.hear(batch))
        return list(zip(*(scored[key].decide(decision).findings for decision in self._decisions), strict=True))

    def join(self, found: Sequence[Found], segments: Segments) -> list[Any]:
        return [
            decision.join([Found(window, findings[place]) for window, findings in found], segments)
            for place, decision in enumerate(self._decisions)
        ]


class Tracing(Engine[Result]):
    """Keeps what an engine that scores frames made of each batch."""

    def __init__(self, engine: Engine[Result]) -> None:
        self._engine, self.shortest, self.batches = engine, engine.shortest, list[BatchTrace]()

    def cut(self, channels: np.ndarray, segments: Segments) -> list[Window]:
        return self._engine.cut(channels, segments)

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        if not isinstance(self._engine, ScoringEngine):
            return self._engine.find(batch)
        with standard_torch(grad=False):  # Not in inference mode, as an inspection takes gradients of what is kept.
            findings, steps = self._engine.trace(batch)
        self.batches.append(steps)
        return findings

    def join(self, found: Sequence[Found], segments: Segments) -> Result:
        return self._engine.join(found, segments)
