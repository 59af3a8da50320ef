"""The engine of any model that gives scores for frames: evidence, then a scorer, then a decision."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from union_torch import registry
from union_torch._torch_state import standard_torch
from union_torch.registry import roles
from union_torch.systems.methods.compensators import Compensator
from union_torch.systems.methods.microphones import United, unite_microphones
from union_torch.systems.methods.observation import Observation
from union_torch.systems.methods.parsing import parse_scorer
from union_torch.systems.methods.scorers import FrameScores, Scorer
from union_torch.systems.model.info import ModelInfo
from union_torch.systems.pipeline.batching import Budget
from union_torch.systems.pipeline.decision import Decided, Decision
from union_torch.systems.pipeline.engine import Engine, Found, Result, WindowBatch
from union_torch.systems.pipeline.long_windows import Proposals, in_pieces, is_long
from union_torch.systems.pipeline.options import Options
from union_torch.systems.pipeline.silence import favour_silence
from union_torch.systems.pipeline.trace import BatchTrace
from union_torch.systems.sound.segments import Segments
from union_torch.systems.sound.windows import Window

MakeDecision = Callable[[Scorer, bool, Options], Decision[Result]]

# Frames times classes in a batch, by device type: on a CPU it should stay near the cache, and a GPU must be filled.
_BATCH_SCORES = {"cpu": 3 << 17}
_LARGE_BATCH_SCORES = 1 << 23
_VALUES_A_SCORE = 96  # The floats that scoring may hold for each. So a GPU's batch takes up to about 3 GiB.


class _Scored(NamedTuple):
    """The scores to decide on, and the frames of each window."""

    batch: WindowBatch
    proposals: list[FrameScores]
    lengths: Tensor
    trust: Tensor | None

    def decide(self, decision: Decision[Any]) -> Decided:
        decided = decision.decide_in(self.batch, self.proposals, self.lengths)
        if self.trust is None:
            return decided
        pairs = zip(decided.findings, self.trust.numpy(force=True), strict=True)
        return decided._replace(findings=[decision.with_trust(*pair) for pair in pairs])


class ScoringEngine(Engine[Result]):
    """A subclass says how waveforms become evidence, in ``observe``.

    Args:
        info: About the model.
        classes: How many scores it gives for a frame.
        provided: Which of the things that a method may need it has.
        options: They name the scorer and the compensation.
        make_decision: Is given the scorer, whether there is a compensation, and the options.
    """

    unites = True

    def __init__(
        self, info: ModelInfo, classes: int, provided: set[str], options: Options, make_decision: MakeDecision[Result]
    ) -> None:
        if options.language is not None:
            raise ValueError("language is for a network that knows several, such as Whisper; leave it out")
        self.info, self.classes, self.options, self.make_decision = info, classes, options, make_decision
        self.sample_rate, self.shortest = info.front_end.sample_rate, info.front_end.frame_length
        defaults = info.config.scoring
        spec = defaults.default if options.scoring is None else options.scoring
        self.scorer = parse_scorer(spec, options.order, info, provided)
        usual = defaults.compensation if options.scoring is None else roles.NONE
        self.compensation = (usual if options.compensation is None else options.compensation).strip()
        entry = registry.compensators[self.compensation]
        entry.check(provided | ({"union"} if self.scorer.frame_scorer.drops_streams else set()), self.scorer)
        self.compensator: Compensator = entry.build(info)

    def __getstate__(self) -> dict[str, Any]:
        """A compiled grammar cannot be pickled, so the decision is made again."""
        return {name: value for name, value in self.__dict__.items() if name != "decision"}

    def observe(self, waveforms: Tensor, lengths: Tensor | None, added_noise: Tensor | None = None) -> Observation:
        """One microphone's ``(batch, samples)`` on their way through the model."""
        raise NotImplementedError

    @property
    def values_a_window(self) -> int:
        """The floats that each window needs whatever its length, such as for a compensated model of its own."""
        return 0

    @cached_property
    def decision(self) -> Decision[Result]:
        """It is made when first needed, as frame scores need no grammar."""
        with standard_torch(grad=False):
            return self.make_decision(self.scorer, self.compensation != roles.NONE, self.options)

    def windows(self, samples: int) -> list[Window]:
        return self.decision.windows(samples)

    def find(self, batch: WindowBatch) -> Sequence[Any]:
        return self.propose(batch, self.hear(batch)).decide(self.decision).findings

    def join(self, found: Sequence[Found], segments: Segments) -> Result:
        return self.decision.join(found, segments)

    def trace(self, batch: WindowBatch) -> tuple[Sequence[Any], BatchTrace]:
        findings, scores, classes, orders = self.propose(batch, self.hear(batch)).decide(self.decision)
        first = self.observe(batch.waveforms[:, 0], batch.lengths, batch.added_noise)
        return findings, BatchTrace(batch.windows, first, self.compensator(first), scores, classes, orders)

    def score(self, waveforms: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        observations = [self.compensator(self.observe(microphone, lengths)) for microphone in waveforms.unbind(1)]
        frames = observations[0].lengths
        return self._unite([self.scorer.frames(one) for one in observations], frames).frames.scores, frames

    def budget(self, device: torch.device, microphones: int) -> Budget:
        classes, hop = max(self.classes, self.decision.states // 4, 64), self.info.front_end.hop_length
        frames = _BATCH_SCORES.get(device.type, _LARGE_BATCH_SCORES) // classes
        return Budget(frames * hop // microphones, self.values_a_window // (_VALUES_A_SCORE * classes) * hop)

    def propose(self, batch: WindowBatch, heard: Proposals) -> _Scored:
        """The scores that any decision can be made on."""
        united, lengths = heard
        proposals = [own.frames for own in united]
        if (classes := proposals[0].scores.shape[-1]) != self.classes:
            raise ValueError(f"{self.scorer} gave scores of {classes} classes; the model has {self.classes}")
        if self.info.silence_states and batch.segments[0].speech is not None:
            proposals = [favour_silence(frames, batch, self.info) for frames in proposals]
        trust = united[0].trust
        by_device = None if trust is None else trust.unflatten(-1, (batch.views, -1)).sum(-2)
        return _Scored(batch, proposals, lengths, by_device)

    def hear(self, batch: WindowBatch) -> Proposals:
        """Only its scores outlast a microphone's turn."""
        if is_long(batch, self.info):
            return in_pieces(batch, self.info, self.hear)
        by_microphone = []
        for microphone in batch.waveforms.unbind(1):
            observation = self.compensator(self.observe(microphone, batch.lengths, batch.added_noise))
            _ = observation.evidence  # The model runs here, and not deep inside whichever scorer first asks.
            by_microphone.append(self.scorer.propose(observation))
        lengths = observation.lengths
        return [self._unite(each, lengths) for each in zip(*by_microphone, strict=True)], lengths

    def _unite(self, each: Sequence[FrameScores], lengths: Tensor) -> United:
        return unite_microphones(each, lengths, self.sample_rate / self.info.front_end.hop_length)
