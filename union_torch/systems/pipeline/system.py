"""What every model that answers has in common: it makes pipelines, and keeps them."""

from functools import cached_property, partial
from typing import Any, ClassVar, Generic

import torch
from torch import Tensor, nn

from union_torch._files import PathLike
from union_torch.config import Config
from union_torch.registry import Registry
from union_torch.systems.pipeline.cache import ModelCache, fingerprint, stamp
from union_torch.systems.pipeline.engine import Engine, Result
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.chain import SignalChain


class System(nn.Module, Generic[Result]):
    """A recogniser, a speaker identifier, or any other model that can make an engine."""

    config: Config
    labels: list[str]
    truth_column: ClassVar[str] = ""

    @property
    def sample_rate(self) -> int:
        """The rate to which audio is resampled, in Hz."""
        raise NotImplementedError

    @property
    def shortest(self) -> int:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        raise NotImplementedError

    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> Engine[Result]:
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        raise ValueError("only a model of ours is stored in a model file; keep your engine's weights yourself")

    def pipeline(self, sample_rate: int | None = None, **options: Any) -> Pipeline[Result]:
        """The pipeline that runs with these options. It is made once, and again only if the model or a file changes.

        Args:
            sample_rate: That of ``noise_estimate``, if it is bare samples.
            options: The fields of ``Options``.
        """
        chosen = Options(**options)
        make = partial(Pipeline, self, chosen, sample_rate=sample_rate)
        if (known := fingerprint(chosen)) is None:
            return make()
        noise_rate = None if isinstance(chosen.noise_estimate, str) else sample_rate
        return self._cache.get((known, noise_rate, *map(stamp, self._made_from())), make)

    def forward(self, waveforms: Tensor, lengths: Tensor | None = None, **options: Any) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores ``(batch, frames, classes)`` and their lengths.

        ``waveforms`` are padded, at ``sample_rate``, and ``(batch, samples)`` or ``(batch, channels, samples)``. The
        keywords are the fields of ``Options``, and give the model the sound that they give
        it in a recognition. Nothing is cut out unless you give ``detect``, so the frames stay in line with your labels.
        """
        return self.pipeline(self.sample_rate, **options).score(waveforms, lengths)

    def _made_from(self) -> list[object]:
        """All that a pipeline takes from the model when it is made."""
        return [self, self.config, tuple(self.labels), self.device, Registry.changes]

    @cached_property
    def _cache(self) -> ModelCache:
        return ModelCache()
