"""What a system made of one recording, frame by frame, and a picture of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from union_torch._torch_state import standard_torch
from union_torch.data.audio import mix_channels
from union_torch.evaluation.removal import inspect_removal
from union_torch.evaluation.views import Inspection, Removal
from union_torch.nn import Evidence, FeatureExtractor
from union_torch.registry import roles
from union_torch.systems import (
    BatchTrace,
    Enhancer,
    ModelInfo,
    Recognition,
    Recognizer,
    Scorer,
    SpeakerIdentifier,
    Trace,
    WordEngine,
)
from union_torch.systems.pipeline.scoring_engine import ScoringEngine
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.words.stitching import NO_SPEECH


@dataclass
class _RecordedEvidence(Evidence):
    """Passes evidence on, and notes the offsets and weights that a scorer asks for."""

    evidence: Evidence
    offsets: Tensor | None = None
    weights: Tensor | None = None

    @property
    def num_streams(self) -> int:
        return self.evidence.num_streams

    def union(self, max_order: int, offsets: Tensor | None = None, weights: Tensor | None = None) -> Tensor:
        self.offsets, self.weights = offsets, weights
        return self.evidence.union(max_order, offsets, weights)

    def per_stream(self, *, coarse: bool = False) -> Tensor:
        return self.evidence.per_stream(coarse=coarse)


@standard_torch(grad=False)
def inspect(
    system: Recognizer | SpeakerIdentifier | Enhancer,
    audio: Audio,
    sample_rate: int | None = None,
    *,
    scoring: str | None = None,
    order: int | None = None,
    compensation: str | None = None,
    noise_estimate: Audio = roles.USUAL_NOISE_ESTIMATE,
    channel: int | None = None,
    **options: Any,
) -> Inspection | Removal:
    """Look inside one decision, or see what an enhancer removes.

    The arguments are those of ``union_torch.Recognizer.recognize_batch``.
    """
    if isinstance(system, Enhancer):
        if scoring or order is not None or compensation or options.get("stages"):
            raise ValueError("an enhancer has no scorer, order, compensation or stages")
        if options.get("together"):
            raise ValueError("an enhancer takes one recording; leave out together")
        return inspect_removal(system, audio, sample_rate, channel)
    options |= {"scoring": scoring, "order": order, "compensation": compensation, "noise_estimate": noise_estimate}
    pipeline, rate = system.pipeline(sample_rate, channel=channel, **options), system.sample_rate
    if isinstance(pipeline.engine, WordEngine):
        return _without_frames(pipeline.trace(audio, sample_rate), rate)
    if not isinstance(pipeline.engine, ScoringEngine):
        raise ValueError(f"inspect draws frames and streams, and the engine {type(pipeline.engine).__name__} has none")
    front_end = _front_end_to_draw(pipeline.engine.info).to(system.device)
    trace = pipeline.trace(audio, sample_rate)
    answer = trace.result
    if not trace.batches or answer == NO_SPEECH:  # There is no speech, so draw all that there is.
        trace = system.pipeline(sample_rate, **options | {"detect": False, "together": False}).trace(
            trace.waveforms[0][1], rate
        )
    if not trace.batches:
        raise ValueError("there is nothing to inspect: the recording is digital silence, with under one frame of sound")

    parts = []
    for batch in trace.batches:
        values = _spectrum(front_end, batch), batch.orders.clamp_min(0), _clean_probabilities(pipeline.scorer, batch)
        for item, (window, length) in enumerate(zip(batch.windows, batch.observation.lengths.tolist(), strict=True)):
            starts = window.start + np.array([front_end.frame_start(frame) for frame in range(length)])
            core = np.flatnonzero((window.core_start <= starts) & (starts < window.core_stop))
            parts.append((starts[core], *(value[item].numpy(force=True)[core] for value in values)))
    starts, spectrum, orders, clean = map(np.concatenate, zip(*sorted(parts, key=lambda part: part[0][0]), strict=True))
    said = getattr(answer, system.truth_column) or ""
    return Inspection(
        f"{said}  (scoring {pipeline.scorer}, compensation {pipeline.compensation})",
        getattr(answer, "words", ()),
        np.array([trace.segments.restore(start, is_end=False) for start in starts]) / rate,
        front_end.hop_length / rate,
        spectrum,
        front_end.channel_hz.numpy(force=True),
        orders,
        clean,
        front_end.stream_names,
    )


def _without_frames(trace: Trace[Recognition], rate: int) -> Inspection:
    """The words, over the spectrum of the microphone that was trusted most."""
    channels, words = trace.waveforms[-1][1], trace.result.words
    shares = np.sum([word.trust for word in words if word.trust] or [(1.0,)], 0)
    sound = channels[shares.argmax()] if len(shares) > 1 else mix_channels(channels)
    front_end = FeatureExtractor([1], sample_rate=rate, frame_length=rate // 40, hop_length=rate // 100)
    log_mel = front_end.log_mel(torch.from_numpy(np.pad(sound, (0, front_end.frame_length)))[None])[0][0].numpy()
    frames, seconds = len(log_mel), front_end.hop_length / rate
    about_streams = np.zeros(frames, int), np.zeros((frames, 0)), list[str]()
    spectrum = seconds * np.arange(frames), seconds, log_mel, front_end.channel_hz.numpy()
    return Inspection(trace.result.text, words, *spectrum, *about_streams)


def _front_end_to_draw(info: ModelInfo) -> FeatureExtractor:
    """Another's network shows no spectrum, so one is made on its frames."""
    if isinstance(info.front_end, FeatureExtractor):
        return info.front_end
    timing = {name: getattr(info.front_end, name) for name in ("sample_rate", "frame_length", "hop_length")}
    return FeatureExtractor([1], **timing)


def _spectrum(front_end: FeatureExtractor, batch: BatchTrace) -> Tensor:
    waveforms = batch.observation.waveforms
    log_mel, lengths = front_end.log_mel(waveforms, torch.tensor([one.samples for one in batch.windows]))
    log_mel = front_end.normalize(log_mel, front_end.level(log_mel, lengths))
    return log_mel + front_end.reference_levels if front_end.normalize_level else log_mel


def _clean_probabilities(scorer: Scorer, batch: BatchTrace) -> Tensor:
    """The gradient of a union by a stream's score is the probability that the stream is kept."""
    recorded = _RecordedEvidence(batch.compensated.evidence)
    scorer.propose(batch.compensated.with_evidence(recorded))
    classes, orders, streams = batch.classes, batch.orders.clamp_min(0), recorded.num_streams
    if recorded.weights is not None:
        shares = recorded.weights / recorded.weights.amax(-1, keepdim=True)
        return shares.reshape(-1, 1, streams).expand(*classes.shape, -1)
    with torch.enable_grad():
        nudge = batch.scores.new_zeros(*classes.shape, streams, requires_grad=True)
        union = recorded.evidence.union(streams - 1, -nudge if recorded.offsets is None else recorded.offsets - nudge)
        along = union.flatten(-2).gather(-1, (classes * streams + orders.clamp_max(streams - 1))[..., None])[..., 0]
        return torch.autograd.grad(along, nudge, (orders < streams).to(along.dtype))[0]
