"""A convolutional network for phones, whose bands meet only in a union."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import frame_mask, lower_median
from union_torch.nn.blocks import REACH, Block, convolve
from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.union_layer import for_finite_input
from union_torch.nn.unions import MarginalUnion

_STRIDE = 3  # Frames in a step of the trunk.
_FILTERS = (16, 32)
_BOTTLENECK = 96
_VALUES = 16  # Of each hidden variable.
_VOTE_SCALE = 0.1  # Votes start small, where the union is nearly linear and learns as fast as a sum.
_AROUND = 24, 6  # The steps before and after one over which its level is found.
_FLOOR = -12.0  # In nats below the level.


class PhoneNetwork(nn.Module):
    """The acoustic model of ``english``. It maps log mel spectra of any gain to logits ``(batch, frames, classes)``.

    Its first layers hear each band apart. A band scores the values of some hidden variables, and gives its own odds of
    being clean. ``MarginalUnion`` sums over the subsets of the bands, and the rest of the network sees only that.
    With frames of 16 ms, an output depends on the 3 s before it and the 1.3 s after.

    Args:
        classes: Outputs for each frame.
        channels: Of the spectrum. A multiple of four times the bands.
        bands: The union's streams.
        width: Units in the trunk. A multiple of 16.
        layers: Blocks in the trunk.
        union: If false, the bands' scores are added, as in a conventional network.

    Attributes:
        peaks: How loud each channel of speech gets, up to a common gain.
        log_prior: The share of the training frames that each class has.
    """

    log_prior: Tensor
    peaks: Tensor
    votes: Any  # A linear layer for each band.

    def __init__(self, classes: int, channels: int, bands: int, width: int, layers: int, union: bool = True) -> None:
        super().__init__()
        if channels % (4 * bands) or width % _VALUES:
            raise ValueError(
                f"a phone network needs channels that are a multiple of {4 * bands} for {bands} bands, and a width "
                f"that is a multiple of {_VALUES}, not {channels} and {width}"
            )
        self.union = for_finite_input(MarginalUnion(dim=0)) if union else None
        size = channels // 4 // bands * _FILTERS[1]
        self.fine = nn.Conv2d(2, _FILTERS[0], (3, 5), (1, 2), (1, 2))
        self.coarse = nn.Conv2d(*_FILTERS, (5, 3), (_STRIDE, 2), 1)
        self.votes = nn.ModuleList(nn.Linear(size, width) for _ in range(bands))
        self.trust = nn.Conv1d(bands * size, bands, 3, padding=1, groups=bands) if union else None
        self.entry = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, width))
        self.blocks = nn.ModuleList(Block(width) for _ in range(layers))
        self.frames = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, _STRIDE * _BOTTLENECK))
        self.output = nn.Linear(_BOTTLENECK, classes)
        self.register_buffer("log_prior", torch.full((classes,), -math.log(classes)))
        self.register_buffer("peaks", torch.zeros(channels))

    def forward(self, log_mel: Tensor, lengths: Tensor, first: int = 0) -> Tensor:
        """Only the frames from ``first`` on are scored, which spares the work that the earlier ones would take."""
        frames = log_mel.shape[1]
        log_mel = pad(log_mel, (0, 0, 0, -frames % _STRIDE))
        present = frame_mask(lengths, log_mel.shape[1])[..., None]
        planes = _planes(log_mel - self.peaks, present)
        steps_behind = len(self.blocks) * REACH // 2 + 2  # The two are for the layers before the blocks.
        skipped = max(0, first // _STRIDE - steps_behind) * _STRIDE
        if skipped:
            planes = planes[:, skipped:]
            present = present[:, skipped:]
        fine = convolve(self.fine, planes)
        local = convolve(self.coarse, fine if self.training else fine * present[..., None])  # Training has no padding.
        present = present[:, ::_STRIDE].to(planes.dtype)
        steps = self.entry(self._unite(local.flatten(2) * present))
        for block in self.blocks:
            steps = block(steps, present)
        by_frame = self.frames(steps).view(len(steps), -1, _BOTTLENECK)
        return self.output(by_frame[:, first - skipped : frames - skipped])

    def evidence(self, features: Tensor, lengths: Tensor, first: int = 0) -> Evidence:
        """One stream, of each class's posterior over its prior."""
        return StreamScores((self(features, lengths, first).log_softmax(-1) - self.log_prior)[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        raise ValueError("a phone network unites its bands itself and gives one stream, so leave its scorer at product")

    def _unite(self, local: Tensor) -> Tensor:
        """From each band's features side by side, ``(batch, steps, bands * size)``, to ``(batch, steps, width)``."""
        bands = len(self.votes)
        by_band = local.flatten(0, 1).unflatten(1, (bands, -1)).transpose(0, 1)
        weights = torch.stack([vote.weight for vote in self.votes])
        biases = torch.stack([vote.bias for vote in self.votes])
        votes = torch.baddbmm(biases[:, None], by_band, weights.mT)
        if self.union is None or self.trust is None:
            return votes.sum(0).view(*local.shape[:2], -1)
        dtype = compute_dtype(votes=votes)  # Votes differ too little for half precision.
        log_odds = self.trust(local.mT).mT.reshape(-1, 1, bands).to(dtype)
        scores = (_VOTE_SCALE * votes.to(dtype)).unflatten(-1, (-1, _VALUES)).log_softmax(-1)
        united = self.union(scores, background=-math.log(_VALUES) - log_odds)
        return (united - united.mean(-1, keepdim=True)).view(*local.shape[:2], -1) / _VOTE_SCALE


def _planes(relative: Tensor, present: Tensor) -> Tensor:
    """Two planes: the spectrum below the level of the sound around it, and its change from its running mean.

    The level is the median over the channels of their peaks, which a tone or a missing band hardly moves.
    """
    span = sum(_AROUND) + 1
    relative = relative.masked_fill(~present, -1e4).mT
    peaks = max_pool1d(pad(max_pool1d(relative, _STRIDE), _AROUND, value=-1e4), span, 1)
    level = lower_median(peaks, 1).repeat_interleave(_STRIDE, -1)
    floored = relative.logaddexp(level + _FLOOR)
    weights = present.mT.to(relative.dtype)
    by_step = avg_pool1d(torch.cat([floored * weights, weights], 1), _STRIDE)
    sums, counts = avg_pool1d(pad(by_step, _AROUND), span, 1).tensor_split([-1], 1)
    change = floored - (sums / counts.clamp_min(1e-3)).repeat_interleave(_STRIDE, -1)
    return torch.stack([(floored - level).mT + 4, change.mT], -1).clamp(-12, 12) / 3 * present[..., None]
