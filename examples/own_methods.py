"""A signal stage, a scorer and a compensator from outside the package: each is one class and one line.

Import this file before you load a model, or name it on the command line:

    union-torch recognize MODEL FILE --plugin own_methods.py --stages loudest --scoring trimmed --compensation wider
"""

import math
from dataclasses import replace

from union_torch import register
from union_torch.systems import Compensator, Scorer, SignalStage


@register("signal stage", "loudest")
class Loudest(SignalStage):
    """Keeps the loudest channel."""

    def forward(self, waveforms, lengths):  # (batch, channels, samples)
        return waveforms.take_along_dim(waveforms.var(-1, keepdim=True).argmax(1, keepdim=True), 1)


@register("scorer", "trimmed")
class Trimmed(Scorer):
    """Adds up the streams, less the two worst."""

    def score_frames(self, observation):
        scores = observation.evidence.per_stream()  # (batch, frames, classes, streams)
        return scores.sort(-1).values[..., 2:].sum(-1)


@register("compensator", "wider", needs=["gaussians"])
class Wider(Compensator):
    """Widens every Gaussian by half."""

    def __call__(self, observation):
        mixtures = observation.mixtures
        return replace(observation, model=replace(mixtures, log_variances=mixtures.log_variances + math.log(1.5)))
