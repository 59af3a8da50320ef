"""A convolutional network for phones, whose bands meet only in a union."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, max_pool1d, pad

from union_torch.functional._checks import compute_dtype
from union_torch.functional.features import frame_mask, lower_median
from union_torch.kernels.shortcuts import shortcut
from union_torch.nn.blocks import Block, convolve, convolve_groups, linear, normed_linear
from union_torch.nn.evidence import Evidence, StreamScores
from union_torch.nn.union_layer import for_finite_input
from union_torch.nn.unions import MarginalUnion

_STRIDE = 3  # Frames in a step of the trunk.
_FILTERS, _BOTTLENECK = (16, 32), 96
_VALUES = 16  # Of each hidden variable.
_VOTE_SCALE = 0.1  # Votes start small, where the union is nearly linear and learns as fast as a sum.
_AROUND = 24, 6  # The steps before and after one over which its level is found.
_FLOOR = -12.0  # In nats below the level.


class PhoneNetwork(nn.Module):
    """The acoustic model of ``english``. It maps log mel spectra of any gain to logits ``(batch, frames, classes)``.

    Its first layers hear each band apart. A band scores the values of some hidden variables, and gives its own odds of
    being clean. :class:`MarginalUnion` sums over the subsets of the bands, and the rest of the network sees only that.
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

    def forward(self, log_mel: Tensor, lengths: Tensor) -> Tensor:
        frames, log_mel = log_mel.shape[1], pad(log_mel, (0, 0, 0, -log_mel.shape[1] % _STRIDE))
        present = frame_mask(lengths, log_mel.shape[1])[..., None]
        fine = convolve(self.fine, _planes(log_mel - self.peaks, present, _STRIDE, _AROUND, _FLOOR))
        local = convolve(self.coarse, fine if self.training else fine * present[..., None])  # Training has no padding.
        present = present[:, ::_STRIDE]
        steps = normed_linear(self.entry, self._unite(local.flatten(2) * present))
        for block in self.blocks:
            steps = block(steps, present)
        steps = normed_linear(self.frames, steps)
        return linear(self.output, steps.view(len(steps), -1, _BOTTLENECK)[:, :frames])

    def evidence(self, features: Tensor, lengths: Tensor) -> Evidence:
        """One stream, of each class's posterior over its prior."""
        return StreamScores((self(features, lengths).log_softmax(-1) - self.log_prior)[..., None])

    def moments(self) -> tuple[Tensor, Tensor]:
        raise ValueError("a phone network unites its bands itself and gives one stream, so leave its scorer at product")

    def _unite(self, local: Tensor) -> Tensor:
        bands = len(self.votes)
        parts = local.flatten(0, 1).unflatten(1, (bands, -1)).transpose(0, 1).contiguous()
        votes = torch.stack([linear(vote, part) for vote, part in zip(self.votes, parts, strict=True)])
        if self.union is None or self.trust is None:
            return votes.sum(0).view(*local.shape[:2], -1)
        log_odds = convolve_groups(self.trust, local).reshape(-1, 1, bands)
        return _unite_votes(self.union, votes, log_odds, _VALUES, _VOTE_SCALE).view(*local.shape[:2], -1)


@shortcut("votes.unite_votes", data=1)
def _unite_votes(union: nn.Module, votes: Tensor, log_odds: Tensor, values: int, scale: float) -> Tensor:
    """From ``votes (bands, rows, width)`` for the values of each hidden variable, to ``(rows, width)``."""
    votes, log_odds = (part.to(compute_dtype(votes=votes)) for part in (votes, log_odds))  # Votes differ little.
    ratios = (scale * votes).unflatten(-1, (-1, values)).log_softmax(-1)
    united = union(ratios, background=-math.log(values) - log_odds)
    return (united - united.mean(-1, keepdim=True)).flatten(1) / scale


@shortcut("levels.phone_planes")
def _planes(relative: Tensor, present: Tensor, stride: int, around: tuple[int, int], floor: float) -> Tensor:
    """Two planes: the spectrum below the level of the sound around it, and its change from its running mean.

    The level is the median over the channels of their peaks, which a tone or a missing band hardly moves.
    """
    relative = relative.masked_fill(~present, -1e4).mT
    peaks = max_pool1d(pad(max_pool1d(relative, stride), around, value=-1e4), sum(around) + 1, 1)
    level = lower_median(peaks, 1).repeat_interleave(stride, -1)
    floored, weights = relative.logaddexp(level + floor), present.mT.to(relative.dtype)
    sums, counts = (
        avg_pool1d(pad(avg_pool1d(part, stride), around), sum(around) + 1, 1) for part in (floored * weights, weights)
    )
    change = floored - (sums / counts.clamp_min(1e-3)).repeat_interleave(stride, -1)
    return torch.stack([(floored - level).mT + 4, change.mT], -1).clamp(-12, 12) / 3 * present[..., None]
