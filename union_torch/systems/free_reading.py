"""Reading a CTC network's output with no grammar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from union_torch.functional.features import frame_mask
from union_torch.systems.decision import Decided, orders_along
from union_torch.systems.scorers import FrameScores
from union_torch.systems.word_search import NBest, TimedWord, WordDecision


@dataclass(frozen=True)
class FreeReading(WordDecision):
    """Takes the best token of each frame. ``read`` turns those into words."""

    read: Callable[[list[int]], list[TimedWord]]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        frames = proposals[0]
        (best, tokens), present = frames.scores.max(-1), frame_mask(lengths, frames.scores.shape[1])
        rows = zip(tokens.tolist(), lengths.tolist(), best.where(present, 0).sum(1).tolist(), strict=True)
        findings = [NBest([self.read(path[:length])], [score]) for path, length, score in rows]
        return Decided(findings, frames.scores, tokens, orders_along(frames, tokens, present))
