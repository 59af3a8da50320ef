"""Graphs for training on whole rows of a tape: each row's own string of classes, and all the strings that there are."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from union_torch.functional import mmi_loss
from union_torch.graph import Graph

_COMMON_ARCS = 2500
_SCALE = 0.4  # Of the scores. At 1, the best path would have nearly all the gradient.


class SequenceLoss(nn.Module):
    """MMI with no lattices. The rivals are a bigram of the classes, and the truth may change class at other frames.

    The commonest pairs have arcs. Any other pair goes through one hub, so that the truth is always among the rivals.

    Args:
        classes: Of each frame of some speech, ``(frames,)``.
        count: How many classes there are.
    """

    log_pairs: Tensor

    def __init__(self, classes: np.ndarray, count: int) -> None:
        super().__init__()
        seen = np.bincount(classes[:-1].astype(int) * count + classes[1:], minlength=count**2).reshape(count, count)
        pairs = torch.tensor(seen) + torch.eye(count) + 1 / count
        shares = pairs / pairs.sum(1, keepdim=True)
        common = (pairs > pairs.flatten().topk(min(count**2, _COMMON_ARCS + count)).values[-1]) | torch.eye(
            count
        ).bool()
        leaving, entering = (shares * ~common).sum(1), (pairs * ~common).sum(0) / (pairs * ~common).sum()
        self.register_buffer("log_pairs", (shares * common + leaving[:, None] * entering).log(), persistent=False)
        (sources, targets), each, hub = common.nonzero().T, torch.arange(count), torch.full((count,), count)
        anywhere = pad(torch.zeros(count), (0, 1), value=-math.inf)
        self._rivals = Graph(
            torch.cat([sources, each, hub]),
            torch.cat([targets, hub, each]),
            torch.cat([shares[common], leaving, entering]).log(),
            anywhere,
            anywhere,
            pad(each, (0, 1)),
            emitting=anywhere == 0,
        )

    def forward(self, scores: Tensor, classes: Tensor) -> Tensor:
        """The mean for a frame, of log-likelihoods ``(rows, frames, classes)`` and the aligned ``classes``."""
        self._rivals = self._rivals.to(scores.device)
        return mmi_loss(scores, self._truths(classes), self._rivals, scale=_SCALE) / _SCALE

    def _truths(self, classes: Tensor) -> Graph:
        """A chain for each row. It has a state for each frame, of which those past the last class are not reached."""
        places = pad(classes.diff() != 0, (1, 0)).cumsum(1)
        columns = torch.zeros_like(classes).scatter(1, places, classes)
        states = torch.arange(classes.shape[1], device=classes.device)
        weights = self.log_pairs[columns, columns], self.log_pairs[columns[:, :-1], columns[:, 1:]]
        return Graph(
            torch.cat([states, states[:-1]]),
            torch.cat([states, states[1:]]),
            torch.cat(weights, 1),
            (states == 0).float().log(),
            (states == places[:, -1:]).float().log(),
            columns,
        )
