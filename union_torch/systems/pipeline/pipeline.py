"""The one way from audio to a result. Recognition, evaluation, inspection, tuning and ``forward`` all take it."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, replace
from typing import Any, Generic, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import standard_defaults, standard_torch
from union_torch.data.audio import mix_channels
from union_torch.registry import roles
from union_torch.systems.cores import side_by_side
from union_torch.systems.methods.compensators import Compensator
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.batching import Budget, Speech, run_engine
from union_torch.systems.pipeline.engine import Engine, Result
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.pipeline.trace import Trace
from union_torch.systems.pipeline.wrappers import EachOf, Tracing
from union_torch.systems.sound.chain import Listener, SignalChain, unpadded
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.inputs import Audio, audio_name
from union_torch.systems.sound.segments import Segments, SpeechOdds
from union_torch.systems.sound.windows import group_by_length

_MAX_TRACE_MINUTES = 60
_BATCH_SECONDS = 60  # For finding the speech, and for an engine that does not know what a batch costs it.


class HasEngine(Listener, Protocol[Result]):
    def make_engine(self, options: Options, chain: SignalChain, sample_rate: int | None) -> Engine[Result]: ...


class Pipeline(Generic[Result]):
    """A model with its options checked and its methods made. Get one from a system's ``pipeline`` method.

    It reads the sound, runs the signal stages and finds the speech. Its engine does the rest. It holds no state of a
    recording, so threads may share it. Ask for it again after moving or training the model.

    Attributes:
        model: The model.
        options: As they were given.
        engine: What the windows of sound are handed to.
        detector: What finds the speech, unless that is turned off.
    """

    def __init__(
        self,
        model: HasEngine[Result],
        options: Options,
        make_decision: Callable[..., Any] | None = None,
        sample_rate: int | None = None,
    ) -> None:
        self.model, self.options = model, options
        with standard_torch(grad=False):  # It is kept, and may later serve a training step.
            self.signal = SignalChain(model, options.stages, enhance=options.enhance, channel=options.channel)
            detect = model.config.detection.enabled if options.detect is None else options.detect
            self.detector = SpeechDetector(model.device, **asdict(model.config.detection)) if detect else None
            self.engine = model.make_engine(options, self.signal, sample_rate)
        if make_decision is not None:
            self._scoring.make_decision = make_decision

    @property
    def _scoring(self) -> ScoringEngine[Result]:
        if not isinstance(self.engine, ScoringEngine):
            raise ValueError(f"the engine {type(self.engine).__name__} has no frame scores")
        return self.engine

    @property
    def scorer(self) -> Scorer:
        """The scorer, if the engine scores frames."""
        return self._scoring.scorer

    @property
    def compensation(self) -> str:
        """The name of such an engine's ``compensator``."""
        return self._scoring.compensation

    @property
    def compensator(self) -> Compensator:
        return self._scoring.compensator

    @property
    def info(self) -> ModelInfo:
        return self._scoring.info

    @property
    def decision(self) -> Any:
        return self.engine.decision if isinstance(self.engine, ScoringEngine) else self.engine

    def observe(self, waveforms: Tensor, lengths: Tensor | None, added_noise: Tensor | None = None) -> Observation:
        return self._scoring.observe(waveforms, lengths, added_noise)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "engine" in state:
            self.__dict__.update(state)
            return
        # Release 0.2.0 had no engine. The recording of the noise may be gone, but what was read of it is here.
        Pipeline.__init__(self, state["model"], replace(state["options"], noise_estimate=roles.USUAL_NOISE_ESTIMATE))
        self.options, self.engine.estimate_noise = state["options"], state["_estimate_noise"]  # type: ignore[attr-defined]

    def run(self, audio: Iterable[Audio], sample_rate: int | None = None) -> list[Result]:
        """The result for each recording. ``sample_rate`` is that of any bare samples among them."""
        _ = self.decision  # A bad grammar is refused before any audio is read.
        speech = self._speech([self.read(item, sample_rate) for item in audio])
        return run_engine(self.engine, speech, self.model.device, self._budget)

    def read(self, audio: Audio, sample_rate: int | None = None) -> np.ndarray:
        """Any kind of input as ``(channels, samples)`` at the model's rate."""
        return self.signal.read(audio, sample_rate, self.options.channel)

    def decide(self, recordings: Sequence[np.ndarray], added_noise: Sequence[np.ndarray] | None = None) -> list[Result]:
        """The results for what :meth:`read` gave. ``added_noise`` is the noise in each, for an oracle."""
        speech = self._speech(recordings, added_noise)
        return run_engine(self.engine, speech, self.model.device, self._budget)

    def decide_each(
        self,
        recordings: Sequence[np.ndarray],
        decisions: Sequence[Any],
        added_noise: Sequence[np.ndarray] | None = None,
        speech: SpeechOdds | None = None,
    ) -> list[list[Result]]:
        """The results of several decisions on the same scores. A stream gives the ``speech`` that it found itself."""
        engine, cut = EachOf(self.engine, decisions), self._speech(recordings, added_noise, speech)
        by_recording = run_engine(engine, cut, self.model.device, self._budget)
        return [[results[place] for results in by_recording] for place in range(len(decisions))]

    def trace(self, audio: Audio, sample_rate: int | None = None) -> Trace[Result]:
        """Run one recording of up to an hour, and keep what each step made of it."""
        channels = self.read(audio, sample_rate)
        if (minutes := channels.shape[1] / self.model.sample_rate / 60) > _MAX_TRACE_MINUTES:
            raise ValueError(
                f"{audio_name(audio)} lasts {minutes:.1f} minutes, and a trace takes up to {_MAX_TRACE_MINUTES}"
            )
        steps = [("input", channels), *self.signal.steps(channels)]
        microphones, engine = self.microphones(steps[-1][1]), Tracing(self.engine)
        (segments,) = self.segments([microphones])
        speech = Speech(segments.cut(microphones), segments)
        (result,) = run_engine(engine, [speech], self.model.device, self._budget)
        return Trace(result, steps, segments, engine.batches)

    @standard_defaults()
    def score(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores and their lengths, from padded audio.

        The model hears what :meth:`run` would give it, in one window. But nothing is cut out unless ``detect`` was
        given, as true or false, so that the frames stay in line with your labels.
        """
        if waveforms.dim() not in (2, 3):
            raise ValueError(
                f"waveforms must be (batch, samples) or (batch, channels, samples), not {tuple(waveforms.shape)}"
            )
        waveforms = self.signal.of_batch(waveforms if waveforms.dim() == 3 else waveforms[:, None], lengths)
        if self.options.detect is not None and len(waveforms):
            waveforms, lengths = self._cut(waveforms, lengths)
        return self._scoring.score(waveforms, lengths)

    def microphones(self, channels: np.ndarray) -> np.ndarray:
        """What the model hears of ``(channels, samples)`` that have been through the stages."""
        return self.signal.microphones(channels)

    def segments(self, waveforms: Sequence[np.ndarray]) -> list[Segments]:
        """What the model is to hear of each: the speech, without any digital silence."""
        groups = group_by_length([channels.shape[1] for channels in waveforms], _BATCH_SECONDS * self.model.sample_rate)
        with standard_defaults():
            found = side_by_side(self._segments, [[waveforms[at] for at in own] for own in groups], self.model.device)
        by_place = dict(zip(itertools.chain(*groups), itertools.chain(*found), strict=True))
        return [by_place[at] for at in range(len(waveforms))]

    def _segments(self, waveforms: Sequence[np.ndarray]) -> list[Segments]:
        rate, detector = self.model.sample_rate, self.detector
        sounding = [Segments.find(mix_channels(channels), rate) for channels in waveforms]
        if detector is None:
            return sounding
        lenient = self.model.config.task == "words"  # A recogniser's confidence can settle a doubt.
        return [
            Segments(own.within(detector.to_hear(odds, rate, lenient=lenient)).spans, detector.timed(odds, rate))
            for own, odds in zip(sounding, detector.log_odds(waveforms, rate), strict=True)
        ]

    def _budget(self, microphones: int) -> Budget:
        seconds, rate = self.options.batch_seconds, self.model.sample_rate
        if seconds is None and isinstance(self.engine, ScoringEngine):
            return self.engine.budget(self.model.device, microphones)
        return Budget((seconds or _BATCH_SECONDS) * rate)

    def _speech(
        self,
        recordings: Sequence[np.ndarray],
        added_noise: Sequence[np.ndarray] | None = None,
        odds: SpeechOdds | None = None,
    ) -> list[Speech]:
        microphones = [self.microphones(self.signal.after_stages(channels)) for channels in recordings]
        segments = [Segments(own.spans, odds or own.speech) for own in self.segments(microphones)]
        return [
            Speech(own.cut(channels), own, None if added_noise is None else own.cut(added_noise[index]))
            for index, (channels, own) in enumerate(zip(microphones, segments, strict=True))
        ]

    def _cut(self, waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """The segments of a padded batch, padded anew."""
        kept = [own.cut(np.arange(waveforms.shape[-1])) for own in self.segments(unpadded(waveforms, lengths))]
        longest = max(self.model.shortest, *map(len, kept))
        rows = [pad(row[:, samples], (0, longest - len(samples))) for row, samples in zip(waveforms, kept, strict=True)]
        return torch.stack(rows), torch.tensor(list(map(len, kept)), device=waveforms.device)
