"""The one way from audio to a result. Recognition, evaluation, inspection, tuning and ``forward`` all take it."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from union_torch._torch_state import standard_defaults, standard_torch
from union_torch.data.audio import mix_channels, within_one
from union_torch.migrations.pickles import restore_pipeline
from union_torch.systems.cores import side_by_side
from union_torch.systems.methods.compensators import Compensator
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import Scorer
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.batching import Budget, Speech, run_engine
from union_torch.systems.pipeline.engine import Engine, Result
from union_torch.systems.pipeline.feeding import Chunk, Parts, Refuse, chunks
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.pipeline.trace import Trace
from union_torch.systems.pipeline.wrappers import EachOf, Tracing
from union_torch.systems.sound.chain import AudioModel, SignalChain, unpadded
from union_torch.systems.sound.detector import SpeechDetector, warmed
from union_torch.systems.sound.inputs import Audio, audio_name, in_blocks
from union_torch.systems.sound.pauses import in_parts, quietest
from union_torch.systems.sound.segments import Segments, SpeechOdds
from union_torch.systems.sound.windows import group_by_length
from union_torch.systems.together.joining import Together

_MAX_TRACE_MINUTES = 60
_BATCH_SECONDS = 60  # For finding the speech.

Decide = Callable[[Any], Any]


class HasEngine(AudioModel, Protocol[Result]):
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
        sample_rate: int | None = None,
    ) -> None:
        self.model, self.options = model, options
        with standard_torch(grad=False):  # It is kept, and may later serve a training step.
            self.signal = SignalChain(model, options.stages, channel=options.channel)
            detect = model.config.detection.enabled if options.detect is None else options.detect
            self.detector = SpeechDetector.from_settings(model.config.detection, model.device) if detect else None
            self.engine = model.make_engine(options, self.signal, sample_rate)
            if options.enhance:
                self.signal.enhance(as_second_view=self.engine.unites)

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

    __setstate__ = restore_pipeline

    def run(self, audio: Iterable[Audio], sample_rate: int | None = None) -> list[Result]:
        """The result for each recording. ``sample_rate`` is that of any bare samples among them."""
        found = list[tuple[int, Result]]()
        for chunk in self._chunks(audio, sample_rate):
            speech = self._speech(map(self.signal.after_stages, chunk.sounds))
            found += chunk.completed_by(run_engine(self.engine, speech, self.model.device, self._budget))
        return [result for _, result in found]

    def results(
        self, audio: Iterable[Audio], sample_rate: int | None = None, refuse: Refuse | None = None
    ) -> Iterator[list[tuple[int, Result]]]:
        """The same a few at a time, as they are ready, each after its recording's number.

        ``refuse`` is given the number and the error of one that cannot be read or is too long. The rest then go on.
        """
        return (chunk.completed_by(self.decide(chunk.sounds)) for chunk in self._chunks(audio, sample_rate, refuse))

    def _chunks(
        self, audio: Iterable[Audio], sample_rate: int | None, refuse: Refuse | None = None
    ) -> Iterator[Chunk[Result]]:
        _ = self.decision  # A bad grammar is refused before any audio is read.
        recordings = (self._parts(item, sample_rate, check=refuse is not None) for item in audio)
        return chunks(self.engine, recordings, self.model.sample_rate, refuse, self.options.progress)

    def read(self, audio: Audio, sample_rate: int | None = None) -> np.ndarray:
        """Any kind of input as ``(channels, samples)`` at the model's rate."""
        if not self.options.together:
            return self.signal.read(audio, sample_rate, self.options.channel)
        return self.signal.accept(np.concatenate([*self.blocks(audio, sample_rate)], 1), audio, self.options.channel)

    def blocks(self, audio: Any, sample_rate: int | None = None) -> Iterator[np.ndarray]:
        """The channels of any kind of input at the model's rate, a block at a time."""
        rate, channel = self.model.sample_rate, self.options.channel
        if self.options.together:
            return (audio if isinstance(audio, Together) else Together(audio)).blocks(sample_rate, rate)
        return in_blocks(audio, sample_rate, rate, None if isinstance(channel, str) else channel)

    def _parts(self, audio: Audio, sample_rate: int | None, *, check: bool) -> Parts:
        rate, seconds = self.model.sample_rate, self.engine.part_seconds
        if seconds < math.inf:
            size, slack = round(seconds * rate), round(seconds * rate / 8)
            for start, channels in in_parts(self.blocks(audio, sample_rate), size, slack, self._pause_in):
                yield start, self.signal.accept(within_one(channels), audio, self.options.channel)
            return
        channels = self.read(audio, sample_rate)
        if check:
            try:
                self.engine.windows(channels.shape[1])
            except ValueError as error:
                raise ValueError(f"{audio_name(audio)}: {error}") from None
        yield 0, channels

    def _pause_in(self, channels: np.ndarray) -> int:
        (segments,), samples = self.segments([channels]), channels.shape[1]
        return quietest(
            channels, Segments(np.array([[0, samples]]), segments.speech), 0, samples, self.model.sample_rate
        )

    def decide(self, recordings: Sequence[np.ndarray], added_noise: Sequence[np.ndarray] | None = None) -> list[Result]:
        """The results for what ``read`` gave. ``added_noise`` is the noise in each, for an oracle."""
        speech = self._speech(map(self.signal.after_stages, recordings), added_noise)
        return run_engine(self.engine, speech, self.model.device, self._budget)

    def decide_each(
        self,
        recordings: Sequence[np.ndarray],
        decisions: Sequence[Any],
        added_noise: Sequence[np.ndarray] | None = None,
    ) -> list[list[Result]]:
        """The results of several decisions on the same scores."""
        engine = EachOf(self.engine, decisions)
        cut = self._speech(map(self.signal.after_stages, recordings), added_noise)
        by_recording = run_engine(engine, cut, self.model.device, self._budget)
        return [[results[place] for results in by_recording] for place in range(len(decisions))]

    def deciding(self, channels: np.ndarray, speech: SpeechOdds | None = None) -> Decide:
        """A function from any decision to its result for one recording, whose scores are found only once.

        A stream gives the ``speech`` that it found itself.
        """
        cut = self._speech([self.signal.after_stages(channels)], None, speech)
        scored: dict = {}
        results = dict[int, tuple[Any, Any]]()  # Each is held with its decision, so that no other can take its id.

        def decide(decision: Any) -> Any:
            if id(decision) not in results:
                engine = EachOf(self.engine, [decision], scored)
                results[id(decision)] = decision, run_engine(engine, cut, self.model.device, self._budget)[0][0]
            return results[id(decision)][1]

        return decide

    def trace(self, audio: Audio, sample_rate: int | None = None) -> Trace[Result]:
        """Run one recording of up to an hour, and keep what each step made of it."""
        channels = self.read(audio, sample_rate)
        if (minutes := channels.shape[1] / self.model.sample_rate / 60) > _MAX_TRACE_MINUTES:
            raise ValueError(
                f"{audio_name(audio)} lasts {minutes:.1f} minutes, and a trace takes up to {_MAX_TRACE_MINUTES}"
            )
        steps = [("input", channels), *self.signal.steps(channels)]
        (speech,), engine = self._speech([steps[-1][1]]), Tracing(self.engine)
        (result,) = run_engine(engine, [speech], self.model.device, self._budget)
        return Trace(result, steps, speech.segments, engine.batches)

    @standard_defaults()
    def score(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores and their lengths, from padded audio.

        The model hears what ``run`` would give it, in one window. But nothing is cut out unless ``detect`` was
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
        return [self._or_whole(by_place[at], channels.shape[1]) for at, channels in enumerate(waveforms)]

    def _or_whole(self, segments: Segments, samples: int) -> Segments:
        if samples > self.engine.whole_seconds * self.model.sample_rate or not len(segments.spans):
            return segments
        return Segments(np.array([[0, samples]]), segments.speech)

    def _segments(self, waveforms: Sequence[np.ndarray]) -> list[Segments]:
        rate, detector = self.model.sample_rate, self.detector
        sounding = [Segments.find(mix_channels(channels), rate) for channels in waveforms]
        if detector is None:
            return sounding
        lenient = self.model.config.task == "words"  # A recogniser's confidence can settle a doubt.
        return [
            Segments(own.within(detector.to_hear(odds, rate, lenient=lenient)).spans, detector.timed(odds, rate))
            for own, odds in zip(sounding, map(warmed, detector.log_odds(waveforms, rate)), strict=True)
        ]

    def _budget(self, microphones: int) -> Budget:
        seconds, rate = self.options.batch_seconds, self.model.sample_rate
        if seconds is None and isinstance(self.engine, ScoringEngine):
            return self.engine.budget(self.model.device, microphones)
        return Budget((seconds or self.engine.batch_seconds) * rate)

    def _speech(
        self,
        after_stages: Iterable[np.ndarray],
        added_noise: Sequence[np.ndarray] | None = None,
        odds: SpeechOdds | None = None,
    ) -> list[Speech]:
        views = list(map(self.signal.views, after_stages))
        microphones = [own.reshape(-1, own.shape[-1]) for own in views]
        segments = [Segments(own.spans, odds or own.speech) for own in self.segments(microphones)]
        return [
            Speech(own.cut(channels), own, None if added_noise is None else own.cut(added_noise[at]), len(views[at]))
            for at, (channels, own) in enumerate(zip(microphones, segments, strict=True))
        ]

    def _cut(self, waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """The segments of a padded batch, padded anew."""
        kept = [own.cut(np.arange(waveforms.shape[-1])) for own in self.segments(unpadded(waveforms, lengths))]
        longest = max(self.model.shortest, *map(len, kept))
        rows = [pad(row[:, samples], (0, longest - len(samples))) for row, samples in zip(waveforms, kept, strict=True)]
        return torch.stack(rows), torch.tensor(list(map(len, kept)), device=waveforms.device)
