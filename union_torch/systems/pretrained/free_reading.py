"""Reading a CTC network's output with no grammar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from union_torch.functional.features import frame_mask
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.pipeline.decision import Decided, orders_along
from union_torch.systems.words.search import NBest, TimedWord, WordDecision


@dataclass(frozen=True)
class FreeReading(WordDecision):
    """Takes the best token of each frame. ``read`` turns those into words.

    A word's confidence is the probability of its least sure frame, and the text's is the mean of those.
    """

    read: Callable[[list[int]], list[TimedWord]]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        frames = proposals[0]
        (best, tokens), present = frames.scores.max(-1), frame_mask(lengths, frames.scores.shape[1])
        chances, findings = (best - frames.scores.logsumexp(-1)).exp().tolist(), []
        rows = zip(tokens.tolist(), chances, lengths.tolist(), best.where(present, 0).sum(1).tolist(), strict=True)
        for path, own, length, score in rows:
            words = self.read(path[:length])
            sure = [round(min(own[start:end]), 4) for _, start, end in words]
            findings.append(NBest([words], [score], [[sum(sure) / max(1, len(sure)), *sure]]))
        return Decided(findings, frames.scores, tokens, orders_along(frames, tokens, present))
