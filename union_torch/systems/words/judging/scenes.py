"""Scoring a stretch of sound without deciding on it, for searches that move along a recording of any length."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch.data.audio import within_one
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.decision import Decided, Decision
from union_torch.systems.pipeline.engine import Found, WindowBatch
from union_torch.systems.pipeline.pipeline import Pipeline
from union_torch.systems.sound.inputs import Audio
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window
from union_torch.systems.words.judging.other_talk import Scene


class ScoredWindow(NamedTuple):
    """A stretch of sound as a model heard it. ``frames`` holds no scores, but says what kind they are."""

    scene: Scene
    frames: FrameScores
    window: Window
    segments: Segments


@dataclass(frozen=True)
class Scenes(Decision[ScoredWindow | None]):
    """Gives each recording's scene, or ``None`` if it holds no speech.

    Attributes:
        info: About the model.
        pauses: The classes of silence.
        talk: The misfit of the model of any speech.
    """

    info: ModelInfo
    pauses: Tensor
    talk: float

    def windows(self, samples: int) -> list[Window]:
        return [Window(0, samples, 0, samples)]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        raise ValueError("a scene needs the sound as well as its scores")

    def decide_in(self, batch: WindowBatch, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        frames, nothing = proposals[0], torch.empty(0)
        kind = frames._replace(scores=frames.scores[:0].clone(), orders=nothing, background=None)
        findings = [(self.of(batch, frames, item, length), kind) for item, length in enumerate(lengths.tolist())]
        return Decided(findings, frames.scores, nothing, nothing)

    def of(self, batch: WindowBatch, frames: FrameScores, item: int, length: int) -> Scene:
        front_end = self.info.front_end
        sound = batch.waveforms[item, :, int(front_end.frame_start(0)) :]
        timing = front_end.hop_length, front_end.sample_rate
        return Scene(frames.scores[item, :length], sound, *timing, self.pauses, self.talk)

    def join(self, found: Sequence[Found], segments: Segments) -> ScoredWindow | None:
        if not found:
            return None
        ((window, (scene, frames)),) = found
        return ScoredWindow(scene, frames, window, segments)


class RecordingReader:
    """A recording that is read only as far as it is asked for, and forgotten behind that."""

    def __init__(self, pipeline: Pipeline[Any], audio: Audio, sample_rate: int | None) -> None:
        self._pipeline, self._audio = pipeline, audio
        self._blocks: Iterator[np.ndarray] = iter(pipeline.blocks(audio, sample_rate))
        self._start, self._held = 0, list[np.ndarray]()

    def read(self, start: int, stop: int) -> tuple[np.ndarray, bool]:
        """Those samples as the pipeline takes them, and whether they are the last. ``start`` must never go back."""
        reached = self._start + sum(block.shape[1] for block in self._held)
        while reached <= stop and (block := next(self._blocks, None)) is not None:
            self._held.append(block)
            reached += block.shape[1]
        sound = np.concatenate(self._held, 1)[:, start - self._start :]
        self._start, self._held = start, [sound]
        chain, channel = self._pipeline.signal, self._pipeline.options.channel
        return chain.accept(within_one(sound[:, : stop - start]), self._audio, channel), reached <= stop
