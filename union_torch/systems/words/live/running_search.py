"""Searching an utterance piece by piece, as it is said."""

from dataclasses import replace

import numpy as np
import torch

from union_torch import registry
from union_torch._torch_state import standard_torch
from union_torch.decoding import BeamSearch, word_spans
from union_torch.decoding.beam import SearchState
from union_torch.nn import Mixtures, PhoneNetwork, StreamScores
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.model.acoustic_models import AcousticModel
from union_torch.systems.pipeline.frame_engine import FrameEngine
from union_torch.systems.pipeline.silence import with_doubt
from union_torch.systems.sound.segments import Segments
from union_torch.systems.words.search import WordSearch

_HISTORY_SECONDS = 2.0  # From which the level and the noise of the new frames are found.
_REFRESH_SECONDS = 1.0  # For so long, a model that was compensated for the noise is used again.
_AHEAD_SECONDS = 0.05  # A frame waits for this much of the sound after it.


class RunningSearch:
    """Reads one utterance piece by piece. What it has searched is never looked at again.

    Args:
        engine: Scores the frames. A compensation that needs the whole utterance gives way to its plainer form.
        decision: Of a search that may end anywhere.
    """

    def __init__(self, engine: FrameEngine, decision: WordSearch) -> None:
        self._engine, self._decision, self._front_end = engine, decision, engine.info.front_end
        plainer = registry.compensators[engine.compensation].without_speech
        with standard_torch(grad=False):
            self._compensator = registry.compensators[plainer].build(engine.info) if plainer else engine.compensator
        self.restart()

    def restart(self) -> None:
        self._sound, self._log_odds = np.zeros(0, np.float32), np.zeros(0)
        self._searched = 0  # The frames of that sound.
        self._search: tuple[BeamSearch, SearchState] | None = None
        self._compensated: AcousticModel | None = None
        self._frames_served = 0  # By that model.

    def hear(self, samples: np.ndarray, log_odds: np.ndarray) -> None:
        """Take the next samples at the model's rate, and the log-odds of speech at each."""
        if not len(samples):
            return
        sounding, front_end = Segments.find(samples, self._front_end.sample_rate), self._front_end
        hop, forgotten = front_end.hop_length, max(0, self._searched - self._frames(_HISTORY_SECONDS))
        self._sound = np.concatenate([self._sound[forgotten * hop :], sounding.cut(samples)])
        self._log_odds = np.concatenate([self._log_odds[forgotten * hop :], sounding.cut(log_odds)])
        self._searched -= forgotten
        ready = (len(self._sound) - front_end.frame_length) // hop + 1 - self._frames(_AHEAD_SECONDS)
        if ready > self._searched:
            with standard_torch(grad=False), torch.inference_mode():
                frames = self._score(slice(self._searched, ready))
                if self._search is None:
                    search = self._decision.search_for(frames)
                    self._search = search, search.start()
                self._search = self._search[0], self._search[0].step(self._search[1], self._decision.emissions(frames))
            self._searched = ready

    @property
    def text(self) -> str:
        if self._search is None:
            return ""
        search, state = self._search
        judge = self._decision.judge
        with standard_torch(grad=False):
            (spans,) = word_spans(search.graph, search.finish(state).paths)
        return " ".join(judge.labels[span.word] for span in spans if span.word != judge.any_speech)

    def _score(self, new: slice) -> FrameScores:
        engine, front_end = self._engine, self._front_end
        observation = engine.observe(torch.from_numpy(self._sound)[None].to(engine.model.device), None)
        observation = self._compensate(observation, new.stop - new.start)
        if (latest := _of_frames(observation, new)) is not None:
            frames = engine.scorer.frames(latest)
        else:
            frames = engine.scorer.frames(observation)
            frames = frames._replace(scores=frames.scores[:, new])
        log_odds = self._log_odds[front_end.frame_length // 2 :: front_end.hop_length][None]
        return (
            with_doubt(frames, log_odds[:, new], log_odds.max(), engine.info) if np.isfinite(log_odds).all() else frames
        )

    def _compensate(self, observation: Observation, new_frames: int) -> Observation:
        self._frames_served += new_frames
        if self._compensated is not None and self._frames_served < self._frames(_REFRESH_SECONDS):
            return replace(observation, model=self._compensated)
        compensated = self._compensator(observation)
        only_the_model = compensated.log_mel is observation.log_mel and compensated.given_evidence is None
        self._compensated = compensated.model if only_the_model else None
        self._frames_served = 0
        return compensated

    def _frames(self, seconds: float) -> int:
        return round(seconds * self._front_end.sample_rate / self._front_end.hop_length)


def _of_frames(whole: Observation, frames: slice) -> Observation | None:
    """A copy in which only these frames of an unpadded batch are scored, with what was learnt from all of them.

    There is none if the evidence is already given, or the model is of a kind that cannot score only some frames.
    """
    if whole.given_evidence is not None or not isinstance(whole.model, Mixtures | PhoneNetwork):
        return None
    log_mel = whole.log_mel[:, frames]
    lengths = torch.full_like(whole.lengths, log_mel.shape[1])
    copy = replace(whole, log_mel=log_mel, lengths=lengths, power=None, estimate_noise=lambda _: whole.noise)
    if isinstance(whole.model, PhoneNetwork):
        scores = whole.model.evidence(whole.features, whole.lengths, frames.start).per_stream()
        return copy.with_evidence(StreamScores(scores[:, : log_mel.shape[1]]))
    object.__setattr__(copy, "features", whole.features[:, frames])
    object.__setattr__(copy, "background", whole.background[:, frames])
    return copy
