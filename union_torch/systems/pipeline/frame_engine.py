"""Our own models at work: a front end and an acoustic model, with a compensator and a scorer after them."""

import os
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from union_torch import registry
from union_torch._names import unknown
from union_torch.nn import NoiseEstimate
from union_torch.nn.extractor import spectra_of
from union_torch.systems.methods.noise_estimates import from_recording
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.methods.trained_compensators import NoTableError
from union_torch.systems.model.model import Model
from union_torch.systems.pipeline.decision import Decision
from union_torch.systems.pipeline.engine import Engine, Result
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.pipeline.scoring_engine import MakeDecision, ScoringEngine
from union_torch.systems.pipeline.system import System
from union_torch.systems.sound.chain import SignalChain
from union_torch.systems.sound.inputs import Audio

_NOISE_RECORDING_SECONDS = 30

NoiseEstimator = Callable[[Observation], NoiseEstimate]


class FrameEngine(ScoringEngine[Result]):
    """Its evidence is what the acoustic model makes of the front end's features."""

    estimate_noise: NoiseEstimator
    concurrent = True

    def __init__(self, model: Model, options: Options, make_decision: MakeDecision[Result]) -> None:
        super().__init__(model.info(), model.num_classes, model.provides, options, make_decision)
        self.model, self._gaussians = model, "gaussians" in model.provides

    def observe(self, waveforms: Tensor, lengths: Tensor | None, added_noise: Tensor | None = None) -> Observation:
        model, front_end = self.model, self.model.front_end
        log_mel, lengths, power = spectra_of(front_end, waveforms, lengths)
        level = (
            front_end.level(log_mel, lengths) if front_end.normalize_level else log_mel.new_zeros(len(log_mel), 1, 1)
        )
        return Observation(
            self.info,
            model.gmm.mixtures() if self._gaussians else model.acoustic_model,
            waveforms,
            front_end.normalize(log_mel, level),
            lengths,
            level,
            self.estimate_noise,
            added_noise,
            [gmm.mixtures() for gmm in model.environment_models],  # type: ignore[operator]
            power=power,
        )

    @property
    def values_a_window(self) -> int:
        gaussians = self.model.gmm.means.shape[:2].numel() if self._gaussians else 0
        return gaussians * self.compensator.values_a_gaussian


class FrameSystem(Model, System[Result]):
    """A model of ours that answers: the base of ``Recognizer`` and of the speaker identifier."""

    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> Engine[Result]:
        engine = FrameEngine(self, options, self._decision)
        engine.estimate_noise = _noise_estimator(options.noise_estimate, chain, sample_rate)
        return engine

    def _decision(self, scorer: Scorer, compensated: bool, options: Options) -> Decision[Result]:
        raise NotImplementedError

    def _made_from(self) -> list[object]:
        """The acoustic model's weights are not among these, as they are read for each batch."""
        front_end, tables = self.front_end, self.learned
        weights = [*front_end.parameters(), *front_end.buffers(), *tables.buffers()]
        return [*super()._made_from(), front_end, self.acoustic_model, tables, tuple(self.environments), *weights]

    def _check_defaults(self) -> None:
        try:
            Pipeline(self, Options())
        except NoTableError:  # It is learnt or loaded later.
            pass
        except ValueError as error:
            error.args = (f"{error}; change scoring.default, scoring.compensation or signal.stages",)
            raise


def _noise_estimator(source: Audio, chain: SignalChain, sample_rate: int | None) -> NoiseEstimator:
    if isinstance(source, str) and source in registry.noise_estimates:
        return registry.noise_estimates[source].factory
    if isinstance(source, str) and source.isalpha() and not os.path.exists(source):  # noqa: PTH110
        raise unknown("noise estimate", source, [*registry.noise_estimates, "or a recording of the noise"])
    channels = chain.read(source, sample_rate)[:, : _NOISE_RECORDING_SECONDS * chain.model.sample_rate]
    return partial(from_recording, torch.tensor(chain(channels)))
