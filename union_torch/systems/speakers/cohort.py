"""Other voices, beside which a speaker's score depends less on the room, if they come from one like it.

A microphone or a room that the background model fits badly raises the score of everybody who was recorded in one like
it. The nearest few of the other voices show by how much.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from union_torch._torch_state import standard_torch
from union_torch.nn import DiagonalGMM
from union_torch.systems.sound import built_in

NEAREST, FACTOR = 20, 1.5


class Cohort(NamedTuple):
    """The built-in one, which belongs to ``speaker-background``.

    Attributes:
        background: That model's means, ``(Gaussians, features)``.
        offsets: How far each voice's means lie from those.
        replaces: That model's own thresholds, for a claim and for a name.
        thresholds: Those for scores that have been set beside the cohort's.
    """

    background: Tensor
    offsets: Tensor
    replaces: Tensor
    thresholds: Tensor

    def suits(self, gmm: DiagonalGMM, thresholds: list[tuple[float, float]]) -> bool:
        """Whether a model was made by enrolling people in that background, and its thresholds were left alone."""
        means = gmm.means.detach()[-1].float().cpu()
        return torch.equal(means, self.background) and thresholds == [tuple(self.replaces.tolist())]


@cache
@standard_torch(grad=False)
def built_in_cohort() -> Cohort:
    return Cohort(**built_in.weights("speaker-cohort"))


def margin(own: float, rivals: np.ndarray, cohort: np.ndarray) -> float:
    """By how much a score beats the background model, the model's other speakers, and the nearest other voices.

    People who were enrolled on one microphone all beat the background on it, and so would a stranger.
    """
    level = max(0, rivals.sum() / max(1, len(rivals)))
    return float(own - (FACTOR * max(level, np.sort(cohort)[-NEAREST:].mean()) if len(cohort) else level))
