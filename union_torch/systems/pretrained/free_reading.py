"""Reading a CTC network's output with no grammar."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from union_torch.functional.features import frame_mask
from union_torch.systems.methods.scorers import FrameScores
from union_torch.systems.pipeline.decision import Decided, count_orders, orders_along
from union_torch.systems.words.decision import WordDecision
from union_torch.systems.words.stitching import HeardWord, NBest, WordString

TimedWord = tuple[str, int, int]  # With its first frame, and the one after its last.


@dataclass(frozen=True)
class FreeReading(WordDecision):
    """Takes the best token of each frame. ``read`` turns those into words.

    A word's confidence is the probability of its least sure frame, and the text's is the mean of those.
    """

    read: Callable[[list[int]], list[TimedWord]]

    def decide(self, proposals: Sequence[FrameScores], lengths: Tensor) -> Decided:
        frames = proposals[0]
        (best, tokens), present = frames.scores.max(-1), frame_mask(lengths, frames.scores.shape[1])
        chances, orders = (best - frames.scores.logsumexp(-1)).exp().tolist(), orders_along(frames, tokens, present)
        rows = zip(tokens.tolist(), chances, lengths.tolist(), best.where(present, 0).sum(1).tolist(), strict=True)
        strings = [[self._string(path[:length], own, score)] for path, own, length, score in rows]
        findings = list(map(NBest, strings, count_orders(orders, self.scorer.info.streams)))
        return Decided(findings, frames.scores, tokens, orders)

    def _string(self, path: list[int], chances: list[float], score: float) -> WordString:
        start_of = self.scorer.info.front_end.frame_start
        words = [
            HeardWord(word, start_of(first), start_of(after), round(min(chances[first:after]), 4))
            for word, first, after in self.read(path)
        ]
        return WordString.of(words, score)
