"""A small network that tells which cells of a spectrum the speech dominates."""

import torch
from torch import Tensor, nn

from union_torch.functional.cues import pitch_combs, voice_cues
from union_torch.functional.features import frame_mask, masked_mean, masked_quantile, quantile
from union_torch.kernels.shortcuts import shortcut
from union_torch.nn.blocks import Block, linear, normed_linear

_CUES, _WIDTH, _LAYERS = 5, 64, 6


class MaskNetwork(nn.Module):
    """Maps power spectra of any gain, ``(batch, frames, bins)``, to the log-odds that speech dominates each channel.

    Args:
        filters: The channels, ``(bins, channels)``.
        bin_hz: The distance between bins.
    """

    filters: Tensor
    combs: Tensor

    def __init__(self, filters: Tensor, bin_hz: float) -> None:
        super().__init__()
        self.bin_hz, channels = bin_hz, filters.shape[1]
        self.register_buffer("filters", filters.clone(), persistent=False)
        self.register_buffer("combs", pitch_combs(len(filters), bin_hz), persistent=False)
        self.entry, self.whole = nn.Linear(_CUES * channels, _WIDTH), nn.Linear(_WIDTH, _WIDTH)
        self.blocks = nn.ModuleList(Block(_WIDTH) for _ in range(_LAYERS))
        self.output = nn.Sequential(nn.LayerNorm(_WIDTH), nn.Linear(_WIDTH, 3 * channels))
        self.own = nn.Parameter(torch.zeros(_CUES, channels))

    def forward(self, power: Tensor, lengths: Tensor) -> Tensor:
        present = frame_mask(lengths, power.shape[1])
        cues = _inputs(voice_cues(power, self.filters, self.combs, self.bin_hz), present)
        steps, by_step = linear(self.entry, cues.flatten(2)), present[..., None]
        for index, block in enumerate(self.blocks):
            steps = block(steps, by_step)
            if index == _LAYERS // 3:  # What the noise is like shows in the recording as a whole.
                steps = steps + linear(self.whole, masked_mean(steps.relu(), present))
        return _read_out(normed_linear(self.output, steps), cues, self.own)


@shortcut("mask.inputs")
def _inputs(cues: Tensor, present: Tensor) -> Tensor:
    """Each cell against the recording's level, and its channel's floor and peaks; then its fine structure."""
    log_mel, harmonicity, flatness = cues.unbind(-2)
    peaks = masked_quantile(log_mel, present, 0.9)
    level = quantile(peaks, 0.5)
    log_mel, peaks = log_mel.maximum(level - 12), peaks.maximum(level - 12)
    levels = log_mel - level + 2, log_mel - masked_quantile(log_mel, present, 0.2) - 1, log_mel - peaks + 2
    return torch.stack([*levels, 3 * harmonicity, 3 * flatness], -2).clamp(-12, 12) / 3


@shortcut("mask.read_out")
def _read_out(outputs: Tensor, inputs: Tensor, own: Tensor) -> Tensor:
    """The trunk says how far each cell's own level counts, which keeps the mask as sharp as the spectrum."""
    bias, slopes = outputs.unflatten(-1, (3, -1)).tensor_split([1], -2)
    return bias[..., 0, :] + (slopes * inputs[..., :2, :]).sum(-2) + (own * inputs).sum(-2)
