"""The one way from audio to a result. Recognition, evaluation, inspection, tuning and training all take it."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from typing import Generic, NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch import registry
from union_torch._names import unknown
from union_torch._torch_state import standard_defaults, standard_torch
from union_torch.data.audio import mix_channels
from union_torch.nn import NoiseEstimate
from union_torch.systems.methods.compensators import NONE, Compensator
from union_torch.systems.methods.microphones import unite_microphones
from union_torch.systems.methods.noise_estimates import from_recording
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import FrameScores, Scorer
from union_torch.systems.model.model import Model
from union_torch.systems.pipeline.batching import batch_frames, frames_like, halving
from union_torch.systems.pipeline.decision import Decided, Decision, Result, WindowResult
from union_torch.systems.pipeline.options import Options, parse_scorer
from union_torch.systems.pipeline.silence import favour_silence
from union_torch.systems.sound.chain import UNION, SignalChain, apply_stage
from union_torch.systems.sound.detector import SpeechDetector
from union_torch.systems.sound.inputs import Audio, audio_name
from union_torch.systems.sound.segments import Segments, SpeechOdds
from union_torch.systems.sound.windows import Window, group_by_length, pad_windows

_NOISE_RECORDING_SECONDS = 30
_MAX_TRACE_MINUTES = 60

Job = tuple[int, Window]  # A window, after the number of its recording.
MakeDecision = Callable[[Scorer, bool, Options], Decision[Result]]


class BatchTrace(NamedTuple):
    """What each step made of one padded batch of windows.

    Attributes:
        windows: The samples of each, counted within the segments.
        observation: The spectra, features and evidence before compensation. Those of the first microphone, if
            several are united.
        compensated: The same after it.
        scores: ``(windows, frames, classes)``.
        classes: The class that each frame was given, ``(windows, frames)``.
        orders: The order at which that class was scored, or -1 in the padding.
    """

    windows: list[Window]
    observation: Observation
    compensated: Observation
    scores: Tensor
    classes: Tensor
    orders: Tensor


@dataclass(frozen=True)
class Trace(Generic[Result]):
    """A recording's result, and what each step made on the way to it.

    Attributes:
        result: As :meth:`Pipeline.run` gives it.
        waveforms: ``"input"``, then each signal stage's name, with the ``(channels, samples)`` that it gave.
        segments: The first sample of each stretch that the model heard, and the one after its last, as ``spans``.
        batches: The windows of those stretches, as they were scored.
    """

    result: Result
    waveforms: list[tuple[str, np.ndarray]] = field(repr=False)
    segments: Segments
    batches: list[BatchTrace] = field(repr=False)


class Pipeline(Generic[Result]):
    """A model with its options checked and its methods made. Get one from a system's ``pipeline`` method.

    It holds no state of a recording, so it can be reused. Make another after moving or training the model.

    Attributes:
        model: The model.
        options: As they were given.
        scorer: The scorer.
        compensation: The name of the ``compensator``.
        detector: What finds the speech, unless that is turned off.
    """

    @standard_defaults()
    def __init__(
        self, model: Model, options: Options, make_decision: MakeDecision[Result], sample_rate: int | None = None
    ) -> None:
        self.model, self.options, self._make_decision = model, options, make_decision
        defaults, provided = model.config.scoring, model.provides
        self.info = model.info()
        self.signal = SignalChain(model, options.stages, enhance=options.enhance, channel=options.channel)
        detect = model.config.detection.enabled if options.detect is None else options.detect
        self.detector = SpeechDetector(model.device, **asdict(model.config.detection)) if detect else None
        spec = defaults.default if options.scoring is None else options.scoring
        self.scorer = parse_scorer(spec, options.order, self.info, provided)
        usual = defaults.compensation if options.scoring is None else NONE
        self.compensation = (usual if options.compensation is None else options.compensation).strip()
        entry = registry.compensators[self.compensation]
        entry.check(provided | ({"union"} if self.scorer.frame_scorer.drops_streams else set()), self.scorer)
        self.compensator: Compensator = entry.build(self.info)
        self._estimate_noise = self._noise_estimator(options.noise_estimate, sample_rate)

    def _noise_estimator(self, source: Audio, sample_rate: int | None) -> Callable[[Observation], NoiseEstimate]:
        if isinstance(source, str) and source in registry.noise_estimates:
            return registry.noise_estimates[source].factory
        if isinstance(source, str) and source.isalpha() and not os.path.exists(source):  # noqa: PTH110
            raise unknown("noise estimate", source, [*registry.noise_estimates, "or a recording of the noise"])
        channels = self.signal.read(source, sample_rate)[:, : _NOISE_RECORDING_SECONDS * self.model.sample_rate]
        return partial(from_recording, torch.tensor(self.signal(channels)))

    @cached_property
    @standard_torch(grad=False)
    def decision(self) -> Decision[Result]:
        return self._make_decision(self.scorer, self.compensation != NONE, self.options)

    def run(self, audio: Iterable[Audio], sample_rate: int | None = None) -> list[Result]:
        """The result for each recording. ``sample_rate`` is that of any bare samples among them."""
        return self.decide([self.read(item, sample_rate) for item in audio])

    @standard_torch(grad=False)
    def trace(self, audio: Audio, sample_rate: int | None = None) -> Trace[Result]:
        """Run one recording of up to an hour, and keep what each step made of it."""
        channels = self.read(audio, sample_rate)
        if (minutes := channels.shape[1] / self.model.sample_rate / 60) > _MAX_TRACE_MINUTES:
            raise ValueError(
                f"{audio_name(audio)} lasts {minutes:.1f} minutes, and a trace takes up to {_MAX_TRACE_MINUTES}"
            )
        waveforms, batches = list(self.signal.steps(channels)), list[BatchTrace]()
        heard = self.microphones(waveforms[-1][1])
        segments = self.segments([heard])
        ((result,),) = self._decide([heard], segments, [self.decision], None, batches.append)
        return Trace(result, waveforms, segments[0], batches)

    @standard_defaults()
    def score(self, waveforms: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Differentiable frame scores and their lengths, from padded audio that is taken whole."""
        if waveforms.dim() not in (2, 3):
            raise ValueError(
                f"waveforms must be (batch, samples) or (batch, channels, samples), not {tuple(waveforms.shape)}"
            )
        waveforms = waveforms if waveforms.dim() == 3 else waveforms[:, None]
        for name, stage in self.signal.stages:
            waveforms = apply_stage(name, stage, waveforms, lengths)
        heard = waveforms.unbind(1) if self.options.channel == UNION or waveforms.shape[1] == 1 else [waveforms.mean(1)]
        observations = [self.compensator(self.observe(one, lengths)) for one in heard]
        lengths = observations[0].lengths
        return self._unite([self.scorer.frames(one) for one in observations], lengths).scores, lengths

    def read(self, audio: Audio, sample_rate: int | None = None) -> np.ndarray:
        """Any kind of input as ``(channels, samples)`` at the model's rate."""
        return self.signal.read(audio, sample_rate, self.options.channel)

    def observe(self, waveforms: Tensor, lengths: Tensor | None, added_noise: Tensor | None = None) -> Observation:
        model, front_end = self.model, self.model.front_end
        log_mel, lengths = front_end.log_mel(waveforms, lengths)
        level = front_end.level(log_mel, lengths)
        return Observation(
            self.info,
            model.gmm.mixtures() if "gaussians" in model.provides else model.acoustic_model,
            waveforms,
            front_end.normalize(log_mel, level),
            lengths,
            level,
            self._estimate_noise,
            added_noise,
            [gmm.mixtures() for gmm in model.environment_models],  # type: ignore[operator]
        )

    def decide(self, recordings: Sequence[np.ndarray], added_noise: Sequence[np.ndarray] | None = None) -> list[Result]:
        """The results for what :meth:`read` gave. ``added_noise`` is the noise in each, for an oracle."""
        return self.decide_each(recordings, [self.decision], added_noise)[0]

    def decide_each(
        self,
        recordings: Sequence[np.ndarray],
        decisions: Sequence[Decision[Result]],
        added_noise: Sequence[np.ndarray] | None = None,
        speech: SpeechOdds | None = None,
    ) -> list[list[Result]]:
        """The results of several decisions on the same scores. A stream gives the ``speech`` that it found itself."""
        waveforms = [self.microphones(self.signal.after_stages(channels)) for channels in recordings]
        with standard_torch(grad=False), torch.inference_mode():  # Nothing leaves it but Python values.
            segments = [Segments(own.spans, speech or own.speech) for own in self.segments(waveforms)]
            return self._decide(waveforms, segments, decisions, added_noise)

    def segments(self, waveforms: Sequence[np.ndarray]) -> list[Segments]:
        """What the model is to hear of each: the speech, without any digital silence."""
        rate = self.model.sample_rate
        sounds = [Segments.find(mix_channels(channels), rate) for channels in waveforms]
        if self.detector is None:
            return sounds
        detector, lenient = self.detector, self.info.words  # A recogniser's confidence can settle a doubt.
        return [
            Segments(sound.within(detector.to_hear(own, rate, lenient=lenient)).spans, detector.timed(own, rate))
            for sound, own in zip(sounds, detector.log_odds(waveforms, rate), strict=True)
        ]

    def _decide(
        self,
        waveforms: Sequence[np.ndarray],
        segments: Sequence[Segments],
        decisions: Sequence[Decision[Result]],
        added_noise: Sequence[np.ndarray] | None,
        keep: Callable[[BatchTrace], None] | None = None,
    ) -> list[list[Result]]:
        found: list[list[list[WindowResult]]] = [[[] for _ in waveforms] for _ in decisions]
        sounds, noises = (
            [parts.cut(waveform) for parts, waveform in zip(segments, source or (), strict=False)]
            for source in (waveforms, added_noise)
        )
        decide = partial(self._decide_batch, sounds, noises, segments, decisions, keep)
        for batch in self._batches(sounds, decisions[0]):
            for jobs, outcomes in halving(decide, batch):
                for results, own in zip(found, outcomes, strict=True):
                    for (owner, _), outcome in zip(jobs, own, strict=True):
                        results[owner].append(outcome)
        return [
            [
                decision.join(sorted(own, key=lambda result: result.window), parts)
                for own, parts in zip(results, segments, strict=True)
            ]
            for decision, results in zip(decisions, found, strict=True)
        ]

    def _batches(self, sounds: Sequence[np.ndarray], decision: Decision[Result]) -> Iterator[list[Job]]:
        front_end = self.model.front_end
        for microphones in sorted({len(sound) for sound in sounds}):
            jobs = [
                (owner, window)
                for owner, sound in enumerate(sounds)
                if len(sound) == microphones and sound.shape[1] >= front_end.frame_length
                for window in decision.windows(sound.shape[1])
            ]
            lengths = [window.stop - window.start for _, window in jobs]
            for group in group_by_length(lengths, *self._budget(self.model.device, decision.states, microphones)):
                yield [jobs[index] for index in group]

    def _budget(self, device: torch.device, states: int, microphones: int) -> tuple[float, int]:
        """The samples in a batch, and as how many more each recording counts, for the model that it is given."""
        model, hop = self.model, self.model.front_end.hop_length
        if self.options.batch_seconds is not None:
            return self.options.batch_seconds * model.sample_rate, 0
        classes = max(model.num_classes, states // 4)
        gaussians = model.gmm.means.shape[:2].numel() if "gaussians" in model.provides else 0
        own = frames_like(gaussians * self.compensator.values_a_gaussian, classes)
        return batch_frames(device, classes) * hop // microphones, own * hop

    def _decide_batch(
        self,
        sounds: Sequence[np.ndarray],
        noises: Sequence[np.ndarray],
        segments: Sequence[Segments],
        decisions: Sequence[Decision[Result]],
        keep: Callable[[BatchTrace], None] | None,
        jobs: Sequence[Job],
    ) -> list[list[WindowResult]]:
        device, windows = self.model.device, [window for _, window in jobs]
        lengths = torch.tensor([window.stop - window.start for window in windows], device=device)
        noise = pad_windows(noises, jobs, device) if noises else None
        observation, *others = (
            self.observe(one, lengths, noise) for one in pad_windows(sounds, jobs, device).unbind(1)
        )
        compensated = self.compensator(observation)
        heard = [self.scorer.propose(one) for one in (compensated, *map(self.compensator, others))]
        proposals = [self._unite(each, compensated.lengths) for each in zip(*heard, strict=True)]
        if (classes := proposals[0].scores.shape[-1]) != self.model.num_classes:
            raise ValueError(f"{self.scorer} gave scores of {classes} classes; the model has {self.model.num_classes}")
        if self.info.silence_states and segments[0].speech is not None:
            windows_of = [(segments[owner], window) for owner, window in jobs]
            proposals = [favour_silence(frames, windows_of, self.info) for frames in proposals]
        decided = [decision.decide(proposals, compensated.lengths) for decision in decisions]
        outcomes = [list(map(WindowResult, windows, one.findings, self._order_counts(one))) for one in decided]
        if keep is not None:
            keep(BatchTrace(windows, observation, compensated, *decided[0][1:]))
        return outcomes

    def _unite(self, each: Sequence[FrameScores], lengths: Tensor) -> FrameScores:
        return unite_microphones(each, lengths, self.model.sample_rate / self.model.front_end.hop_length)

    def microphones(self, channels: np.ndarray) -> np.ndarray:
        """What the model hears of ``(channels, samples)`` that have been through the stages."""
        return channels if self.options.channel == UNION else mix_channels(channels)[None]

    def _order_counts(self, decided: Decided) -> list[list[int]]:
        orders = decided.orders
        counts = orders.new_zeros(len(orders), self.info.streams + 1)
        return counts.scatter_add(1, orders.clamp_min(0), (orders >= 0).long()).tolist()
