"""A small causal network that tells speech from other sound."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import max_pool1d, pad

from union_torch.functional.features import frame_mask
from union_torch.functional.spectra import tracked_minimum
from union_torch.nn.blocks import REACH, Block, convolve

CHANNELS = 48  # The mel channels, of the enhancer's 64, that lie below 4 kHz.
STRIDE = 4  # Frames in a step.
AHEAD = 1  # The steps after one that are heard before it is judged.
_FILTERS = (12, 16)
_WIDTH = 80
_LAYERS = 4
_BANDS = 4
_COMPONENTS = 256
_SMOOTHING, _MEMORY = 8, 96  # In frames, for the noise and the level.
_TRUNK_BEHIND = 2 + _LAYERS * REACH
BEHIND = (_SMOOTHING + _MEMORY) // STRIDE + _TRUNK_BEHIND  # The earlier steps that an output depends on.


class SpeechNetwork(nn.Module):
    """Maps log mel spectra of any gain, ``(batch, frames, 48)``, to the log-odds of speech ``(batch, steps)``.

    It weighs three kinds of evidence: the spectrum below the recent level, the spectrum above the tracked noise, and
    how well the shape of each of four bands fits a prior of clean speech.

    Attributes:
        prior: Each component's weights on a band's values, their squares and 1, ``(bands, 25, components)``.
    """

    prior: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.fine = nn.Conv2d(2, _FILTERS[0], (4, 5), 2, 2)
        self.coarse = nn.Conv2d(*_FILTERS, (4, 3), 2, (2, 1))
        self.entry = nn.Linear(CHANNELS // 4 * _FILTERS[1] + _BANDS, _WIDTH)
        self.blocks = nn.Sequential(*(Block(_WIDTH, causal=True) for _ in range(_LAYERS)), nn.LayerNorm(_WIDTH))
        self.output = nn.Linear(_WIDTH, 1)
        self.register_buffer("prior", torch.zeros(_BANDS, 2 * CHANNELS // _BANDS + 1, _COMPONENTS))

    def set_prior(self, means: Tensor, log_variances: Tensor) -> None:
        """Take the Gaussians ``(components, channels)`` of clean log mel spectra."""
        means = _shapes(means[:, :CHANNELS])
        log_variances = log_variances[:, :CHANNELS].unflatten(-1, (_BANDS, -1))
        precisions = (-log_variances).exp()
        constants = (means.square() * precisions + log_variances).sum(-1, keepdim=True)
        self.prior.copy_(torch.cat([means * precisions, precisions / -2, constants / -2], -1).permute(1, 2, 0))

    def forward(self, log_mel: Tensor, lengths: Tensor, first: int = 0) -> Tensor:
        """Only the steps from ``first`` on are judged."""
        skipped = max(0, first - _TRUNK_BEHIND)
        return self.output(self._trunk(log_mel, lengths, skipped))[:, first - skipped + AHEAD :, 0]

    def encode(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        """What the last layer is given, ``(batch, steps, width)``."""
        return self._trunk(log_mel, lengths, 0)[:, AHEAD:]

    def _trunk(self, log_mel: Tensor, lengths: Tensor, skipped: int) -> Tensor:
        steps = math.ceil(log_mel.shape[1] / STRIDE) + AHEAD
        log_mel = pad(log_mel, (0, 0, 0, steps * STRIDE - log_mel.shape[1]))
        present = frame_mask(lengths, steps * STRIDE)[..., None]
        planes = _planes(log_mel, present)[:, skipped * STRIDE :]
        local = convolve(self.coarse, convolve(self.fine, planes))[:, : steps - skipped]
        middles = slice(skipped * STRIDE + 1, None, STRIDE)
        fits = _fits(log_mel[:, middles], self.prior) * present[:, middles]
        return self.blocks(self.entry(torch.cat([local.flatten(2), fits], -1)))


def _planes(log_mel: Tensor, present: Tensor) -> Tensor:
    """The spectrum below the recent level, and above the tracked noise, ``(batch, frames, channels, 2)``."""
    level = max_pool1d(pad(log_mel.mean(-1), (_MEMORY - 1, 0), value=-math.inf), _MEMORY, 1)[..., None]
    noise = tracked_minimum(log_mel, _SMOOTHING, _MEMORY)
    planes = torch.stack([log_mel - (level - 2), log_mel - noise - 2], -1)
    return planes.clamp_(-10, 10).mul_(present[..., None] / 3)


def _fits(log_mel: Tensor, prior: Tensor) -> Tensor:
    shapes = _shapes(log_mel).flatten(0, 1).transpose(0, 1)
    best = (pad(torch.cat([shapes, shapes.square()], -1), (0, 1), value=1) @ prior).amax(-1)
    return (best.T / 6).clamp_min(-4).view(*log_mel.shape[:2], _BANDS)


def _shapes(log_mel: Tensor) -> Tensor:
    """Each band without its own level, ``(..., bands, channels of one)``."""
    bands = log_mel.unflatten(-1, (_BANDS, -1))
    return bands - bands.mean(-1, keepdim=True)
