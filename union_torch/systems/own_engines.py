"""Making a system of an engine from outside the package."""

from typing import Any

import torch
from torch import Tensor

from union_torch.systems.pipeline.engine import Engine, Result
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.words.engine import WordEngine
from union_torch.systems.words.results import Recognition
from union_torch.systems.words.transcriber import Transcriber


def from_engine(engine: Engine) -> Any:
    """A module that runs your engine behind all the reading, signal stages and speech detection.

    It has ``pipeline``. For a ``WordEngine`` it also has ``recognize``, ``recognize_batch`` and ``stream``, and
    ``evaluate`` takes it.
    """
    if not isinstance(engine, Engine):
        raise ValueError(f"an engine must be an instance of a subclass of Engine, not {engine!r}")
    if not isinstance(rate := getattr(engine, "sample_rate", None), int) or rate < 1:
        raise ValueError(f"the engine {type(engine).__name__} must set sample_rate to a whole number of Hz, not {rate}")
    return (EngineRecognizer if isinstance(engine, WordEngine) else EngineSystem)(engine)


class EngineSystem(System[Result]):
    _anchor: Tensor

    def __init__(self, engine: Engine[Result]) -> None:
        super().__init__()
        self.engine, self.config, self.labels = engine, engine.settings, []
        self.register_buffer("_anchor", torch.zeros(()), persistent=False)  # The engine may have no tensor to move.

    @property
    def sample_rate(self) -> int:
        return self.engine.sample_rate

    @property
    def shortest(self) -> int:
        return self.engine.shortest

    @property
    def device(self) -> torch.device:
        return next(self.parameters(), self._anchor).device

    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> Engine[Result]:
        return self.engine.with_options(options)

    def _made_from(self) -> list[object]:
        """The engine's attributes count, as a pipeline may hold a copy of them."""
        return [*super()._made_from(), id(self.engine), *map(id, vars(self.engine).values())]


class EngineRecognizer(EngineSystem[Recognition], Transcriber):
    pass
